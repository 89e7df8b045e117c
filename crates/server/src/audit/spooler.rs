//! Calls the spool from async code, and counts and logs its failures.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use tagward_store::AuditBatch;

use super::{
    error::AuditError,
    metrics::Metrics,
    spool::{Priority, Spool},
};

pub(super) struct Spooler {
    spool: Spool,
    metrics: Metrics,
    /// So that a failure is logged once, not for each batch.
    failing: AtomicBool,
}

impl Spooler {
    pub(super) fn new(spool: Spool, metrics: Metrics) -> Self {
        Self { spool, metrics, failing: false.into() }
    }

    /// Whether this process has spooled something that is not replayed yet.
    pub(super) fn is_pending(&self) -> bool {
        self.spool.is_pending()
    }

    pub(super) fn append_blocking(&self, batches: &[AuditBatch], priority: Priority) -> Result<(), AuditError> {
        self.report(self.spool.append(batches, priority))?;
        self.failing.store(false, Ordering::Relaxed);
        Ok(())
    }

    pub(super) async fn append(self: &Arc<Self>, batches: &[AuditBatch], priority: Priority) -> Result<(), AuditError> {
        let (this, batches) = (self.clone(), batches.to_vec());
        blocking(move || this.append_blocking(&batches, priority)).await
    }

    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Spool) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T, AuditError> {
        let this = self.clone();
        blocking(move || this.report(work(&this.spool).map_err(AuditError::from))).await
    }

    fn report<T>(&self, outcome: Result<T, AuditError>) -> Result<T, AuditError> {
        outcome.inspect_err(|error| {
            match error {
                AuditError::DiskFull => self.metrics.disk_full.inc(),
                AuditError::SpoolFull(_) => self.metrics.spool_full.inc(),
                _ => self.metrics.spool_errors.inc(),
            };
            if !self.failing.swap(true, Ordering::Relaxed) {
                tracing::error!(%error, "without the database, audit records are dropped and signed writes refused");
            }
        })
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, AuditError> + Send + 'static,
) -> Result<T, AuditError> {
    tokio::task::spawn_blocking(work).await.unwrap_or(Err(AuditError::Stopped))
}
