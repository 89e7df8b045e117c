//! A cache of each cluster's node tree, built when a page first needs it.

use std::{
    collections::HashMap,
    ops::Deref,
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use tagward_core::{Generation, Name, Policy, Tree};

use crate::concurrency::lock;

/// An index keeps its generation in memory, so it is dropped after this time. It is rebuilt when needed.
const INDEX_LIFETIME: Duration = Duration::from_secs(600);

/// The tree of one generation.
pub(crate) type Plant = Tree<GenerationPolicy>;

pub(crate) struct GenerationPolicy(pub(super) Arc<Generation>);

impl Deref for GenerationPolicy {
    type Target = Policy;

    fn deref(&self) -> &Policy {
        &self.0.policy
    }
}

/// One generation's index. The first request builds it, and the others wait.
pub(crate) struct Index {
    generation: Arc<Generation>,
    tree: OnceLock<Plant>,
}

impl Index {
    /// This can be slow, so call it on a blocking thread.
    pub(crate) fn tree(&self) -> &Plant {
        self.tree.get_or_init(|| Tree::new(GenerationPolicy(Arc::clone(&self.generation))))
    }
}

#[derive(Default)]
pub(crate) struct Trees(Mutex<HashMap<Name, Arc<Index>>>);

impl Trees {
    pub(super) fn index(self: &Arc<Self>, generation: Arc<Generation>) -> Arc<Index> {
        let (mut trees, cluster) = (lock(&self.0), generation.policy.cluster().clone());
        if let Some(index) = trees.get(&cluster).filter(|index| Arc::ptr_eq(&index.generation, &generation)) {
            return Arc::clone(index);
        }
        let index = Arc::new(Index { generation, tree: OnceLock::new() });
        trees.insert(cluster, Arc::clone(&index));
        let (trees, kept) = (Arc::clone(self), Arc::downgrade(&index));
        tokio::spawn(async move {
            tokio::time::sleep(INDEX_LIFETIME).await;
            lock(&trees.0).retain(|_, index| Arc::as_ptr(index) != kept.as_ptr());
        });
        index
    }
}
