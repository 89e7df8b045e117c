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
    overflow::{Overflow, SPOOL_PIECE_BYTES},
    queue::Queue,
    records::{events_in, into_batches},
    sink::Sink,
    spool::Priority,
};

/// A transaction costs as much as a hundred records, so they are gathered for a while.
const TICK: Duration = Duration::from_millis(200);
/// How long records wait for the database in memory, where a crash would lose them.
const TIMEOUT: Duration = Duration::from_secs(2);

pub(super) type Receipt = oneshot::Sender<Result<(), AuditError>>;

/// Writes records whose callers wait. Those that arrive while one batch is being written go into the next.
pub(super) async fn write_durable(
    sink: Sink,
    mut requests: mpsc::Receiver<(AuditRecord, Receipt)>,
    timeout: Duration,
    stop: CancellationToken,
) {
    let mut waiting = Vec::new();
    while let Some(1..) = stop.run_until_cancelled(requests.recv_many(&mut waiting, 256)).await {
        let (records, receipts): (Vec<_>, Vec<_>) = waiting.drain(..).unzip();
        let outcome = match into_batches(vec![records]) {
            Ok(batches) => sink.deliver(&batches, Priority::High, timeout, sink.is_behind()).await,
            Err(error) => Err(error),
        };
        for receipt in receipts {
            let _ = receipt.send(outcome.clone());
        }
    }
}

pub(super) async fn write_queued(
    sink: Sink,
    queue: Arc<Queue>,
    mut flushes: mpsc::Receiver<Receipt>,
    stop: CancellationToken,
) {
    let overflow = Overflow::start(queue.clone(), sink.spooler.clone());
    let mut writer = Writer { sink, queue, overflow, lost: 0 };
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
    sink: Sink,
    queue: Arc<Queue>,
    overflow: Overflow,
    /// Events dropped that no gap record mentions yet.
    lost: u64,
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.queue.close();
    }
}

impl Writer {
    async fn write(&mut self, round: Round) -> Result<(), AuditError> {
        if round == Round::Last {
            self.queue.close();
        }
        let (began, mut outcome) = (Instant::now(), Ok(()));
        let mut due = self.queue.release_merged((round == Round::Tick).then_some(began));
        while due > 0 {
            let spool_first = self.sink.is_behind() || began.elapsed() > TIMEOUT;
            let (records, bytes) =
                self.queue.take(if spool_first { SPOOL_PIECE_BYTES } else { self.sink.appender.budget() });
            if records.is_empty() {
                break;
            }
            due = due.saturating_sub(bytes);
            let events = events_in(&records);
            // After one failure the rest would only wait in vain.
            if outcome.is_ok() {
                outcome = self.deliver(records, Priority::Normal, spool_first).await;
            }
            if outcome.is_err() {
                self.queue.count_lost(events);
            }
        }
        if round != Round::Tick {
            self.overflow.flush().await;
        }

        // One gap record counts all losses in a row. Only at shutdown may it use the room kept for signed writes.
        self.lost = self.lost.saturating_add(self.queue.take_lost());
        if self.lost > 0 && (outcome.is_ok() || round == Round::Last) {
            let detail = Some("the audit queue or spool had no room for these events".into());
            let gap = AuditRecord { count: self.lost, detail, ..AuditRecord::new(AuditKind::Gap) };
            let priority = if round == Round::Last { Priority::High } else { Priority::Normal };
            self.deliver(vec![vec![gap]], priority, self.sink.is_behind()).await?;
            self.lost = 0;
        }
        if round == Round::Last && self.lost == 0 { Ok(()) } else { outcome }
    }

    async fn deliver(
        &self,
        records: Vec<Vec<AuditRecord>>,
        priority: Priority,
        spool_first: bool,
    ) -> Result<(), AuditError> {
        self.sink.deliver(&into_batches(records)?, priority, TIMEOUT, spool_first).await
    }
}
