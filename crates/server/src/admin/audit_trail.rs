//! Searches and verifies the audit trail.

use std::{sync::Arc, time::Duration};

use tagward_store::{AuditFilter, AuditPage, ChainHead, Verification};

use crate::{audit::Auditor, concurrency::WaitLimit, database::Database, error::Result, resources::Resources};

pub(crate) struct AuditTrail {
    auditor: Auditor,
    database: Arc<Database>,
    waiting: Arc<WaitLimit>,
}

impl AuditTrail {
    pub(crate) fn new(from: &Resources) -> Self {
        let Resources { auditor, database, waiting, .. } = from.clone();
        Self { auditor, database, waiting }
    }

    pub(crate) async fn search(&self, filter: &AuditFilter, limit: usize) -> Result<AuditPage> {
        let _permit = self.waiting.acquire_permit()?;
        // What this replica has just recorded should be found, but a slow writer must not block the search.
        let _ = tokio::time::timeout(Duration::from_secs(1), self.auditor.flush()).await;
        Ok(self.database.query("query_audit", |store| store.query_audit(filter, limit)).await?)
    }

    /// `heads` are those that an earlier verification gave. They must still be part of their chains.
    pub(crate) async fn verify(&self, heads: &[ChainHead]) -> Result<Verification> {
        self.database.query_for_request("verify_audit", |store| store.verify_audit(heads)).await
    }
}
