//! What the audit writer reports of itself.

use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

#[derive(Clone)]
pub(super) struct Metrics {
    pub(super) written: Counter,
    pub(super) dropped: Counter,
    pub(super) lost_by_database: Counter,
    pub(super) backlog: Gauge,
    pub(super) spool_bytes: Gauge,
    pub(super) database_errors: Counter,
    pub(super) disk_full: Counter,
    pub(super) spool_full: Counter,
    pub(super) spool_errors: Counter,
    pub(super) kept_errors: Counter,
}

impl Metrics {
    pub(super) fn register(registry: &mut Registry) -> Self {
        let errors = Family::<[(&str, &str); 1], Counter>::default();
        let cause = |cause| errors.get_or_create_owned(&[("cause", cause)]);
        let metrics = Self {
            written: Counter::default(),
            dropped: Counter::default(),
            lost_by_database: Counter::default(),
            backlog: Gauge::default(),
            spool_bytes: Gauge::default(),
            database_errors: cause("database"),
            disk_full: cause("disk_full"),
            spool_full: cause("spool_full"),
            spool_errors: cause("spool"),
            kept_errors: cause("kept"),
        };
        let registry = registry.sub_registry_with_prefix("tagward_audit");
        registry.register("written", "Audit records added to the database", metrics.written.clone());
        registry.register("dropped", "Events whose audit records were lost", metrics.dropped.clone());
        let help = "Audit records that the database had confirmed and was found to have lost";
        registry.register("lost_by_database", help, metrics.lost_by_database.clone());
        registry.register("backlog", "Audit records waiting in memory or in the spool", metrics.backlog.clone());
        registry.register("spool_bytes", "Size of the audit spool", metrics.spool_bytes.clone());
        registry.register("errors", "Failures to store or replay audit records", errors);
        metrics
    }
}
