//! Installs a document: validates it, publishes it as a generation, and enforces that on this replica.

use std::sync::Arc;

use tagward_api::Installed;
use tagward_core::Name;
use tagward_store::{AuditRecord, Install, Published};

use super::{allows::AllowChecker, denies::DenyChecker, source::Source};
use crate::{
    clock,
    concurrency::WaitLimit,
    database::Database,
    error::{Error, ReplicaError, Result},
    policies::PolicyRegistry,
    replication::SnapshotKeeper,
    resources::Resources,
    settings::Settings,
};

const MAX_MESSAGE_BYTES: usize = 4096;

/// Validates the message, and prepares the audit record, in which `action` is the operation.
pub(crate) fn install_options(
    author: &str,
    action: &'static str,
    message: Option<String>,
    if_match: Option<u64>,
) -> Result<Install> {
    if message.as_ref().is_some_and(|text| text.len() > MAX_MESSAGE_BYTES || text.contains(char::is_control)) {
        return Err(Error::malformed("message", format!("it must be one line of at most {MAX_MESSAGE_BYTES} bytes")));
    }
    let audit = AuditRecord { detail: message.clone(), ..AuditRecord::admin(author, action, "") };
    Ok(Install { author: author.to_owned(), message, if_match, audit: Some(audit) })
}

pub(crate) struct Installer {
    policies: Arc<PolicyRegistry>,
    denies: Arc<DenyChecker>,
    allows: AllowChecker,
    snapshots: Arc<SnapshotKeeper>,
    database: Arc<Database>,
    waiting: Arc<WaitLimit>,
    settings: Arc<Settings>,
}

impl Installer {
    pub(crate) fn new(
        from: &Resources,
        policies: Arc<PolicyRegistry>,
        denies: Arc<DenyChecker>,
        snapshots: Arc<SnapshotKeeper>,
    ) -> Self {
        let Resources { database, waiting, settings, .. } = from.clone();
        Self { policies, denies, allows: AllowChecker::new(from), snapshots, database, waiting, settings }
    }

    /// Returns once this replica enforces the document, or a later generation.
    pub(crate) async fn install(&self, source: Source, options: Install) -> Result<Installed> {
        let _permit = self.waiting.acquire_permit()?;
        // In turn, so that the memory of the search is free again before the policy is compiled.
        let near_misses = source.near_misses().await?;
        let compiled = source.compile().await?;
        let denies = self.denies.check(&source.document, &compiled.policy).await;
        if !denies.faults.is_empty() {
            return Err(source.invalid(denies.faults).await);
        }
        let unknown = self.allows.for_install(&source.document, &compiled.policy, denies).await?;
        let warnings = source.locate([unknown, near_misses].concat()).await?;
        let (cluster, digest, began) = (source.document.cluster.clone(), compiled.policy.digest(), clock::now());
        let published = self.database.query("publish", |store| store.publish(source.document, options)).await?;
        let (Published { number, created, .. }, stored) = (published, clock::now());
        if !self.policies.enforce_published(published, compiled, began) {
            // Either a later install overtook this one or the database was restored. A poll shows which.
            self.database.request_poll();
            let confirmed = |_: &_| self.policies.confirmed(&cluster) >= Some(stored);
            if !self.database.wait_for(self.settings.database.timeout * 10, confirmed).await {
                let detail = format!("generation {number} is published, but this replica does not enforce it yet");
                return Err(ReplicaError::NeedsDatabase(detail).into());
            }
        }
        // A restart during an outage must not bring back access that this generation took away.
        self.snapshots.save().await;
        Ok(Installed { generation: number, digest, changed: created, warnings })
    }

    /// Publishes the content of generation `to` under a new number.
    pub(crate) async fn roll_back(
        &self,
        author: &str,
        cluster: &Name,
        to: u64,
        message: Option<String>,
        if_match: Option<u64>,
    ) -> Result<Installed> {
        let why = message.map(|message| format!(": {message}")).unwrap_or_default();
        let options = install_options(author, "rollback", Some(format!("rollback to generation {to}{why}")), if_match)?;
        let stored = self.database.query_for_request("load", |store| store.load(cluster, to)).await?;
        self.install(stored.document.into(), options).await
    }
}
