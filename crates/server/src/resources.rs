//! The parts of the two lowest layers. A higher part's constructor copies the handles that it needs from here.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use prometheus_client::registry::Registry;
use tagward_store::Store;
use tokio_util::sync::CancellationToken;

use crate::{
    audit::{AuditOptions, Auditor},
    changes::ChangeBus,
    concurrency::WaitLimit,
    database::Database,
    directory::{DirectoryClient, open_directory},
    error::StartError,
    keys::KeyRing,
    metrics::Metrics,
    settings::Settings,
    snapshot::SnapshotFiles,
};

#[derive(Clone)]
pub(crate) struct Resources {
    pub(crate) settings: Arc<Settings>,
    /// This replica's name in the database.
    pub(crate) replica: String,
    pub(crate) data_dir: PathBuf,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) registry: Arc<Registry>,
    pub(crate) waiting: Arc<WaitLimit>,
    pub(crate) database: Arc<Database>,
    pub(crate) directory: Arc<DirectoryClient>,
    pub(crate) keys: Arc<KeyRing>,
    pub(crate) changes: ChangeBus,
    pub(crate) snapshot: Arc<SnapshotFiles>,
    pub(crate) auditor: Auditor,
    /// Cancelled when the replica stops taking new requests.
    pub(crate) shutdown: CancellationToken,
}

impl Resources {
    pub(crate) fn new(settings: Settings, store: Store, data_dir: &Path, replica: String) -> Result<Self, StartError> {
        let mut registry = Registry::default();
        let metrics = Arc::new(Metrics::new(registry.sub_registry_with_prefix("tagward")));
        metrics.policy_max_staleness_seconds.set(settings.policy.max_staleness.as_secs_f64());
        let (queue_bytes, spool_bytes) = (settings.audit.queue_bytes.get(), settings.audit.spool_bytes);
        let kept_bytes = settings.audit.kept_bytes;
        let audit = AuditOptions { queue_bytes, spool_bytes, kept_bytes, ..AuditOptions::new(data_dir, &replica) };
        let waiting = Arc::new(WaitLimit::new(settings.limits.waiting_requests.get()));
        Ok(Self {
            directory: DirectoryClient::new(open_directory(&settings, &store)?, metrics.clone()).into(),
            auditor: Auditor::start(store.clone(), audit, &mut registry),
            database: Database::new(store, metrics.clone(), waiting.clone(), settings.database.timeout).into(),
            snapshot: SnapshotFiles::new(data_dir, metrics.clone()).into(),
            keys: Arc::default(),
            changes: ChangeBus::new(),
            shutdown: CancellationToken::new(),
            settings: settings.into(),
            registry: registry.into(),
            data_dir: data_dir.to_owned(),
            replica,
            metrics,
            waiting,
        })
    }
}
