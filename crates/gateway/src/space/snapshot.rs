//! The address space as one scan found it, with the link that it is true of.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use opcua::{sync::Mutex, types::NodeId};
use tagward_core::{Digest, Policy};

use super::{
    graph::{Graph, Index, PerNode},
    paths::Layout,
    placement::Placement,
    tree::Tree,
};
use crate::upstream::Link;

/// The most conditions outside the address space whose source is remembered.
const CONDITIONS: usize = 100_000;

/// What is decided on a `Space` is sent on its link and no other, so no decision outlives a restart of the upstream.
pub(crate) struct Space {
    /// Differs between any two spaces.
    pub(crate) serial: u64,
    pub(crate) link: Arc<Link>,
    pub(crate) graph: Graph,
    pub(crate) tree: Tree,
    pub(crate) layout: Layout,
    pub(super) rechecks: Rechecks,
    placement: Mutex<Option<(Digest, Arc<Placement>)>>,
    /// The source of each condition that events have told of, and that is not a node of the address space.
    conditions: Mutex<HashMap<NodeId, NodeId>>,
    /// The names of methods' arguments, by their InputArguments property, as far as they have been read.
    pub(crate) argument_names: Mutex<HashMap<Index, Arc<[String]>>>,
}

impl Space {
    /// `began` is when the scan began.
    pub(super) fn new(link: Arc<Link>, graph: Graph, layout: Layout, began: Instant) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(1);
        Self {
            serial: SERIAL.fetch_add(1, Relaxed),
            tree: Tree::new(&graph),
            rechecks: Rechecks::new(&graph, began),
            link,
            graph,
            layout,
            placement: Mutex::default(),
            conditions: Mutex::default(),
            argument_names: Mutex::default(),
        }
    }

    /// The placement under this policy. It is worked out when the policy has changed, and everyone waits for that.
    pub(crate) fn placement(&self, policy: &Policy) -> Arc<Placement> {
        let mut kept = self.placement.lock();
        kept.take_if(|(digest, _)| *digest != policy.digest());
        let place = || (policy.digest(), Arc::new(Placement::new(&self.graph, &self.tree, &self.layout, policy)));
        Arc::clone(&kept.get_or_insert_with(place).1)
    }

    /// A hash of the ids and names on a node's own route. If it is the same in a later space, so is the node.
    pub(crate) fn route_hash(&self, id: &NodeId) -> u64 {
        let mut hasher = DefaultHasher::new();
        for node in self.graph.find(id).into_iter().flat_map(|node| self.tree.lineage(node)) {
            (self.graph.id(node), &self.graph[node].name).hash(&mut hasher);
        }
        hasher.finish()
    }

    pub(crate) fn remember_condition(&self, condition: &NodeId, source: &NodeId) {
        let mut conditions = self.conditions.lock();
        if conditions.len() < CONDITIONS || conditions.contains_key(condition) {
            conditions.insert(condition.clone(), source.clone());
        }
    }

    pub(crate) fn source_of(&self, condition: &NodeId) -> Option<NodeId> {
        self.conditions.lock().get(condition).cloned()
    }

    /// Takes over the conditions of the space before, on the same link, whose source has not moved.
    pub(super) fn keep_conditions_of(&self, before: &Self) {
        let mut conditions = before.conditions.lock().clone();
        conditions.retain(|_, source| self.route_hash(source) == before.route_hash(source));
        *self.conditions.lock() = conditions;
    }
}

/// What has been checked of a space since its scan.
pub(super) struct Rechecks {
    began: Instant,
    /// When each node was last listed, in microseconds since the scan began.
    pub(super) listed: PerNode<AtomicU64>,
    pub(super) moved: PerNode<AtomicBool>,
    /// When the first difference was seen.
    pub(super) outdated_since: OnceLock<Instant>,
    /// Those who wait for it find their nodes confirmed by the one before.
    pub(super) turn: tokio::sync::Mutex<()>,
    pub(super) last_probe: Mutex<Option<Instant>>,
}

impl Rechecks {
    fn new(graph: &Graph, began: Instant) -> Self {
        let (outdated_since, turn, last_probe) = Default::default();
        Self { began, listed: PerNode::new(graph), moved: PerNode::new(graph), outdated_since, turn, last_probe }
    }

    pub(super) fn micros(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.began).as_micros() as u64
    }
}
