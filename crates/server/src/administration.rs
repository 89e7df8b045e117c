//! What the admin routes and the console both do with a cluster's history and with the audit trail.

use std::{sync::Arc, time::Duration};

use tagward_api::{Installed, Problem};
use tagward_core::{Document, Name};
use tagward_store::{AuditFilter, AuditPage, AuditRecord, GenerationSummary, Install};

use crate::{problems, service::Service};

const MAX_MESSAGE_BYTES: usize = 4096;

/// The terms on which `author` publishes a generation. `what` names the act in the audit trail.
pub(crate) fn terms(
    author: &str,
    what: &'static str,
    message: Option<String>,
    if_match: Option<u64>,
) -> Result<Install, Problem> {
    if message.as_ref().is_some_and(|text| text.len() > MAX_MESSAGE_BYTES || text.contains(char::is_control)) {
        let rule = format!("it must be one line of at most {MAX_MESSAGE_BYTES} bytes");
        return Err(problems::malformed("message", rule));
    }
    let audit = AuditRecord { detail: message.clone(), ..AuditRecord::admin(author, what, "") };
    Ok(Install { author: author.to_owned(), message, if_match, audit: Some(audit) })
}

impl Service {
    /// A cluster's generations, the newest first.
    pub(crate) async fn history(&self, cluster: &Name) -> Result<Vec<GenerationSummary>, Problem> {
        let _place = self.place_to_wait()?;
        self.query("history", self.store.history(cluster)).await.map_err(problems::store)
    }

    pub(crate) async fn document(&self, cluster: &Name, number: u64) -> Result<Document, Problem> {
        let _place = self.place_to_wait()?;
        Ok(self.query("load", self.store.load(cluster, number)).await.map_err(problems::store)?.document)
    }

    /// Publishes the content of generation `to` under a new number.
    pub(crate) async fn roll_back(
        self: &Arc<Self>,
        author: &str,
        cluster: &Name,
        to: u64,
        message: Option<String>,
        if_match: Option<u64>,
    ) -> Result<Installed, Problem> {
        let why = message.map(|message| format!(": {message}")).unwrap_or_default();
        let terms = terms(author, "rollback", Some(format!("rollback to generation {to}{why}")), if_match)?;
        let document = self.document(cluster, to).await?;
        let _place = self.place_to_wait()?;
        self.install(document.into(), terms).await
    }

    pub(crate) async fn search_audit(&self, filter: &AuditFilter, limit: usize) -> Result<AuditPage, Problem> {
        let _place = self.place_to_wait()?;
        // What this replica has just recorded should be found; but a slow writer must not hold the search up.
        let _ = tokio::time::timeout(Duration::from_secs(1), self.auditor.flush()).await;
        self.query("query_audit", self.store.query_audit(filter, limit)).await.map_err(problems::store)
    }
}
