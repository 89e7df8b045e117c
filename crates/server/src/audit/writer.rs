//! The two tasks that gather records into batches: one for the queue, and one for callers that wait.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tagward_store::{AuditKind, AuditRecord};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::{
    error::AuditError,
    metrics::Share,
    queue::{Queue, Taken},
    records::weight,
    segment::events,
    sink::{BATCH_RECORDS, Sink},
};

/// A transaction costs as much as a hundred records, so they are gathered for a while.
const TICK: Duration = Duration::from_millis(200);
/// How long the queue may fill while a batch waits for the database.
const TIMEOUT: Duration = Duration::from_secs(2);
const BATCH_BYTES: usize = 4 << 20;

pub(super) type Receipt = oneshot::Sender<Result<(), AuditError>>;

/// Writes records whose callers wait. Those that arrive while one batch is being written go into the next.
pub(super) async fn write_durable(
    sink: Arc<Sink>,
    mut requests: mpsc::Receiver<(AuditRecord, Receipt)>,
    timeout: Duration,
    stop: CancellationToken,
) {
    let mut waiting = Vec::new();
    while let Some(1..) = stop.run_until_cancelled(requests.recv_many(&mut waiting, 256)).await {
        let (records, receipts): (Vec<_>, Vec<_>) = waiting.drain(..).unzip();
        let outcome = sink.deliver(records, timeout, true).await;
        for receipt in receipts {
            let _ = receipt.send(outcome.clone());
        }
    }
}

pub(super) async fn write_queued(
    sink: Arc<Sink>,
    queue: Arc<Queue>,
    mut flushes: mpsc::Receiver<Receipt>,
    stop: CancellationToken,
) {
    let backlog = Share::of(&sink.metrics.backlog);
    let mut writer = Writer { sink, queue, backlog, lost: 0 };
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(receipt) = flushes.recv() => drop(receipt.send(writer.write(Round::Flush).await)),
            // The sink has counted and logged a failure.
            _ = ticks.tick() => drop(writer.write(Round::Tick).await),
        }
    }
    if let Err(error) = writer.write(Round::Last).await {
        tracing::error!(%error, lost = writer.lost, "audit records were lost, and no gap record could be kept");
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Round {
    Tick,
    Flush,
    Last,
}

struct Writer {
    sink: Arc<Sink>,
    queue: Arc<Queue>,
    backlog: Share,
    /// Events dropped that no gap record mentions yet.
    lost: u64,
}

impl Writer {
    async fn write(&mut self, round: Round) -> Result<(), AuditError> {
        if round == Round::Last {
            self.queue.close();
        }
        let Taken { records: ready, lost, held } = self.queue.take((round == Round::Tick).then(Instant::now));
        self.lost = self.lost.saturating_add(lost);
        self.backlog.set(ready.len() + held);

        let (mut ready, mut outcome) = (ready.into_iter(), Ok(()));
        while ready.len() > 0 {
            let batch = next_batch(&mut ready);
            let events = events(&batch);
            // After one failure the rest would only wait in vain, while the queue overflows.
            if outcome.is_ok() {
                outcome = self.sink.deliver(batch, TIMEOUT, false).await;
            }
            if outcome.is_err() {
                self.lost = self.lost.saturating_add(events);
                self.sink.metrics.dropped.inc_by(events);
            }
        }
        self.backlog.set(held);

        // One gap record counts all losses in a row. Only at shutdown may it use the room kept for signed writes.
        if self.lost > 0 && (outcome.is_ok() || round == Round::Last) {
            let detail = Some("the audit queue or spool had no room for these events".into());
            let gap = AuditRecord { count: self.lost, detail, ..AuditRecord::new(AuditKind::Gap) };
            self.sink.deliver(vec![gap], TIMEOUT, round == Round::Last).await?;
            self.lost = 0;
        }
        if round == Round::Last && self.lost == 0 { Ok(()) } else { outcome }
    }
}

fn next_batch(records: &mut impl Iterator<Item = AuditRecord>) -> Vec<AuditRecord> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while batch.len() < BATCH_RECORDS && bytes < BATCH_BYTES {
        let Some(record) = records.next() else { break };
        bytes += weight(&record);
        batch.push(record);
    }
    batch
}
