//! Puts a batch into the database or else the spool, and moves the spool into the database when that is back.

use std::{
    slice,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tagward_store::{AuditBatch, AuditRecord, Error, Store};

use super::{
    error::AuditError,
    metrics::{Metrics, Share},
    spool::Spool,
};

pub(super) const BATCH_RECORDS: usize = 5000;
const MEASURE_PAUSE: Duration = Duration::from_secs(1);
const REPLAY_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Sink {
    store: Store,
    chain: String,
    spool: Arc<Spool>,
    pub(super) metrics: Metrics,
    /// So that an outage is logged once, not for each batch.
    database_failing: AtomicBool,
    spool_failing: AtomicBool,
}

impl Sink {
    pub(super) fn new(store: Store, chain: String, spool: Arc<Spool>, metrics: Metrics) -> Self {
        Self { store, chain, spool, metrics, database_failing: false.into(), spool_failing: false.into() }
    }

    /// A batch that the database took without answering is spooled too; its id keeps it from being added twice.
    pub(super) async fn deliver(
        &self,
        records: Vec<AuditRecord>,
        timeout: Duration,
        durable: bool,
    ) -> Result<(), AuditError> {
        let batch = AuditBatch::new(records).map_err(|error| AuditError::Spool(error.to_string()))?;
        let direct = || async {
            let appended = tokio::time::timeout(timeout, self.append(slice::from_ref(&batch)));
            self.report(appended.await.unwrap_or_else(|_| Err(Error::Unavailable(format!("no answer in {timeout:?}")))))
        };
        // While the spool holds records, new ones go there too. That keeps their order, and avoids a wait in an outage.
        let behind = self.spool.is_pending();
        if !behind && direct().await {
            return Ok(());
        }
        let copy = batch.clone();
        match self.with_spool(move |spool| spool.append(&copy, durable)).await {
            Ok(()) => self.spool_failing.store(false, Ordering::Relaxed),
            Err(_) if behind && direct().await => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn append(&self, batches: &[AuditBatch]) -> Result<u64, Error> {
        let appended = self.store.append_audit(&self.chain, batches, None).await?;
        Ok(appended.map_or(0, |appended| appended.added))
    }

    /// Counts and logs the outcome of a call on the database, and returns whether it succeeded.
    fn report(&self, appended: Result<u64, Error>) -> bool {
        let was_failing = self.database_failing.swap(appended.is_err(), Ordering::Relaxed);
        match &appended {
            Ok(added) => _ = self.metrics.written.inc_by(*added),
            Err(Error::DiskFull(_)) => _ = self.metrics.disk_full.inc(),
            Err(_) => _ = self.metrics.database_errors.inc(),
        }
        match &appended {
            Ok(_) if was_failing => tracing::info!("audit records reach the database again"),
            Err(error) if !was_failing => tracing::warn!(%error, "audit records go to the spool"),
            _ => {}
        }
        appended.is_ok()
    }

    async fn with_spool<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Spool) -> Result<T, AuditError> + Send + 'static,
    ) -> Result<T, AuditError> {
        let spool = self.spool.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&spool)).await.unwrap_or(Err(AuditError::Stopped));
        outcome.inspect_err(|error| {
            match error {
                AuditError::DiskFull => self.metrics.disk_full.inc(),
                AuditError::SpoolFull(_) => self.metrics.spool_full.inc(),
                _ => self.metrics.spool_errors.inc(),
            };
            if !self.spool_failing.swap(true, Ordering::Relaxed) {
                tracing::error!(%error, "without the database, audit records are dropped and signed writes refused");
            }
        })
    }

    /// This is a task of its own, since the replay may be waiting for a database that does not answer.
    pub(super) async fn measure_for_ever(self: Arc<Self>) {
        let mut backlog = Share::of(&self.metrics.backlog);
        loop {
            let (bytes, records) = self.with_spool(|spool| Ok(spool.size()?)).await.unwrap_or_default();
            self.metrics.spool_bytes.set(bytes as i64);
            backlog.set(records);
            tokio::time::sleep(MEASURE_PAUSE).await;
        }
    }

    pub(super) async fn replay_for_ever(self: Arc<Self>) {
        loop {
            if !self.replay_file().await.unwrap_or(false) {
                tokio::time::sleep(REPLAY_PAUSE).await;
            }
        }
    }

    /// Says whether there was a file, and the database now has all of it.
    async fn replay_file(&self) -> Result<bool, AuditError> {
        // Asking first saves reading a file over and over during an outage.
        let failing = self.database_failing.load(Ordering::Relaxed) && self.spool.is_pending();
        if failing && let Err(error) = self.store.check_schema().await {
            return Ok(self.report(Err(error)));
        }
        let Some(claimed) = self.with_spool(|spool| Ok(spool.claim()?)).await? else { return Ok(false) };
        let mut rest = claimed.contents.batches.as_slice();
        while !rest.is_empty() {
            let mut records = 0;
            let fitting = rest.iter().take_while(|batch| {
                records += batch.records.len();
                records <= BATCH_RECORDS
            });
            let (batches, later) = rest.split_at(fitting.count().max(1));
            if !self.report(self.append(batches).await) {
                return Ok(false);
            }
            rest = later;
        }
        let lost = claimed.contents.lost;
        self.with_spool(move |_| Ok(claimed.remove()?)).await?;
        if lost > 0 {
            self.metrics.dropped.inc_by(lost);
            tracing::error!(lost, "part of the audit spool was damaged; a gap record marks the place");
        }
        Ok(true)
    }
}
