//! What a load balancer and Prometheus are told about this replica.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use prometheus_client::{encoding::prometheus_text, registry::Registry};

use crate::{
    clock,
    concurrency::Workers,
    database::Database,
    directory::DirectoryClient,
    error::{Error, ReplicaError, Result},
    metrics::Metrics,
    policies::PolicyRegistry,
    resources::Resources,
    sessions::SessionManager,
};

pub(crate) struct Monitor {
    draining: AtomicBool,
    /// One scrape at a time: it sets the gauges, and anyone may ask for it.
    scraper: Workers,
    max_staleness: Duration,
    policies: Arc<PolicyRegistry>,
    sessions: Arc<SessionManager>,
    database: Arc<Database>,
    directory: Arc<DirectoryClient>,
    metrics: Arc<Metrics>,
    registry: Arc<Registry>,
}

impl Monitor {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>, sessions: Arc<SessionManager>) -> Self {
        let Resources { settings, database, directory, metrics, registry, .. } = from.clone();
        let (draining, scraper, max_staleness) = (false.into(), Workers::new(1), settings.policy.max_staleness);
        Self { draining, scraper, max_staleness, policies, sessions, database, directory, metrics, registry }
    }

    /// From now on the replica reports that it is not ready, while it still serves requests.
    pub(crate) fn start_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    pub(crate) fn readiness(&self) -> Result<(), ReplicaError> {
        Err(ReplicaError::NotReady(match self.database.health().confirmed.filter(|_| self.database.is_loaded()) {
            _ if self.draining.load(Ordering::Relaxed) => "it is shutting down",
            None => "it has not loaded its keys and policies from the database or a snapshot",
            Some(at) if clock::now() > at + self.max_staleness => "the database has been away for policy.max_staleness",
            Some(_) => return Ok(()),
        }))
    }

    /// The metrics, in Prometheus's text format.
    pub(crate) async fn scrape(self: &Arc<Self>) -> Result<String> {
        let (this, mut text) = (Arc::clone(self), String::new());
        let encode = move || {
            this.policies.set_gauges();
            this.sessions.set_gauges(&this.metrics);
            this.directory.set_gauges();
            prometheus_text::encode(&mut text, &this.registry).map(|()| text)
        };
        self.scraper.run(encode).await?.map_err(Error::internal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    #[tokio::test]
    async fn a_replica_stays_ready_in_an_outage_until_its_policy_is_too_old() {
        let fixture = Fixture::with_policy().await;
        let monitor =
            Arc::new(Monitor::new(&fixture.resources, fixture.policies.clone(), fixture.sessions.manager.clone()));
        assert!(monitor.scrape().await.unwrap().contains("tagward_generation{cluster=\"plant\"} 1"));
        fixture.set_online(false);
        assert_eq!(monitor.readiness(), Ok(()));
        monitor.database.record_snapshot(clock::now() - monitor.max_staleness * 2);
        assert!(monitor.readiness().is_err());
        fixture.set_online(true);
        monitor.start_draining();
        assert_eq!(monitor.readiness(), Err(ReplicaError::NotReady("it is shutting down")));
    }
}
