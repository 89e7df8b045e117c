//! Looks an account's groups up again: once for all its sessions, and less often while the directory fails.

use std::{sync::Arc, time::Duration};

use tagward_core::{Age, Identity, Moment};
use tagward_directory::Refreshed;
use tokio_util::sync::CancellationToken;

use super::{
    Session,
    account::{Account, Lookup},
};
use crate::{
    clock,
    service::{Service, lock},
};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// Groups this near their bound are waited for too, or they could pass it between this check and the decision.
const MARGIN: Duration = Duration::from_millis(100);
/// For so long after a refresh has found no directory, it is taken to be away still.
const OUTAGE_MEMORY: Duration = Duration::from_secs(1);

impl Service {
    /// Starts a refresh where one is due, and waits for it where the groups are too old to use. Says whether it waited.
    pub(crate) async fn freshen(self: &Arc<Self>, session: &Session, now: Moment) -> bool {
        let Some(account) = &session.account else { return false };
        let (freshness, began) = (self.settings.freshness(), account.latest.load().began);
        if freshness.age(began, now) == Age::Fresh {
            return false;
        }
        let too_old = freshness.age(began, now + MARGIN.min(self.settings.sessions.max_staleness / 20)) == Age::Stale;
        let Some(ended) = self.start_refresh(account, now).filter(|_| too_old) else { return false };
        // Waiting in vain would slow every refusal, and take the places of installs and of other sessions.
        let outage = *lock(&self.sessions.outage);
        if outage.is_some_and(|seen| now.since(seen) < OUTAGE_MEMORY) && lock(&account.attempts).failures > 0 {
            return false;
        }
        // With no place to wait, the answer is `session_stale` now rather than later.
        let Ok(_place) = self.place_to_wait() else { return false };
        let _ = Box::pin(tokio::time::timeout(self.sessions.refresh_patience, ended.cancelled())).await;
        true
    }

    /// Gives a token that is cancelled when the refresh ends; or none, if it is too soon after a failure.
    pub(crate) fn start_refresh(self: &Arc<Self>, account: &Arc<Account>, now: Moment) -> Option<CancellationToken> {
        let mut attempts = lock(&account.attempts);
        if let Some(running) = attempts.running.as_ref().filter(|ended| !ended.is_cancelled()) {
            return Some(running.clone());
        }
        if attempts.retry_at > Some(now) {
            return None;
        }
        let ended = attempts.running.insert(CancellationToken::new()).clone();
        let (service, account, guard) = (Arc::clone(self), Arc::clone(account), ended.clone().drop_guard());
        tokio::spawn(async move {
            let _turn = service.sessions.refreshes.acquire().await;
            // Those that queued behind a refresh which found no directory share its failure. One by one, thousands
            // would take many minutes to find the same.
            if *lock(&service.sessions.outage) > Some(now) {
                service.back_off(&account);
            } else {
                // Its failure is counted on the account, and logged.
                let _ = service.refresh(&account).await;
            }
            drop(guard);
        });
        Some(ended)
    }

    /// Asks the directory now. An error changes nothing but the time of the next try.
    pub(crate) async fn refresh(&self, account: &Arc<Account>) -> Result<(), tagward_directory::Error> {
        let (known, began) = (Arc::clone(&account.latest.load().identity), clock::now());
        let lookup = match self.ask("refresh", self.directory.inquiry().refresh(&known.account)).await {
            Ok(Refreshed::Current(identity)) => Lookup::new(self.sessions.share_groups(identity), false, began),
            Ok(Refreshed::Disabled | Refreshed::Gone) => Lookup::new(known, true, began),
            Err(error) => {
                if self.back_off(account) == 1 {
                    tracing::warn!(user = ?known.user, %error, "cannot refresh a user's groups");
                }
                // One account's spoilt entry says nothing about the others.
                if matches!(error, tagward_directory::Error::Unavailable(_))
                    && self.directory.health().iter().all(|server| server.failure.is_some())
                {
                    *lock(&self.sessions.outage) = Some(clock::now());
                }
                return Err(error);
            }
        };
        *lock(&self.sessions.outage) = None;
        account.record(lookup);
        self.sessions.news.tell(super::Change::Other);
        self.sessions.unwritten.account(account);
        Ok(())
    }

    /// Puts the next try off, and gives the number of failures in a row.
    fn back_off(&self, account: &Account) -> u32 {
        let mut attempts = lock(&account.attempts);
        let longest = LONGEST_RETRY.min(self.settings.sessions.max_staleness / 8);
        let pause = FIRST_RETRY.saturating_mul(1 << attempts.failures.min(16)).min(longest);
        attempts.failures = attempts.failures.saturating_add(1);
        attempts.retry_at = Some(clock::now() + clock::jitter(pause));
        attempts.failures
    }

    /// The account of someone whom the directory has just described, with those groups.
    pub(super) fn account_of(&self, identity: Identity, began: Moment) -> Arc<Account> {
        let lookup = Lookup::new(self.sessions.share_groups(identity), false, began);
        self.sessions.account(lookup, |account, lookup| account.record(lookup))
    }

    /// The account of a session that was read from the store, by a query that began at `read`.
    pub(super) fn stored_account(
        self: &Arc<Self>,
        mut stored: tagward_store::Membership,
        read: Moment,
    ) -> Arc<Account> {
        stored.identity = Arc::unwrap_or_clone(self.sessions.share_groups(stored.identity));
        self.sessions.account(Lookup::from_store(stored, read), |account, lookup| {
            if !account.adopt(lookup) {
                self.start_refresh(account, read);
            }
        })
    }

    /// Takes up another replica's lookup, if the account has a session here.
    pub(crate) fn learn(self: &Arc<Self>, stored: tagward_store::Membership, read: Moment) {
        if self.sessions.accounts.contains_key(&stored.identity.account) {
            self.stored_account(stored, read);
        }
    }

    pub(crate) fn set_session_gauges(&self) {
        let (sessions, freshness, now) = (self.sessions.in_memory(), self.settings.freshness(), clock::now());
        // The groups of a session that asks nothing are old too, but nothing is wrong with it.
        let stale = |account: &&Arc<Account>| {
            freshness.age(account.latest.load().began, now) == Age::Stale && lock(&account.attempts).failures > 0
        };
        self.metrics.sessions_open.set(sessions.len() as i64);
        self.metrics
            .sessions_stale
            .set(sessions.iter().flat_map(|session| &session.account).filter(stale).count() as i64);
    }
}
