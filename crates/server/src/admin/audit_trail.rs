//! Searches, verifies and watches the audit trail.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tagward_store::{AuditFilter, AuditPage, ChainFault, ChainHead, Verification};

use crate::{
    audit::{Auditor, OpenLoss},
    concurrency::WaitLimit,
    database::Database,
    error::Result,
    resources::Resources,
    settings::Settings,
};

const RECOVERY_PAUSE: Duration = Duration::from_millis(200);

pub(crate) struct AuditTrail {
    auditor: Auditor,
    database: Arc<Database>,
    waiting: Arc<WaitLimit>,
    settings: Arc<Settings>,
}

impl AuditTrail {
    pub(crate) fn new(from: &Resources) -> Self {
        let Resources { auditor, database, waiting, settings, .. } = from.clone();
        Self { auditor, database, waiting, settings }
    }

    pub(crate) async fn search(&self, filter: &AuditFilter, limit: usize) -> Result<AuditPage> {
        let _permit = self.waiting.acquire_permit()?;
        // What this replica has just recorded should be found, but a slow writer must not block the search.
        let _ = tokio::time::timeout(Duration::from_secs(1), self.auditor.flush()).await;
        Ok(self.database.query("query_audit", |store| store.query_audit(filter, limit)).await?)
    }

    /// `heads` are those that an earlier verification gave. They must still be part of their chains.
    pub(crate) async fn verify(&self, heads: &[ChainHead]) -> Result<Verification> {
        let (_permit, began) = (self.waiting.acquire_permit()?, Instant::now());
        // If this fails, `watch` logs the reason. It is no fault of the trail.
        let _ = self.database.store().record_publications().await;
        let mut losses = self.auditor.check_for_losses().await?;
        // Right after a failover or a restore, this replica may be about to add its records again.
        while losses.iter().any(|loss| loss.own) && began.elapsed() < self.settings.database.timeout {
            tokio::time::sleep(RECOVERY_PAUSE).await;
            losses = self.auditor.check_for_losses().await?;
        }
        let mut found = self.database.query("verify_audit", |store| store.verify_audit(heads)).await?;
        found.faults.extend(losses.into_iter().map(|OpenLoss { chain, seq, records, .. }| {
            let problem = format!(
                "the database has lost at least {records} of the records up to record {seq}, and the chain's replica \
                 has not added them again yet"
            );
            ChainFault { chain, seq, problem }
        }));
        Ok(found)
    }

    /// Looks for records that the database has lost, and records the generations that were published with SQL.
    pub(crate) async fn watch(self) {
        let mut was_failing = false;
        loop {
            tokio::time::sleep(self.settings.poll_interval()).await;
            if !self.database.is_online() {
                continue;
            }
            let checked = self.auditor.check_for_losses().await;
            let outcome = self.database.store().record_publications().await.and(checked);
            if let (Err(error), false) = (&outcome, was_failing) {
                tracing::warn!(%error, "cannot look for lost audit records and for generations published with SQL");
            }
            was_failing = outcome.is_err();
        }
    }
}
