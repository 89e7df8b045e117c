//! Adds batches to this replica's chain, one transaction at a time, and keeps a copy in case the database loses them.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use tagward_store::{Appended, AuditBatch, Error, Store};
use tokio::sync::OwnedMutexGuard;

use super::{kept::Kept, metrics::Metrics, pace::Pace, records::batch_weight, recovery::Recovery, spool::Priority};
use crate::concurrency::lock;

pub(super) struct Appender {
    store: Store,
    chain: String,
    kept: Arc<Kept>,
    recovery: Recovery,
    metrics: Metrics,
    /// The database would make appends to one chain wait anyway, each with a connection of the pool.
    turn: Arc<tokio::sync::Mutex<()>>,
    pace: Mutex<Pace>,
    /// So that an outage is logged once, not for each batch.
    failing: AtomicBool,
}

/// The right to append. Turns are given in the order in which they were asked for.
pub(super) struct Turn {
    appender: Arc<Appender>,
    _held: OwnedMutexGuard<()>,
}

impl Appender {
    pub(super) fn new(store: Store, chain: String, kept: Arc<Kept>, recovery: Recovery, metrics: Metrics) -> Self {
        let (turn, pace, failing) = Default::default();
        Self { store, chain, kept, recovery, metrics, turn, pace, failing }
    }

    /// How many bytes of records an append should have.
    pub(super) fn budget(&self) -> usize {
        lock(&self.pace).budget()
    }

    pub(super) async fn turn(self: &Arc<Self>) -> Turn {
        Turn { appender: self.clone(), _held: self.turn.clone().lock_owned().await }
    }

    pub(super) fn report_failure(&self, error: &Error) {
        match error {
            Error::DiskFull(_) => self.metrics.disk_full.inc(),
            _ => self.metrics.database_errors.inc(),
        };
        if !self.failing.swap(true, Ordering::Relaxed) {
            tracing::warn!(%error, "audit records go to the spool");
        }
    }

    /// If the database has lost the end of the chain, that is dealt with first: a new end would hide the loss.
    async fn append_after_own_head(&self, batches: &[AuditBatch]) -> Result<Appended, Error> {
        loop {
            let (after, began) = (self.kept.heads.last_own(), Instant::now());
            let Some(appended) = self.store.append_audit(&self.chain, batches, after.as_ref()).await? else {
                self.recovery.recover().await?;
                continue;
            };
            if appended.added == batches.iter().map(|batch| batch.records.len() as u64).sum::<u64>() {
                let (bytes, overhead) = (batches.iter().map(batch_weight).sum(), began.elapsed() - appended.sending);
                lock(&self.pace).succeeded(bytes, appended.sending, overhead);
            }
            return Ok(appended);
        }
    }
}

impl Turn {
    /// A failure has been counted and logged.
    pub(super) async fn append(self, batches: &[AuditBatch], priority: Priority) -> Result<(), Error> {
        let this = self.appender.clone();
        let Appended { added, head, .. } = this.append_after_own_head(batches).await.inspect_err(|error| {
            lock(&this.pace).failed();
            this.report_failure(error);
        })?;
        let (kept, batches) = (this.kept.clone(), batches.to_vec());
        // The turn lasts until the new head is known, even if this future is dropped.
        let _ = tokio::task::spawn_blocking(move || (kept.add(&batches, priority, head), self).0).await;
        this.metrics.written.inc_by(added);
        if this.failing.swap(false, Ordering::Relaxed) {
            tracing::info!("audit records reach the database again");
        }
        Ok(())
    }
}
