//! The accounts that have a session on this replica, and the refreshing of their groups.
//!
//! An account is refreshed once for all its sessions, and less often while the directory fails.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use dashmap::{DashMap, Entry};
use tagward_core::{AccountId, Age, Freshness, Group, Identity, Membership, Moment};
use tagward_directory::{Error, Refreshed};
use tokio_util::sync::CancellationToken;

use super::{
    account::{Account, GroupLookup},
    pending::PendingWrites,
    refresh_limits::{DomainRefreshes, RefreshLimits},
};
use crate::{
    changes::{Change, ChangeBus},
    clock,
    concurrency::{WaitLimit, lock},
    database::Database,
    directory::DirectoryClient,
    resources::Resources,
};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// Groups this close to `sessions.max_staleness` count as too old, since they could pass it before the decision is made.
const MARGIN: Duration = Duration::from_millis(100);
/// After a refresh has found the directory unavailable, it is assumed to stay so for this long.
const OUTAGE_MEMORY: Duration = Duration::from_secs(1);
/// The set of shared groups is emptied at this size, so that renamed groups do not pile up.
const SHARED_GROUPS: usize = 100_000;

pub(crate) struct Accounts {
    by_id: DashMap<AccountId, Arc<Account>>,
    /// Many users are in the same groups, so each group's names are kept once.
    shared_groups: Mutex<HashSet<Group>>,
    limits: RefreshLimits,
    freshness: Freshness,
    max_staleness: Duration,
    database: Arc<Database>,
    directory: Arc<DirectoryClient>,
    waiting: Arc<WaitLimit>,
    pending: Arc<PendingWrites>,
    changes: ChangeBus,
}

impl Accounts {
    pub(crate) fn new(from: &Resources, pending: Arc<PendingWrites>) -> Self {
        Self {
            by_id: DashMap::new(),
            shared_groups: Mutex::default(),
            limits: RefreshLimits::new(from),
            freshness: from.settings.sessions.freshness(),
            max_staleness: from.settings.sessions.max_staleness,
            database: from.database.clone(),
            directory: from.directory.clone(),
            waiting: from.waiting.clone(),
            changes: from.changes.clone(),
            pending,
        }
    }

    fn domain_of(&self, account: &Account) -> &DomainRefreshes {
        self.limits.of(self.directory.backend().domain_of_account(&account.latest().identity.account))
    }

    /// Starts a refresh if one is due, and waits for it if the groups are too old to use. Returns whether it waited.
    pub(super) async fn ensure_fresh(self: &Arc<Self>, account: &Arc<Account>, now: Moment) -> bool {
        let began = account.latest().began;
        if self.freshness.age(began, now) == Age::Fresh {
            return false;
        }
        let too_old = self.freshness.age(began, now + MARGIN.min(self.max_staleness / 20)) == Age::Stale;
        let Some(ended) = self.start_refresh(account, now).filter(|_| too_old) else { return false };
        // During an outage, waiting would only slow each refusal and use up permits that other requests need.
        let domain = self.domain_of(account);
        let outage = *lock(&domain.outage);
        if outage.is_some_and(|seen| now.since(seen) < OUTAGE_MEMORY) && lock(&account.attempts).failures > 0 {
            return false;
        }
        // If too many requests are waiting, the answer is `session_stale` at once.
        let Ok(_permit) = self.waiting.acquire_permit() else { return false };
        let _ = Box::pin(tokio::time::timeout(domain.timeout, ended.cancelled())).await;
        true
    }

    /// Starts a refresh if one is due, without waiting for it. Returns the membership as it is now.
    pub(crate) fn keep_fresh(self: &Arc<Self>, account: &Arc<Account>, now: Moment) -> Membership {
        let lookup = account.latest();
        if self.freshness.age(lookup.began, now) != Age::Fresh {
            self.start_refresh(account, now);
        }
        lookup.membership(self.freshness)
    }

    /// Returns a token that is cancelled when the refresh ends, or `None` if it is too soon after a failure.
    fn start_refresh(self: &Arc<Self>, account: &Arc<Account>, now: Moment) -> Option<CancellationToken> {
        let mut attempts = lock(&account.attempts);
        if let Some(running) = attempts.running.as_ref().filter(|ended| !ended.is_cancelled()) {
            return Some(running.clone());
        }
        if attempts.retry_at > Some(now) {
            return None;
        }
        let ended = attempts.running.insert(CancellationToken::new()).clone();
        let (accounts, account, guard) = (Arc::clone(self), Arc::clone(account), ended.clone().drop_guard());
        tokio::spawn(async move {
            let domain = accounts.domain_of(&account);
            let _permit = domain.permits.acquire().await;
            // If the directory was found unavailable while this one queued, it fails without asking. Thousands of
            // refreshes that each wait for a time-out would take many minutes.
            if *lock(&domain.outage) > Some(now) {
                accounts.back_off(&account);
            } else {
                // A failure is counted on the account, and logged.
                let _ = accounts.refresh(&account).await;
            }
            drop(guard);
        });
        Some(ended)
    }

    /// Asks the directory now. An error changes nothing but the time of the next try.
    pub(super) async fn refresh(&self, account: &Arc<Account>) -> Result<(), Error> {
        let (known, began) = (Arc::clone(&account.latest().identity), clock::now());
        let lookup = match self.directory.refresh(&known.account).await {
            Ok(Refreshed::Current(identity)) => self.lookup(self.share_groups(identity).into(), false, began),
            Ok(Refreshed::Disabled | Refreshed::Gone) => self.lookup(known, true, began),
            Err(error) => {
                if self.back_off(account) == 1 {
                    tracing::warn!(user = ?known.user, %error, "cannot refresh a user's groups");
                }
                // A fault in one account's entry is not an outage.
                if matches!(error, Error::Unavailable(_)) && self.directory.backend().is_down_for(&known.account) {
                    *lock(&self.domain_of(account).outage) = Some(clock::now());
                }
                return Err(error);
            }
        };
        *lock(&self.domain_of(account).outage) = None;
        account.record(lookup);
        self.changes.publish(Change::Other);
        self.pending.add_account(account);
        Ok(())
    }

    fn lookup(&self, identity: Arc<Identity>, disabled: bool, began: Moment) -> GroupLookup {
        GroupLookup::new(identity, disabled, began, self.database.store().clock().now())
    }

    /// Delays the next try, and returns the number of failures in a row.
    fn back_off(&self, account: &Account) -> u32 {
        let mut attempts = lock(&account.attempts);
        let longest = LONGEST_RETRY.min(self.max_staleness / 8);
        let pause = FIRST_RETRY.saturating_mul(1 << attempts.failures.min(16)).min(longest);
        attempts.failures = attempts.failures.saturating_add(1);
        attempts.retry_at = Some(clock::now() + clock::jitter(pause));
        attempts.failures
    }

    /// Whether its groups are too old and a refresh has failed. An unused session's groups are old too, which is no fault.
    pub(super) fn is_stuck(&self, account: &Account, now: Moment) -> bool {
        self.freshness.age(account.latest().began, now) == Age::Stale && lock(&account.attempts).failures > 0
    }

    /// The account of someone who has just signed in, updated with the groups that the directory gave.
    pub(super) fn signed_in(&self, identity: Identity, began: Moment) -> Arc<Account> {
        let lookup = self.lookup(self.share_groups(identity).into(), false, began);
        self.insert_or_update(lookup, |account, lookup| account.record(lookup))
    }

    /// The account of a session that was read from the store, by a query that began at `read`.
    pub(super) fn stored(self: &Arc<Self>, mut stored: tagward_store::Membership, read: Moment) -> Arc<Account> {
        stored.identity = self.share_groups(stored.identity);
        stored.age += self.database.store().clock().set_back_within(self.max_staleness);
        self.insert_or_update(GroupLookup::from_store(stored, read), |account, lookup| {
            if !account.adopt(lookup) {
                self.start_refresh(account, read);
            }
        })
    }

    /// Applies another replica's lookup, if the account has a session here.
    pub(crate) fn apply(self: &Arc<Self>, stored: tagward_store::Membership, read: Moment) {
        if self.by_id.contains_key(&stored.identity.account) {
            self.stored(stored, read);
        }
    }

    fn insert_or_update(&self, lookup: GroupLookup, update: impl FnOnce(&Arc<Account>, GroupLookup)) -> Arc<Account> {
        let account = match self.by_id.entry(lookup.identity.account.clone()) {
            Entry::Vacant(entry) => return Arc::clone(&entry.insert(Arc::new(Account::new(lookup)))),
            Entry::Occupied(entry) => Arc::clone(entry.get()),
        };
        update(&account, lookup);
        self.changes.publish(Change::Other);
        account
    }

    fn share_groups(&self, mut identity: Identity) -> Identity {
        let mut shared = lock(&self.shared_groups);
        if shared.len() > SHARED_GROUPS {
            shared.clear();
        }
        for group in &mut identity.groups {
            match shared.get(group) {
                Some(known) => *group = known.clone(),
                None => _ = shared.insert(group.clone()),
            }
        }
        identity
    }

    /// Forgets the accounts that have no session in memory.
    pub(crate) fn sweep(&self) {
        self.by_id.retain(|_, account| Arc::strong_count(account) > 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Fixture, name};

    #[tokio::test]
    async fn sessions_share_an_account_which_is_refreshed_only_once_its_groups_are_old() {
        let fixture = Fixture::new(|_| {}).await;
        let (accounts, first, second) = (&fixture.sessions.accounts, fixture.open("a").await, fixture.open("b").await);
        let account = first.account.as_ref().unwrap();
        assert!(Arc::ptr_eq(account, second.account.as_ref().unwrap()));
        fixture.store().remove_user(&name("alice"), None).await.unwrap();
        let began = account.latest().began;
        assert!(!accounts.ensure_fresh(account, began).await && !account.latest().disabled);
        assert!(accounts.ensure_fresh(account, began + accounts.max_staleness).await && account.latest().disabled);
    }
}
