//! Takes audit records off the hot path and gets them into the database, through a spool on disk while that is away.

use std::{path::Path, path::PathBuf, sync::Arc, time::Duration};

use prometheus_client::registry::Registry;
use tagward_store::{AuditRecord, Store};
use tokio::sync::{mpsc, oneshot};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    appender::Appender,
    error::AuditError,
    kept::Kept,
    metrics::Metrics,
    queue::Queue,
    recovery::Recovery,
    replay::replay_for_ever,
    sink::Sink,
    spool::Spool,
    spooler::Spooler,
    witness::{OpenLoss, Witness},
    writer::{self, Receipt},
};

/// The most signed writes that wait to be made durable; more wait to join the queue.
const DURABLE_QUEUE: usize = 1024;
const MEASURE_PAUSE: Duration = Duration::from_secs(1);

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
    /// The folder for copies of the latest records. Processes may share it.
    pub(crate) kept_dir: PathBuf,
    /// How much disk those copies may take.
    pub(crate) kept_bytes: u64,
    /// How long another replica has to add its lost records again, before this one leaves a gap record for them.
    pub(crate) recovery_timeout: Duration,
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
            kept_dir: data_dir.join("audit-kept"),
            kept_bytes: 128 << 20,
            recovery_timeout: Duration::from_secs(600),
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
    spooler: Arc<Spooler>,
    witness: Witness,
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
        let spooler = Arc::new(Spooler::new(Spool::new(settings.spool_dir, settings.spool_bytes), metrics.clone()));
        let kept = Arc::new(Kept::open(&settings.kept_dir, settings.kept_bytes, metrics.kept_errors.clone()));
        let recovery = Recovery {
            store: store.clone(),
            chain: settings.chain.clone(),
            kept: kept.clone(),
            spooler: spooler.clone(),
            metrics: metrics.clone(),
        };
        let appender = Arc::new(Appender::new(store.clone(), settings.chain, kept.clone(), recovery, metrics.clone()));
        let sink = Sink { appender, spooler: spooler.clone() };
        let (durable, urgent) = mpsc::channel(DURABLE_QUEUE);
        let (flushes, requests) = mpsc::channel(16);
        let (stop, tasks) = (CancellationToken::new(), TaskTracker::new());
        tasks.spawn(writer::write_queued(sink.clone(), queue.clone(), requests, stop.clone()));
        tasks.spawn(writer::write_durable(sink.clone(), urgent, settings.durable_timeout, stop.clone()));
        tasks.spawn(stop.clone().run_until_cancelled_owned(measure_for_ever(
            queue.clone(),
            spooler.clone(),
            metrics.clone(),
        )));
        tasks.spawn(stop.clone().run_until_cancelled_owned(replay_for_ever(sink.clone(), metrics.clone())));
        tasks.close();
        let witness = Witness { store, kept, sink, metrics, patience: settings.recovery_timeout, checking: ().into() };
        Self(Arc::new(Handles { queue, durable, flushes, spooler, witness, stop, tasks }))
    }

    /// Queues a record. If the queue is full, this blocks until part of it is in the spool. It never waits for the
    /// database. What the spool has no room for is dropped and counted, and a gap record will say so.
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

    /// Looks for records that the database has lost, and deals with them. Returns the losses that are still open.
    pub(crate) async fn check_for_losses(&self) -> Result<Vec<OpenLoss>, tagward_store::Error> {
        self.0.witness.check().await
    }

    /// Flushes and stops. What is in the spool waits there for the next start.
    pub(crate) async fn shutdown(&self) -> Result<(), AuditError> {
        let flushed = self.flush().await;
        self.0.stop.cancel();
        self.0.tasks.wait().await;
        // If this fails, the files are free once the process has ended.
        let _ = self.0.spooler.run(Spool::close).await;
        flushed
    }
}

/// This is a task of its own, since the others may be waiting for a database that does not answer.
async fn measure_for_ever(queue: Arc<Queue>, spooler: Arc<Spooler>, metrics: Metrics) {
    loop {
        let (bytes, records) = spooler.run(Spool::size).await.unwrap_or_default();
        metrics.backlog.set(records.saturating_add(queue.len()) as i64);
        metrics.spool_bytes.set(bytes as i64);
        tokio::time::sleep(MEASURE_PAUSE).await;
    }
}
