//! An administrator's questions about whole policies, and about the sessions that are under them.

mod groups;
mod holders;
mod losses;
mod plan;
mod roster;

use std::sync::Arc;

use tagward_api::{Code, Problem};
use tagward_core::{Document, Generation, Name, Policy, Quoted};
use tokio::sync::Semaphore;

use crate::{
    problems,
    service::{Service, off_thread},
};

/// A review holds whole policies and a core. Two let a small one pass a large one, and leave the rest to decisions.
static REVIEWS: Semaphore = Semaphore::const_new(2);

/// Runs long work in its turn. The turn lasts as long as the work, even if the caller hangs up.
async fn in_turn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    let turn = REVIEWS.acquire().await.map_err(problems::internal)?;
    off_thread(move || (work(), turn).0).await
}

impl Service {
    fn in_force(&self, cluster: &Name) -> Option<Arc<Generation>> {
        self.policies.cache.view().cluster(cluster).map(|held| Arc::clone(held.current()))
    }

    async fn stored_document(&self, cluster: &Name, number: u64) -> Result<Document, Problem> {
        Ok(self.query("load", self.store.load(cluster, number)).await.map_err(problems::store)?.document)
    }

    /// That generation from the store, or else the one that this replica enforces.
    pub(crate) async fn reviewed(&self, cluster: &Name, number: Option<u64>) -> Result<Arc<Generation>, Problem> {
        let Some(number) = number else {
            // So that a generation which another replica has just acknowledged is not missed.
            self.link.catch_up(self.settings.database.timeout).await;
            let none =
                || Problem::new(Code::NotFound, format!("the cluster {} has no policy", Quoted(cluster.as_str())));
            return self.in_force(cluster).ok_or_else(none);
        };
        let document = self.stored_document(cluster, number).await?;
        let invalid = |faults| Problem::new(Code::InvalidPolicy, format!("generation {number} is invalid: {faults}"));
        let policy = in_turn(move || Policy::compile(&document)).await?.map_err(invalid)?;
        Ok(Arc::new(Generation { number, policy }))
    }
}
