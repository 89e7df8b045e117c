//! The work that a replica does on a timer: its heartbeat, expiring and pruning, and watching the wall clock.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use serde_json::json;
use tagward_store::{Error, Store};
use tokio::time::sleep;

use crate::{
    clock, database::Database, metrics::Metrics, policies::PolicyRegistry, resources::Resources, sessions::Sessions,
    settings::Settings,
};

const HEARTBEAT: Duration = Duration::from_secs(10);
const CLOCK_STEP_MICROS: u64 = 2_000_000;

pub(crate) struct Housekeeper {
    replica: String,
    policies: Arc<PolicyRegistry>,
    sessions: Sessions,
    database: Arc<Database>,
    settings: Arc<Settings>,
    metrics: Arc<Metrics>,
}

impl Housekeeper {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>, sessions: Sessions) -> Self {
        let Resources { replica, database, settings, metrics, .. } = from.clone();
        Self { replica, policies, sessions, database, settings, metrics }
    }

    pub(crate) async fn run(self) {
        tokio::join!(self.beat(), self.expire_sessions(), self.prune_regularly(), self.watch_clock());
    }

    async fn beat(&self) {
        let database = &self.database;
        loop {
            if database.wait_for(HEARTBEAT, |health| health.online_since.is_some() && database.is_loaded()).await {
                let (clusters, sessions) = (self.policies.clusters(|_| true), self.sessions.table.in_memory().len());
                let (version, status) =
                    (env!("CARGO_PKG_VERSION"), json!({ "clusters": clusters, "sessions": sessions }));
                if let Err(error) =
                    database.query("heartbeat", |it| it.heartbeat(&self.replica, version, &status)).await
                {
                    tracing::debug!(%error, "cannot write the heartbeat");
                }
                sleep(HEARTBEAT).await;
            }
        }
    }

    async fn expire_sessions(&self) {
        loop {
            sleep(self.settings.sessions.touch_interval()).await;
            self.sessions.writer.expire_idle().await;
            self.sessions.table.sweep(clock::now(), self.settings.sessions.idle_expiry);
            self.sessions.accounts.sweep();
            self.sessions.authenticator.sweep(clock::now());
        }
    }

    async fn prune_regularly(&self) {
        loop {
            sleep(clock::jitter(self.settings.retention.interval)).await;
            if self.database.is_online()
                && let Err(error) = self.database.query("prune", |store| self.prune(store)).await
            {
                tracing::warn!(%error, "cannot prune; trying again after retention.interval");
            }
        }
    }

    async fn prune(&self, store: &Store) -> Result<(), Error> {
        let keep = &self.settings.retention;
        let generations = store.prune_generations(keep.generations_kept.get().into(), keep.generations).await?;
        // A replica that is a few polls behind must still find the closes that it has missed.
        let feed = self.settings.poll_interval() * 10;
        store.prune_sessions(keep.sessions.max(self.settings.sessions.idle_expiry).max(feed)).await?;
        let audit_records = store.prune_audit(keep.audit).await?;
        if generations + audit_records > 0 {
            tracing::info!(generations, audit_records, "pruned");
        }
        Ok(())
    }

    /// No staleness bound depends on the wall clock, but the audit trail's times and the expiry of keys do.
    async fn watch_clock(&self) {
        let offset = || Timestamp::now().as_microsecond().saturating_sub(clock::now().as_micros());
        let mut last = offset();
        loop {
            sleep(Duration::from_secs(1)).await;
            let before = std::mem::replace(&mut last, offset());
            if last.abs_diff(before) > CLOCK_STEP_MICROS {
                self.metrics.clock_steps.inc();
                let seconds = (last - before) / 1_000_000;
                tracing::warn!(seconds, "the wall clock stepped; no staleness bound has moved");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Fixture, name, policy_for};

    #[tokio::test]
    async fn pruning_keeps_the_latest_generations() {
        let keep_one = |settings: &mut Settings| {
            (settings.retention.generations_kept, settings.retention.generations) =
                (std::num::NonZeroU32::MIN, Duration::ZERO);
        };
        let fixture = Fixture::new(keep_one).await;
        for group in ["a", "b", "c"] {
            fixture.publish(policy_for(group)).await;
        }
        let housekeeper = Housekeeper::new(&fixture.resources, fixture.policies.clone(), fixture.sessions.clone());
        housekeeper.prune(fixture.store()).await.unwrap();
        let kept = fixture.store().history(&name("plant")).await.unwrap();
        assert_eq!(Vec::from_iter(kept.iter().map(|generation| generation.number)), [3]);
    }
}
