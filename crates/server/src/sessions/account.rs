//! One account's groups, shared by all its sessions and, through the store, by all replicas.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use arc_swap::{ArcSwap, Guard};
use jiff::Timestamp;
use tagward_core::{Freshness, Identity, Membership, Moment};
use tokio_util::sync::CancellationToken;

use crate::{
    clock::{self, PortableTime},
    concurrency::lock,
};

/// The age assumed for stored groups whose date cannot be read.
const UNKNOWN_AGE: Duration = Duration::from_secs(u32::MAX as u64);

/// One answer of the directory about an account.
#[derive(Debug, Clone)]
pub(crate) struct GroupLookup {
    /// For an account that is disabled or gone, its last known name and groups.
    pub(crate) identity: Arc<Identity>,
    pub(crate) disabled: bool,
    /// When the lookup began. Its age is counted from here.
    pub(crate) began: Moment,
    pub(crate) version: u64,
}

impl GroupLookup {
    /// The version is the database's time `now` in microseconds, so that replicas agree on the order of their lookups
    /// whatever their own clocks say.
    pub(super) fn new(identity: Arc<Identity>, disabled: bool, began: Moment, now: Timestamp) -> Self {
        Self { identity, disabled, began, version: now.as_microsecond().try_into().unwrap_or(1) }
    }

    /// A lookup that another replica stored, read by a query that began at `read`. Its age is that by the database's
    /// clock, and never by another machine's. If it was made on this machine, the steady clock can show it to be older.
    pub(super) fn from_store(stored: tagward_store::Membership, read: Moment) -> Self {
        let dated = serde_json::from_value::<PortableTime>(stored.resolved);
        let began =
            dated.map_or(read - UNKNOWN_AGE, |time| time.on_this_machine().unwrap_or(read)).min(read - stored.age);
        Self { identity: stored.identity.into(), disabled: stored.disabled, began, version: stored.version }
    }

    pub(super) fn for_store(&self) -> tagward_store::Membership {
        tagward_store::Membership {
            version: self.version,
            identity: Identity::clone(&self.identity),
            disabled: self.disabled,
            resolved: serde_json::to_value(PortableTime::of(self.began)).unwrap_or_default(),
            age: clock::now().since(self.began),
        }
    }

    pub(super) fn membership(&self, freshness: Freshness) -> Membership {
        Membership { version: self.version, disabled: self.disabled, fresh_until: freshness.fresh_until(self.began) }
    }
}

/// The state of an account's refreshes.
#[derive(Debug, Default)]
pub(super) struct Attempts {
    /// Cancelled when the refresh that is under way has ended.
    pub(super) running: Option<CancellationToken>,
    /// Failures since the last success.
    pub(super) failures: u32,
    pub(super) retry_at: Option<Moment>,
}

#[derive(Debug)]
pub(crate) struct Account {
    latest: ArcSwap<GroupLookup>,
    /// Also locked around each change to `latest`.
    pub(super) attempts: Mutex<Attempts>,
}

impl Account {
    pub(super) fn new(lookup: GroupLookup) -> Self {
        Self { latest: ArcSwap::from_pointee(lookup), attempts: Mutex::default() }
    }

    pub(crate) fn latest(&self) -> Guard<Arc<GroupLookup>> {
        self.latest.load()
    }

    /// Stores what the directory told this replica, unless a lookup that began later has already been stored.
    pub(super) fn record(&self, mut lookup: GroupLookup) {
        let mut attempts = lock(&self.attempts);
        let latest = self.latest.load();
        if lookup.began >= latest.began {
            // If the clock is behind, the random part keeps two replicas from choosing the same version.
            lookup.version = lookup.version.max(latest.version + 1 + u64::from(getrandom::u32().unwrap_or(0) % 1000));
            self.latest.store(Arc::new(lookup));
            (attempts.failures, attempts.retry_at) = (0, None);
        }
    }

    /// Merges another replica's lookup with ours. Returns false if the two differ, and their versions and dates disagree
    /// on which is later. The directory must then be asked again.
    pub(super) fn adopt(&self, other: GroupLookup) -> bool {
        let _changing = lock(&self.attempts);
        let ours = self.latest.load();
        let same = (&other.identity, other.disabled) == (&ours.identity, ours.disabled);
        let merged = match (other.version > ours.version, other.began > ours.began) {
            (true, true) => other,
            (true, false) if same => GroupLookup { version: other.version, ..GroupLookup::clone(&ours) },
            (true, false) => GroupLookup { version: other.version + 1, ..GroupLookup::clone(&ours) },
            (false, later) => return same || !later,
        };
        let settled = merged.version != ours.version && (same || merged.began != ours.began);
        self.latest.store(Arc::new(merged));
        settled
    }
}

#[cfg(test)]
mod tests {
    use tagward_core::{AccountId, Group};

    use super::*;

    fn lookup(group: &str, began: i64, version: u64) -> GroupLookup {
        let groups = vec![Group::new(Some(group), None, None)];
        let identity = Identity { account: AccountId::new("1"), user: "alice".parse().unwrap(), groups };
        GroupLookup { identity: identity.into(), disabled: false, began: Moment::from_micros(began), version }
    }

    fn state(account: &Account) -> (String, i64, u64) {
        let latest = account.latest.load();
        (latest.identity.groups[0].to_string(), latest.began.as_micros(), latest.version)
    }

    #[test]
    fn a_slow_lookup_never_undoes_a_later_one_and_versions_rise_when_the_clock_falls() {
        let account = Account::new(lookup("new", 20, 5000));
        account.record(lookup("old", 10, 9000));
        assert_eq!(state(&account), ("new".into(), 20, 5000));
        account.record(lookup("newer", 30, 7));
        let (group, began, version) = state(&account);
        assert!((group.as_str(), began) == ("newer", 30) && version > 5000);
    }

    #[test]
    fn another_replicas_lookup_is_adopted_only_where_it_is_surely_later() {
        let outcome = |other| {
            let account = Account::new(lookup("ours", 20, 50));
            (account.adopt(other), state(&account))
        };
        assert_eq!(outcome(lookup("theirs", 30, 60)), (true, ("theirs".into(), 30, 60)));
        assert_eq!(outcome(lookup("theirs", 10, 40)), (true, ("ours".into(), 20, 50)));
        assert_eq!(outcome(lookup("ours", 10, 60)), (true, ("ours".into(), 20, 60)));
        assert_eq!(outcome(lookup("theirs", 10, 60)), (false, ("ours".into(), 20, 61)));
        assert_eq!(outcome(lookup("theirs", 30, 40)), (false, ("ours".into(), 20, 50)));
    }

    #[test]
    fn stored_groups_are_as_old_as_the_oldest_clock_says() {
        let (now, minute) = (clock::now(), Duration::from_secs(60));
        let stored = GroupLookup { began: now - minute, ..lookup("g", 0, 1) }.for_store();
        let age = |stored| now.since(GroupLookup::from_store(stored, now).began);
        assert!(age(tagward_store::Membership { age: Duration::ZERO, ..stored.clone() }) >= minute);
        assert!(age(tagward_store::Membership { age: 9 * minute, ..stored.clone() }) >= 9 * minute);
        assert_eq!(age(tagward_store::Membership { resolved: serde_json::Value::Null, ..stored }), UNKNOWN_AGE);
    }

    #[test]
    fn another_machines_clock_changes_no_age() {
        let (now, age) = (clock::now(), Duration::from_secs(7));
        for ahead in [-3_600_000_000, 30_000_000] {
            let wall = Timestamp::now().as_microsecond() + ahead;
            let resolved = serde_json::json!({"wall": wall, "boot": "another", "steady": 0});
            let stored = tagward_store::Membership { resolved, age, ..lookup("g", 0, 1).for_store() };
            assert_eq!(GroupLookup::from_store(stored, now).began, now - age);
        }
    }
}
