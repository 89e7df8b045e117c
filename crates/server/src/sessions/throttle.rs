//! Slows the guessing of passwords: for each account, whatever its spelling, and for each key.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use dashmap::DashMap;
use tagward_core::{AccountId, Moment, Name, fold};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::settings::LimitSettings;

const WINDOW: Duration = Duration::from_secs(60);

/// Whose password is being tried.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Account(AccountId),
    /// A name that nobody has is throttled too, or a 429 would tell which names exist.
    Unknown(String),
}

impl Target {
    pub(crate) fn unknown(typed: &str) -> Self {
        Self::Unknown(fold(typed.trim()).chars().take(256).collect())
    }
}

/// A limit was reached.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Throttled {
    pub(crate) detail: String,
    pub(crate) retry_after: Duration,
}

#[derive(Debug)]
pub(crate) struct Throttle {
    wrong_passwords: usize,
    failing_accounts: usize,
    /// When each of an account's recent wrong passwords was given.
    accounts: DashMap<Target, Arc<Mutex<VecDeque<Moment>>>>,
    /// When each account last failed on a key.
    keys: DashMap<Name, HashMap<Target, Moment>>,
}

/// The right to try one password. One account's tries take turns, so guessing in parallel gains nothing.
pub(crate) struct Turn<'a> {
    /// Whether it counts as a failure when it ends. It does until this is cleared.
    pub(crate) wrong: bool,
    throttle: &'a Throttle,
    key: &'a Name,
    target: Target,
    began: Moment,
    failures: OwnedMutexGuard<VecDeque<Moment>>,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.wrong {
            self.failures.push_back(self.began);
            self.throttle.keys.entry(self.key.clone()).or_default().insert(self.target.clone(), self.began);
        }
    }
}

impl Throttle {
    pub(crate) fn new(limits: &LimitSettings) -> Self {
        let (wrong_passwords, failing_accounts) = (limits.wrong_passwords.get(), limits.failing_accounts.get());
        Self { wrong_passwords, failing_accounts, accounts: DashMap::new(), keys: DashMap::new() }
    }

    pub(crate) fn check_key(&self, key: &Name, now: Moment) -> Result<(), Throttled> {
        let Some(mut failing) = self.keys.get_mut(key) else { return Ok(()) };
        failing.retain(|_, at| now < *at + WINDOW);
        match failing.values().min().filter(|_| failing.len() >= self.failing_accounts) {
            None => Ok(()),
            Some(oldest) => Err(Throttled {
                detail: format!(
                    "{} accounts had wrong passwords on this key within a minute (limits.failing_accounts)",
                    self.failing_accounts
                ),
                retry_after: (*oldest + WINDOW).since(now),
            }),
        }
    }

    /// Waits for the account's turn. `now` is read only then.
    pub(crate) async fn turn<'a>(
        &'a self,
        key: &'a Name,
        target: Target,
        now: impl Fn() -> Moment,
    ) -> Result<Turn<'a>, Throttled> {
        let account = Arc::clone(&self.accounts.entry(target.clone()).or_default());
        let mut failures = account.lock_owned().await;
        let now = now();
        self.check_key(key, now)?;
        failures.retain(|at| now < *at + WINDOW);
        match failures.front().filter(|_| failures.len() >= self.wrong_passwords) {
            None => Ok(Turn { wrong: true, throttle: self, key, target, began: now, failures }),
            Some(oldest) => Err(Throttled {
                detail: format!(
                    "this account had {} wrong passwords within a minute (limits.wrong_passwords)",
                    self.wrong_passwords
                ),
                retry_after: (*oldest + WINDOW).since(now),
            }),
        }
    }

    /// Forgets what no longer counts.
    pub(crate) fn sweep(&self, now: Moment) {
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
        let turn = throttle.turn(&key, Target::unknown(user), || at(second)).await;
        turn.map(drop).map_err(|throttled| throttled.retry_after.as_secs())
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
