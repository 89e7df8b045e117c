//! The gateway's counters and gauges.

use std::sync::LazyLock;

use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

/// Counters that differ in one label.
type Labelled = Family<[(&'static str, &'static str); 1], Counter>;

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::default);

/// Declares each metric once: its field is its name, and its comment is its help text.
macro_rules! metrics {
    ($(#[doc = $help:literal] $name:ident: $kind:ty,)*) => {
        #[derive(Default)]
        pub(crate) struct Metrics {
            $(#[doc = $help] pub(crate) $name: $kind,)*
        }

        impl Metrics {
            pub(crate) fn registry(&self) -> Registry {
                let mut registry = Registry::with_prefix("tagward_gateway");
                $(registry.register(stringify!($name), $help.trim().trim_end_matches('.'), self.$name.clone());)*
                registry
            }
        }
    };
}

metrics! {
    /// 1 while the upstream is connected and scanned.
    upstream_up: Gauge,
    /// 1 while the mirror listens to the tagward service.
    service_connected: Gauge,
    /// The time until the policy is stale and everything is refused.
    policy_valid_seconds: Gauge,
    /// Audit records that have not reached the service yet.
    unreported_records: Gauge,
    /// Sessions of clients.
    sessions: Gauge,
    /// Subscriptions of clients.
    subscriptions: Gauge,
    /// Monitored items of clients.
    monitored_items: Gauge,
    /// Monitored items that the gateway keeps on the upstream for them.
    upstream_monitored_items: Gauge,
    /// Nodes found by the last scan of the upstream.
    nodes: Gauge,
    /// Paths in the policy's namespace that the upstream does not have.
    missing_policy_paths: Gauge,
    /// Those of them at which the policy has a deny.
    missing_deny_paths: Gauge,
    /// When the gateway's own certificate expires.
    certificate_expiry_timestamp_seconds: Gauge,
    /// Requests of clients.
    requests: Labelled,
    /// Operations that the policy refused.
    refusals: Labelled,
    /// Attempts to activate a session.
    sign_ins: Labelled,
    /// Requests sent to the upstream.
    upstream_requests: Counter,
    /// Sessions opened on the upstream.
    upstream_connects: Counter,
    /// Complete scans of the upstream's address space.
    upstream_scans: Counter,
    /// Notifications lost because a client's queue overflowed.
    dropped_notifications: Counter,
}
