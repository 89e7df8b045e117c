//! Reads a cluster's generations, for its history and for reviews.

use std::sync::Arc;

use tagward_core::{Document, Generation, Name, Policy};
use tagward_store::GenerationSummary;

use crate::{
    concurrency::Workers,
    database::Database,
    error::{PolicyError, Result},
    policies::PolicyRegistry,
    resources::Resources,
};

/// A review holds whole policies and a core. Two are allowed at once, so that a large one does not block a small one.
const REVIEWS_AT_ONCE: usize = 2;

pub(crate) struct Generations {
    workers: Workers,
    policies: Arc<PolicyRegistry>,
    database: Arc<Database>,
}

impl Generations {
    pub(crate) fn new(from: &Resources, policies: Arc<PolicyRegistry>) -> Self {
        Self { workers: Workers::new(REVIEWS_AT_ONCE), policies, database: from.database.clone() }
    }

    /// The workers on which all reviews run.
    pub(super) fn workers(&self) -> &Workers {
        &self.workers
    }

    /// A cluster's generations, the newest first.
    pub(crate) async fn history(&self, cluster: &Name) -> Result<Vec<GenerationSummary>> {
        self.database.query_for_request("history", |store| store.history(cluster)).await
    }

    pub(crate) async fn document(&self, cluster: &Name, number: u64) -> Result<Document> {
        Ok(self.database.query_for_request("load", |store| store.load(cluster, number)).await?.document)
    }

    /// That generation from the store, or without a number the one in force. The caller holds a permit to wait.
    pub(crate) async fn compiled(&self, cluster: &Name, number: Option<u64>) -> Result<Arc<Generation>> {
        let Some(number) = number else {
            self.database.catch_up().await;
            return Ok(self.policies.current(cluster).ok_or_else(|| PolicyError::Missing(cluster.clone()))?);
        };
        let document = self.database.query("load", |store| store.load(cluster, number)).await?.document;
        let policy = self.workers.run(move || Policy::compile(&document)).await?;
        let policy = policy.map_err(|faults| PolicyError::InvalidGeneration { number, faults: faults.to_string() })?;
        Ok(Arc::new(Generation { number, policy }))
    }
}
