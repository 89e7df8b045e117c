//! The index of each cluster's nodes, built once for a generation that someone looks at.

use std::{
    collections::HashMap,
    ops::Deref,
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use tagward_core::{Generation, Name, Policy, Tree};

use crate::concurrency::lock;

/// An index keeps its generation in memory, so it is dropped after this long, and built again if it is still wanted.
const KEPT: Duration = Duration::from_secs(600);

/// The tree of one generation.
pub(crate) type Plant = Tree<Held>;

pub(crate) struct Held(pub(super) Arc<Generation>);

impl Deref for Held {
    type Target = Policy;

    fn deref(&self) -> &Policy {
        &self.0.policy
    }
}

/// One generation's index, which the first to ask builds while the others wait.
pub(crate) struct Index {
    generation: Arc<Generation>,
    tree: OnceLock<Plant>,
}

impl Index {
    /// May take long: call it off the request threads.
    pub(crate) fn tree(&self) -> &Plant {
        self.tree.get_or_init(|| Tree::new(Held(Arc::clone(&self.generation))))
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
            tokio::time::sleep(KEPT).await;
            lock(&trees.0).retain(|_, index| Arc::as_ptr(index) != kept.as_ptr());
        });
        index
    }
}
