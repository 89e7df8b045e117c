//! Limits the rate of wrong passwords: for each account, however its name is typed, and for each key.
//!
//! A replica always keeps its own count. `claims.rs` adds that of the others, while the database answers.

use std::{collections::HashMap, sync::Arc};

use dashmap::DashMap;
use sha2::{Digest as _, Sha256};
use tagward_core::{AccountId, Moment, Name, fold};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::{
    claims::{HeldClaim, SharedClaims},
    guess_limits::{GuessLimits, WINDOW},
};
use crate::error::{self, AccessError};

/// Whose password is being tried.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Account(AccountId),
    /// A name that nobody has is throttled too, or a 429 would tell which names exist.
    Unknown(String),
}

impl Target {
    pub(super) fn unknown(typed: &str) -> Self {
        Self::Unknown(fold(typed.trim()).chars().take(256).collect())
    }

    fn digest(&self) -> String {
        hex::encode(match self {
            Self::Account(id) => Sha256::digest(format!("account {}", id.as_str())),
            Self::Unknown(name) => Sha256::digest(format!("name {name}")),
        })
    }
}

#[derive(Debug, Default)]
struct AccountState {
    /// When each of its recent wrong passwords was given to this replica.
    failures: Vec<Moment>,
    /// Kept from one attempt for the next, so that a queue of right passwords waits for the database only once.
    claim: Option<HeldClaim>,
}

#[derive(Debug)]
pub(super) struct Throttle {
    limits: GuessLimits,
    /// `None` where there can be no other replica.
    shared: Option<Arc<SharedClaims>>,
    accounts: DashMap<Target, Arc<Mutex<AccountState>>>,
    /// When each account last failed on a key.
    keys: DashMap<Name, HashMap<Target, Moment>>,
}

/// Permission to try one password. An account has one attempt at a time, so guessing in parallel gains nothing.
pub(super) struct Attempt<'a> {
    throttle: &'a Throttle,
    key: &'a Name,
    target: Target,
    began: Moment,
    account: OwnedMutexGuard<AccountState>,
}

impl Attempt<'_> {
    /// Counts the password as wrong. An attempt that is dropped instead counts as nothing, which gives no free guess:
    /// a request is not cancelled when its caller hangs up.
    pub(super) async fn was_wrong(mut self) {
        self.account.failures.push(self.began);
        self.throttle.keys.entry(self.key.clone()).or_default().insert(self.target.clone(), self.began);
        if let Some(claim) = self.account.claim.take() {
            claim.use_up().await;
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        // The map and this attempt hold the account. Anyone else who does is waiting for the next attempt.
        if Arc::strong_count(OwnedMutexGuard::mutex(&self.account)) <= 2 {
            self.account.claim = None;
        }
    }
}

impl Throttle {
    pub(super) fn new(limits: GuessLimits, shared: Option<Arc<SharedClaims>>) -> Self {
        Self { limits, shared, accounts: DashMap::new(), keys: DashMap::new() }
    }

    /// Checks this replica's own count.
    pub(super) fn check_key(&self, key: &Name, now: Moment) -> Result<(), AccessError> {
        self.keys.get(key).map_or(Ok(()), |failing| self.limits.check_key(failing.values().map(|at| now.since(*at))))
    }

    /// Waits until the account's earlier attempts have ended, and only then calls `now`.
    pub(super) async fn begin_attempt<'a>(
        &'a self,
        key: &'a Name,
        target: Target,
        now: impl Fn() -> Moment,
    ) -> error::Result<Attempt<'a>> {
        let account = Arc::clone(&self.accounts.entry(target.clone()).or_default());
        let account = account.lock_owned().await;
        let now = now();
        let mut attempt = Attempt { throttle: self, key, target, began: now, account };
        attempt.account.failures.retain(|at| now < *at + WINDOW);
        self.check_key(key, now)?;
        self.limits.check_account(attempt.account.failures.iter().map(|at| now.since(*at)))?;
        attempt.account.claim.take_if(|claim| !claim.can_be_reused(key, now));
        if let Some(shared) = self.shared.as_ref().filter(|_| attempt.account.claim.is_none()) {
            attempt.account.claim = shared.claim(attempt.target.digest(), key).await?;
        }
        Ok(attempt)
    }

    /// Forgets failures that are over a minute old.
    pub(super) fn sweep(&self, now: Moment) {
        let recent = |at: &Moment| now < *at + WINDOW;
        self.keys.retain(|_, failing| {
            failing.retain(|_, at| recent(at));
            !failing.is_empty()
        });
        self.accounts.retain(|_, account| {
            Arc::strong_count(account) > 1 || account.try_lock().map_or(true, |it| it.failures.iter().any(recent))
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::LimitSettings;

    fn at(seconds: i64) -> Moment {
        Moment::from_micros(seconds * 1_000_000)
    }

    /// Gives a wrong password, or says how many seconds to wait.
    async fn guess(throttle: &Throttle, key: &str, user: &str, second: i64) -> Result<(), u64> {
        let key = key.parse().unwrap();
        match throttle.begin_attempt(&key, Target::unknown(user), || at(second)).await {
            Ok(attempt) => attempt.was_wrong().await,
            Err(error::Error::Access(AccessError::Throttled { retry_after, .. })) => return Err(retry_after.as_secs()),
            Err(other) => panic!("{other}"),
        }
        Ok(())
    }

    #[tokio::test]
    async fn an_account_gets_five_wrong_passwords_a_minute_over_all_keys() {
        let throttle = Throttle::new(GuessLimits::new(&LimitSettings::default()), None);
        for second in 0..5 {
            assert_eq!(guess(&throttle, &format!("key-{second}"), "alice", second).await, Ok(()));
        }
        throttle.sweep(at(10));
        assert_eq!(guess(&throttle, "other", " ALICE", 10).await, Err(50));
        assert_eq!(guess(&throttle, "key-0", "bob", 10).await, Ok(()));
        assert_eq!(guess(&throttle, "other", "alice", 60).await, Ok(()));
        assert_eq!(guess(&throttle, "other", "alice", 60).await, Err(1));
    }

    #[tokio::test]
    async fn a_key_gets_a_hundred_failing_accounts_a_minute() {
        let throttle = Throttle::new(GuessLimits::new(&LimitSettings::default()), None);
        for user in (0..99).chain(0..99).chain([99]) {
            assert_eq!(guess(&throttle, "a", &format!("user-{user}"), 0).await, Ok(()));
        }
        assert_eq!(guess(&throttle, "A", "new", 20).await, Err(40));
        assert_eq!(guess(&throttle, "b", "new", 20).await, Ok(()));
        throttle.sweep(at(80));
        assert_eq!((throttle.accounts.len(), throttle.keys.len()), (0, 0));
    }
}
