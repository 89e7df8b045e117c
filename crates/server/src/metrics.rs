//! The Prometheus metrics. No label holds a user, a session or a path.

use std::{
    fmt::Write as _,
    sync::{Arc, OnceLock, atomic::AtomicU64},
    time::Instant,
};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use prometheus_client::{
    encoding::{EncodeLabelSet, EncodeLabelValue, LabelValueEncoder},
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};
use tagward_core::{Name, Operation, Reason};

type Labels<const N: usize> = [(&'static str, &'static str); N];
/// One cluster's counters of decisions, by operation and reason.
type DecisionCounters = [[OnceLock<Counter>; Reason::ALL.len()]; Operation::ALL.len()];
pub(crate) type Seconds = Gauge<f64, AtomicU64>;

/// A cluster as a label, in its folded form. A gateway can send any name, so one without a policy gets an empty label.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct ClusterValue(Option<Name>);

impl EncodeLabelValue for ClusterValue {
    fn encode(&self, encoder: &mut LabelValueEncoder<'_>) -> std::fmt::Result {
        encoder.write_str(self.0.as_ref().map_or("", Name::key))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
pub(crate) struct ByCluster {
    cluster: ClusterValue,
}

impl From<&Name> for ByCluster {
    fn from(cluster: &Name) -> Self {
        Self { cluster: ClusterValue(Some(cluster.clone())) }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct ByDecision {
    cluster: ClusterValue,
    operation: &'static str,
    verdict: &'static str,
    reason: &'static str,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
pub(crate) struct ByResponse {
    pub(crate) method: &'static str,
    pub(crate) route: &'static str,
    pub(crate) status: u16,
}

/// The calls to the directory or to the database.
#[derive(Debug)]
pub(crate) struct Dependency {
    seconds: Family<Labels<1>, Histogram, fn() -> Histogram>,
    errors: Counter,
}

impl Dependency {
    fn new(registry: &mut Registry, name: &str) -> Self {
        let (seconds, errors) = (format!("{name}_duration_seconds"), format!("{name}_errors"));
        Self {
            seconds: add(registry, &seconds, &format!("Time of calls to the {name}"), latencies()),
            errors: add(registry, &errors, &format!("Calls to the {name} that failed"), Counter::default()),
        }
    }

    /// Times a call, and counts its error if `failed` holds for it.
    pub(crate) async fn time<T, E>(
        &self,
        call: &'static str,
        failed: fn(&E) -> bool,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let began = Instant::now();
        let result = work.await;
        self.seconds.get_or_create(&[("call", call)]).observe(began.elapsed().as_secs_f64());
        if result.as_ref().is_err_and(failed) {
            self.errors.inc();
        }
        result
    }
}

fn latencies<const N: usize>() -> Family<Labels<N>, Histogram, fn() -> Histogram> {
    Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.000_025, 4.0, 11)))
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

/// Declares the metrics that start from their default, each under its field's name.
macro_rules! metrics {
    ($($name:ident: $type:ty, $help:literal;)+) => {
        #[derive(Debug)]
        pub(crate) struct Metrics {
            $(pub(crate) $name: $type,)+
            decisions: Family<ByDecision, Counter>,
            /// The same counters, where they are quicker to find.
            by_cluster: ArcSwap<HashMap<Name, Arc<DecisionCounters>>>,
            pub(crate) decision_seconds: Histogram,
            pub(crate) request_seconds: Family<Labels<2>, Histogram, fn() -> Histogram>,
            pub(crate) directory: Dependency,
            pub(crate) database: Dependency,
        }

        impl Metrics {
            pub(crate) fn new(registry: &mut Registry) -> Self {
                let decision_seconds = Histogram::new(exponential_buckets(0.000_000_5, 4.0, 10));
                Self {
                    $($name: add(registry, stringify!($name), $help, <$type>::default()),)+
                    decisions: add(registry, "decisions", "Decisions given to gateways", Family::default()),
                    by_cluster: ArcSwap::default(),
                    decision_seconds: add(registry, "decision_duration_seconds", "Time of one decision", decision_seconds),
                    request_seconds: add(registry, "request_duration_seconds", "Time of one request", latencies()),
                    directory: Dependency::new(registry, "directory"),
                    database: Dependency::new(registry, "database"),
                }
            }
        }
    };
}

metrics! {
    requests: Family<ByResponse, Counter>, "Requests answered";
    connections_shed: Counter, "Connections closed because limits.connections was reached";
    sign_ins: Family<Labels<1>, Counter>, "Checks of a user's credentials, for sessions and for signatures";
    sessions_open: Gauge, "Sessions that this replica holds in memory";
    sessions_stale: Gauge, "Sessions whose groups are past sessions.max_staleness and could not be refreshed";
    generation: Family<ByCluster, Gauge>, "The number of the generation enforced";
    generation_age_seconds: Family<ByCluster, Seconds>, "Time since the database confirmed the generation as its latest";
    generation_rows: Family<ByCluster, Gauge>, "Rows in the generation enforced";
    generation_build_seconds: Family<ByCluster, Seconds>, "Time that compiling the generation took";
    generation_behind: Family<ByCluster, Gauge>, "1 while the latest generation in the database is rejected";
    generations_rejected: Counter, "Generations in the database that could not be understood";
    policy_max_staleness_seconds: Seconds, "The setting policy.max_staleness";
    unmatched_deny_groups: Family<ByCluster, Gauge>, "Users and groups named in denies that no session can have";
    directory_password_refused: Gauge, "LDAP servers that refuse the service account's password";
    database_up: Gauge, "1 if the last poll of the database succeeded";
    database_rewinds: Counter, "Times that the database was found to have lost what it held, as after a restore";
    snapshot_errors: Counter, "Snapshots that could not be written, or were refused";
    clock_steps: Counter, "Steps of the wall clock by more than two seconds";
    tls_certificate_expiry_timestamp_seconds: Family<Labels<1>, Gauge>, "When the listener's certificate expires";
    tls_reload_errors: Counter, "Changed TLS files that could not be used";
}

impl Metrics {
    /// Counts decisions. `cluster` is given only where it has a policy.
    pub(crate) fn decided(&self, cluster: Option<&Name>, operation: Operation, reason: Reason, count: u64) {
        let counter = || {
            let (cluster, verdict) = (ClusterValue(cluster.cloned()), reason.verdict().as_str());
            let labels = ByDecision { cluster, operation: operation.as_str(), verdict, reason: reason.as_str() };
            self.decisions.get_or_create_owned(&labels)
        };
        let by_cluster = self.by_cluster.load();
        let counters = cluster.and_then(|cluster| by_cluster.get(cluster));
        if let Some(slot) = counters.and_then(|counters| counters.get(operation as usize)?.get(reason as usize)) {
            slot.get_or_init(counter).inc_by(count);
            return;
        }
        counter().inc_by(count);
        if let Some(cluster) = cluster {
            self.by_cluster.rcu(|by_cluster| {
                let mut by_cluster = HashMap::clone(by_cluster);
                by_cluster.entry(cluster.clone()).or_default();
                by_cluster
            });
        }
    }
}
