//! Limits the rate of wrong passwords: for each account, however its name is typed, and for each key.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use dashmap::DashMap;
use tagward_core::{AccountId, Moment, Name, fold};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::{error::AccessError, settings::LimitSettings};

const WINDOW: Duration = Duration::from_secs(60);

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
}

#[derive(Debug)]
pub(super) struct Throttle {
    wrong_passwords: usize,
    failing_accounts: usize,
    /// When each of an account's recent wrong passwords was given.
    accounts: DashMap<Target, Arc<Mutex<VecDeque<Moment>>>>,
    /// When each account last failed on a key.
    keys: DashMap<Name, HashMap<Target, Moment>>,
}

/// Permission to try one password. An account has one attempt at a time, so guessing in parallel gains nothing.
pub(super) struct Attempt<'a> {
    /// Whether the attempt counts as a failure when it is dropped. It starts as true.
    pub(super) wrong: bool,
    throttle: &'a Throttle,
    key: &'a Name,
    target: Target,
    began: Moment,
    failures: OwnedMutexGuard<VecDeque<Moment>>,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if self.wrong {
            self.failures.push_back(self.began);
            self.throttle.keys.entry(self.key.clone()).or_default().insert(self.target.clone(), self.began);
        }
    }
}

impl Throttle {
    pub(super) fn new(limits: &LimitSettings) -> Self {
        let (wrong_passwords, failing_accounts) = (limits.wrong_passwords.get(), limits.failing_accounts.get());
        Self { wrong_passwords, failing_accounts, accounts: DashMap::new(), keys: DashMap::new() }
    }

    pub(super) fn check_key(&self, key: &Name, now: Moment) -> Result<(), AccessError> {
        let Some(mut failing) = self.keys.get_mut(key) else { return Ok(()) };
        failing.retain(|_, at| now < *at + WINDOW);
        match failing.values().min().filter(|_| failing.len() >= self.failing_accounts) {
            None => Ok(()),
            Some(oldest) => Err(AccessError::Throttled {
                limit: format!(
                    "{} accounts had wrong passwords on this key within a minute (limits.failing_accounts)",
                    self.failing_accounts
                ),
                retry_after: (*oldest + WINDOW).since(now),
            }),
        }
    }

    /// Waits until the account's earlier attempts have ended, and only then calls `now`.
    pub(super) async fn begin_attempt<'a>(
        &'a self,
        key: &'a Name,
        target: Target,
        now: impl Fn() -> Moment,
    ) -> Result<Attempt<'a>, AccessError> {
        let account = Arc::clone(&self.accounts.entry(target.clone()).or_default());
        let mut failures = account.lock_owned().await;
        let now = now();
        self.check_key(key, now)?;
        failures.retain(|at| now < *at + WINDOW);
        match failures.front().filter(|_| failures.len() >= self.wrong_passwords) {
            None => Ok(Attempt { wrong: true, throttle: self, key, target, began: now, failures }),
            Some(oldest) => Err(AccessError::Throttled {
                limit: format!(
                    "this account had {} wrong passwords within a minute (limits.wrong_passwords)",
                    self.wrong_passwords
                ),
                retry_after: (*oldest + WINDOW).since(now),
            }),
        }
    }

    /// Forgets failures that are over a minute old.
    pub(super) fn sweep(&self, now: Moment) {
        let recent = |at: &Moment| now < *at + WINDOW;
        self.keys.retain(|_, failing| failing.values().any(recent));
        self.accounts.retain(|_, account| {
            Arc::strong_count(account) > 1 || account.try_lock().map_or(true, |failures| failures.iter().any(recent))
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: i64) -> Moment {
        Moment::from_micros(seconds * 1_000_000)
    }

    /// Gives a wrong password, or says how many seconds to wait.
    async fn guess(throttle: &Throttle, key: &str, user: &str, second: i64) -> Result<(), u64> {
        let key = key.parse().unwrap();
        let attempt = throttle.begin_attempt(&key, Target::unknown(user), || at(second)).await;
        attempt.map(drop).map_err(|error| match error {
            AccessError::Throttled { retry_after, .. } => retry_after.as_secs(),
            other => panic!("{other}"),
        })
    }

    #[tokio::test]
    async fn an_account_gets_five_wrong_passwords_a_minute_over_all_keys() {
        let throttle = Throttle::new(&LimitSettings::default());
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
        let throttle = Throttle::new(&LimitSettings::default());
        for user in (0..99).chain(0..99).chain([99]) {
            assert_eq!(guess(&throttle, "a", &format!("user-{user}"), 0).await, Ok(()));
        }
        assert_eq!(guess(&throttle, "A", "new", 20).await, Err(40));
        assert_eq!(guess(&throttle, "b", "new", 20).await, Ok(()));
        throttle.sweep(at(80));
        assert_eq!((throttle.accounts.len(), throttle.keys.len()), (0, 0));
    }
}
