//! The two limits on wrong passwords, which apply alike to one replica's count and to that of all replicas.

use std::time::Duration;

use crate::{error::AccessError, settings::LimitSettings};

/// A wrong password counts for this long.
pub(super) const WINDOW: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy)]
pub(super) struct GuessLimits {
    pub(super) wrong_passwords: usize,
    failing_accounts: usize,
}

impl GuessLimits {
    pub(super) fn new(limits: &LimitSettings) -> Self {
        Self { wrong_passwords: limits.wrong_passwords.get(), failing_accounts: limits.failing_accounts.get() }
    }

    /// `ages` has the age of each of an account's wrong passwords.
    pub(super) fn check_account(self, ages: impl Iterator<Item = Duration>) -> Result<(), AccessError> {
        check(ages, self.wrong_passwords, |most| {
            format!("this account had {most} wrong passwords within a minute (limits.wrong_passwords)")
        })
    }

    /// `ages` has the age of each account's latest wrong password on a key.
    pub(super) fn check_key(self, ages: impl Iterator<Item = Duration>) -> Result<(), AccessError> {
        check(ages, self.failing_accounts, |most| {
            format!("{most} accounts had wrong passwords on this key within a minute (limits.failing_accounts)")
        })
    }
}

fn check(ages: impl Iterator<Item = Duration>, most: usize, limit: fn(usize) -> String) -> Result<(), AccessError> {
    let mut ages: Vec<Duration> = ages.filter(|age| *age < WINDOW).collect();
    ages.sort_unstable();
    ages.get(most - 1)
        .map_or(Ok(()), |age| Err(AccessError::Throttled { limit: limit(most), retry_after: WINDOW - *age }))
}
