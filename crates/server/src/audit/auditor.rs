//! Takes audit records off the hot path and gets them into the database, through a spool on disk while that is away.

use std::{path::Path, path::PathBuf, sync::Arc, time::Duration};

use prometheus_client::registry::Registry;
use tagward_store::{AuditRecord, Store};
use tokio::sync::{mpsc, oneshot};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    error::AuditError,
    metrics::Metrics,
    queue::Queue,
    sink::Sink,
    spool::Spool,
    writer::{self, Receipt},
};

/// The most signed writes that wait to be made durable; more wait to join the queue.
const DURABLE_QUEUE: usize = 1024;

/// Where an [`Auditor`] writes, and its bounds.
#[derive(Debug, Clone)]
pub(crate) struct AuditOptions {
    /// The spool's folder. Processes may share it.
    pub(crate) spool_dir: PathBuf,
    /// The chain to add to: this replica's name.
    pub(crate) chain: String,
    /// How much memory the waiting records may take.
    pub(crate) queue_bytes: usize,
    /// How much disk the spool may take. The last tenth is kept for records that must be durable.
    pub(crate) spool_bytes: u64,
    /// How long a durable record waits for the database before it goes to the spool.
    pub(crate) durable_timeout: Duration,
}

impl AuditOptions {
    /// The defaults.
    pub(crate) fn new(data_dir: &Path, chain: &str) -> Self {
        Self {
            spool_dir: data_dir.join("audit-spool"),
            chain: chain.into(),
            queue_bytes: 64 << 20,
            spool_bytes: 1 << 30,
            durable_timeout: Duration::from_millis(500),
        }
    }
}

/// Adds records to the audit trail. Clones share one writer.
#[derive(Clone)]
pub(crate) struct Auditor(Arc<Handles>);

struct Handles {
    queue: Arc<Queue>,
    durable: mpsc::Sender<(AuditRecord, Receipt)>,
    flushes: mpsc::Sender<Receipt>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Drop for Handles {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

impl Auditor {
    /// Starts the writer, which also replays what earlier runs left in the spool. `registry` must have no prefix.
    pub(crate) fn start(store: Store, settings: AuditOptions, registry: &mut Registry) -> Self {
        let metrics = Metrics::register(registry);
        let queue = Arc::new(Queue::new(settings.queue_bytes, metrics.dropped.clone()));
        let spool = Arc::new(Spool::new(settings.spool_dir, settings.spool_bytes));
        let sink = Arc::new(Sink::new(store, settings.chain, spool, metrics));
        let (durable, urgent) = mpsc::channel(DURABLE_QUEUE);
        let (flushes, requests) = mpsc::channel(16);
        let (stop, tasks) = (CancellationToken::new(), TaskTracker::new());
        tasks.spawn(writer::write_queued(sink.clone(), queue.clone(), requests, stop.clone()));
        tasks.spawn(writer::write_durable(sink.clone(), urgent, settings.durable_timeout, stop.clone()));
        tasks.spawn(stop.clone().run_until_cancelled_owned(sink.clone().measure_for_ever()));
        tasks.spawn(stop.clone().run_until_cancelled_owned(sink.replay_for_ever()));
        tasks.close();
        Self(Arc::new(Handles { queue, durable, flushes, stop, tasks }))
    }

    /// Queues a record. If there is no room it is dropped and counted, and a gap record will say so.
    pub(crate) fn record(&self, record: AuditRecord) {
        self.0.queue.push(record);
    }

    /// Returns once the record is committed in the database or synced to the spool.
    ///
    /// After an error it may still appear, if the database took it without answering.
    pub(crate) async fn record_durably(&self, record: AuditRecord) -> Result<(), AuditError> {
        let (receipt, outcome) = oneshot::channel();
        self.0.durable.send((record, receipt)).await.map_err(|_| AuditError::Stopped)?;
        outcome.await.map_err(|_| AuditError::Stopped)?
    }

    /// Returns once all that was queued before is in the database or the spool.
    pub(crate) async fn flush(&self) -> Result<(), AuditError> {
        let (receipt, outcome) = oneshot::channel();
        self.0.flushes.send(receipt).await.map_err(|_| AuditError::Stopped)?;
        outcome.await.map_err(|_| AuditError::Stopped)?
    }

    /// Flushes and stops. What is in the spool waits there for the next start.
    pub(crate) async fn shutdown(&self) -> Result<(), AuditError> {
        let flushed = self.flush().await;
        self.0.stop.cancel();
        self.0.tasks.wait().await;
        flushed
    }
}
