//! Polls the store, on each notification and on a timer, and applies what has changed: keys, sessions, groups, policies.

use std::{sync::Arc, time::Duration};

use tagward_core::Moment;
use tagward_store::{Changes, Cursor, Error};

use super::repair::Repairer;
use crate::{
    changes::{Change, ChangeBus},
    clock,
    database::Database,
    keys::KeyRing,
    metrics::Metrics,
    policies::PolicyRegistry,
    resources::Resources,
    sessions::{Accounts, SessionTable, Sessions},
    snapshot::SnapshotFiles,
};

/// The least time from one poll to the next, so that neither notifications nor unknown keys can flood the store.
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Replicator {
    interval: Duration,
    repairer: Repairer,
    policies: Arc<PolicyRegistry>,
    sessions: Arc<SessionTable>,
    accounts: Arc<Accounts>,
    database: Arc<Database>,
    keys: Arc<KeyRing>,
    snapshot: Arc<SnapshotFiles>,
    changes: ChangeBus,
    metrics: Arc<Metrics>,
}

impl Replicator {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>, sessions: &Sessions) -> Self {
        let Sessions { table: sessions, accounts, .. } = sessions.clone();
        let Resources { settings, database, keys, snapshot, changes, metrics, .. } = from.clone();
        Self {
            interval: settings.poll_interval(),
            repairer: Repairer::new(from, policies.clone()),
            policies,
            sessions,
            accounts,
            database,
            keys,
            snapshot,
            changes,
            metrics,
        }
    }

    /// Loads the snapshot, and then polls for ever.
    pub(crate) async fn run(self) {
        tokio::join!(self.repairer.keep_file(), self.keep_polling());
    }

    async fn keep_polling(&self) {
        // Listen first: a change between the first poll and LISTEN would otherwise have to wait for the timer.
        let mut notifications = self.database.store().listen();
        let (has_snapshot, mut cursor) = (self.restore_snapshot().await, None);
        loop {
            let began = clock::now();
            match self.poll(cursor).await {
                Ok(None) => self.database.request_poll(),
                Ok(Some((changes, complete))) => {
                    cursor = Some(changes.cursor);
                    self.apply(changes, complete, began);
                }
                // The poll's connection is lent out. That confirms nothing, and is no outage either.
                Err(error @ Error::Busy(_)) => tracing::warn!(%error, "a poll is late"),
                Err(error) => self.report_failure(&error, has_snapshot, began),
            }
            let rest = self.interval.saturating_sub(clock::now().since(began));
            tokio::time::sleep(PAUSE.min(rest)).await;
            tokio::select! {
                () = tokio::time::sleep(rest.saturating_sub(PAUSE)) => {}
                () = notifications.next() => {}
                () = self.database.poll_requested() => {}
            }
        }
    }

    /// The changes, and whether they list every open session. `None` if the database needed a repair first.
    async fn poll(&self, cursor: Option<Cursor>) -> Result<Option<(Changes, bool)>, Error> {
        let changes = self.database.query("poll", |store| store.poll(cursor)).await?;
        let complete = cursor.is_none() || changes.reset;
        Ok((!self.repairer.repair(&changes, complete).await?).then_some((changes, complete)))
    }

    /// Loads the snapshot with the age that it had. Returns whether there was a usable one.
    async fn restore_snapshot(&self) -> bool {
        let Some(restored) = self.snapshot.restore().await else { return false };
        let (confirmed, wall_time) = restored.confirmed;
        self.keys.set_time(wall_time, confirmed);
        self.keys.replace(restored.keys);
        for (id, compiled, confirmed) in restored.generations {
            self.policies.enforce_restored(id, compiled, confirmed);
        }
        self.database.record_snapshot(confirmed);
        true
    }

    /// `complete` says that `changes` lists every open session, and not only the new ones.
    fn apply(&self, changes: Changes, complete: bool, began: Moment) {
        if changes.reset {
            self.metrics.database_rewinds.inc();
            tracing::error!(
                "the database has lost changes that it held, as after a restore or a failover: following what it \
                 holds now; check that no revoked key has come back"
            );
        }
        self.repairer.observe(&changes, complete);
        self.keys.set_time(changes.now, clock::now());
        if self.keys.replace(changes.keys) {
            self.changes.publish(Change::Other);
            self.snapshot.mark_outdated();
        }
        self.sessions.apply(&changes.opened, &changes.closed, complete.then_some(began));
        changes.memberships.into_iter().for_each(|membership| self.accounts.apply(membership, began));
        let ready = self.policies.follow_heads(&changes.heads, began);
        if self.database.record_poll(began, None, ready) {
            tracing::info!("the database answers again");
        }
    }

    fn report_failure(&self, error: &Error, has_snapshot: bool, began: Moment) {
        if !self.database.record_poll(began, Some(error), has_snapshot) {
            let outlook = match self.database.is_loaded() {
                true => "serving what was last loaded, up to policy.max_staleness",
                false => "not ready until it answers, since there is no snapshot",
            };
            tracing::error!(%error, "cannot poll the database: {outlook}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Fixture, name};

    #[tokio::test]
    async fn a_poll_applies_a_revoked_key_and_its_closed_sessions() {
        let fixture = Fixture::with_policy().await;
        let replicator = Replicator::new(&fixture.resources, fixture.policies.clone(), &fixture.sessions);
        fixture.open("s").await;
        let cursor = fixture.store().poll(None).await.unwrap().cursor;
        fixture.store().revoke_key(&fixture.key.name, None).await.unwrap();
        let began = clock::now();
        replicator.apply(fixture.store().poll(Some(cursor)).await.unwrap(), false, began);
        assert!(fixture.resources.keys.all().is_empty() && fixture.sessions.table.in_memory().is_empty());
        assert_eq!(fixture.policies.confirmed(&name("plant")), Some(began));
    }
}
