//! Checks that nodes are still where the scan found them. A server may move ids without a word.
//!
//! A node's own route is confirmed by listing each of its ancestors again, which confirms all its siblings with it.
//! A node that fails is marked as moved, and is refused with all below it until a new scan replaces the map.

use std::{
    collections::{HashMap, HashSet},
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use indexmap::IndexSet;
use opcua::types::{
    BrowseDescription, BrowseDirection, BrowsePath, BrowsePathResult, NodeClass, NodeId, ReferenceTypeId, RelativePath,
    RelativePathElement, ViewDescription,
};

use super::{
    graph::Index,
    scan::{self, Listing},
    snapshot::Space,
};
use crate::{
    upstream::{Failure, Service},
    wire::{Encoder, Result},
};

/// Clients can name any number of ids that do not exist, so only so many are looked for in each `PROBE_INTERVAL`.
const PROBED_IDS: usize = 20;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How many new folders above a new node are followed.
const PROBED_LEVELS: usize = 8;

fn upwards(id: &NodeId) -> BrowseDescription {
    scan::describe(id, BrowseDirection::Inverse, ReferenceTypeId::HierarchicalReferences)
}

impl Space {
    /// Whether the node, or one on its own route, is known to be no longer where the map has it.
    pub(crate) fn has_moved(&self, node: Index) -> bool {
        self.rechecks.outdated_since.get().is_some()
            && self.tree.lineage(node).any(|it| self.rechecks.moved[it].load(Relaxed))
    }

    /// Whether a check has found any difference, so that a new scan is on its way.
    pub(crate) fn is_outdated(&self) -> bool {
        self.rechecks.outdated_since.get().is_some()
    }

    pub(crate) fn id_has_moved(&self, id: &NodeId) -> bool {
        self.is_outdated() && self.graph.find(id).is_some_and(|node| self.has_moved(node))
    }

    /// The ids of the standard's own open nodes are fixed.
    fn can_move(&self, node: Index) -> bool {
        !self.tree.is_open(node) || self.graph.id(node).namespace != 0
    }

    /// The ancestors of these nodes that have not been listed since `since`.
    fn unconfirmed(&self, nodes: &[Index], since: Instant) -> Vec<Index> {
        let (since, mut seen, mut stale) = (self.rechecks.micros(since), HashSet::new(), Vec::new());
        let mut last_parent = None;
        for parent in nodes.iter().filter(|node| self.can_move(**node)).filter_map(|node| self.tree.parent(*node)) {
            if last_parent.replace(parent) != Some(parent) {
                let above = self.tree.lineage(parent).take_while(|node| seen.insert(*node));
                stale.extend(above.filter(|node| self.rechecks.listed[*node].load(Relaxed) < since));
            }
        }
        stale
    }

    /// Makes sure that the routes of these nodes have been checked since `since`.
    pub(super) async fn confirm(&self, nodes: &[Index], since: Instant) -> Result<()> {
        if !self.unconfirmed(nodes, since).is_empty() {
            let _turn = self.rechecks.turn.lock().await;
            self.list_again(&self.unconfirmed(nodes, since)).await?;
        }
        Ok(())
    }

    /// Checks now that each node on these nodes' own routes is still below its parent, and has gained no other, and
    /// that no variable among them has gained a member.
    pub(super) async fn confirm_now(&self, nodes: &[Index]) -> Result<()> {
        let mut seen = HashSet::new();
        let children = nodes.iter().flat_map(|node| self.tree.lineage(*node)).filter(|node| seen.insert(*node));
        let steps: Vec<(Index, Index)> = children.filter_map(|child| Some((self.tree.parent(child)?, child))).collect();
        let checks =
            tokio::join!(self.confirm_steps(&steps), self.find_new_parents(&steps), self.confirm_members(nodes));
        checks.0.and(checks.1).and(checks.2)
    }

    /// Changing a structure changes its members, so it is decided on their paths too.
    async fn confirm_members(&self, nodes: &[Index]) -> Result<()> {
        let is_variable = |node: &Index| self.graph[*node].class == NodeClass::Variable;
        let mut variables: IndexSet<Index> = nodes.iter().copied().filter(is_variable).collect();
        let mut next = 0;
        while let Some(&variable) = variables.get_index(next) {
            variables.extend(self.graph.members(variable));
            next += 1;
        }
        self.list_again(&Vec::from_iter(variables)).await.map(drop)
    }

    /// Looking up each child by its name is cheaper than listing large folders.
    async fn confirm_steps(&self, steps: &[(Index, Index)]) -> Result<()> {
        let path = |(parent, child): &(Index, Index)| {
            let step = RelativePathElement {
                reference_type_id: ReferenceTypeId::HierarchicalReferences.into(),
                is_inverse: false,
                include_subtypes: true,
                target_name: self.graph[*child].browse_name(),
            };
            BrowsePath {
                starting_node: self.graph.id(*parent).clone(),
                relative_path: RelativePath { elements: Some(vec![step]) },
            }
        };
        let paths: Vec<BrowsePath> = steps.iter().map(path).collect();
        let results: Vec<Result<BrowsePathResult, Failure>> =
            self.link.operations(Service::TRANSLATE, Encoder::new(), &paths).await;

        let mut doubtful = Vec::new();
        for (&(parent, child), result) in steps.iter().zip(results) {
            let mut targets = result.into_iter().flat_map(|result| result.targets).flatten();
            if !targets.any(|target| self.graph.local(&target.target_id).as_ref() == Some(self.graph.id(child))) {
                doubtful.push(parent);
            }
        }
        self.list_again(&doubtful).await.map(drop)
    }

    /// Looks for ids that the map lacks. Returns whether one is a new child of a known node.
    pub(super) async fn probe(&self, unknown: &[&NodeId]) -> Result<bool> {
        {
            let mut last = self.rechecks.last_probe.lock();
            if last.is_some_and(|last| last.elapsed() < PROBE_INTERVAL) {
                return Ok(false);
            }
            *last = Some(Instant::now());
        }
        self.is_newly_linked(unknown.iter().map(|id| (*id).clone()).collect()).await
    }

    /// A new parent is a new route, on which the policy may have a deny.
    async fn find_new_parents(&self, steps: &[(Index, Index)]) -> Result<()> {
        let upwards: Vec<_> = steps.iter().map(|(_, child)| upwards(self.graph.id(*child))).collect();
        for (&(parent, child), references) in
            steps.iter().zip(self.link.browse(&ViewDescription::default(), &upwards).await)
        {
            let has_child =
                |other: Index| other == parent || self.graph[other].children.iter().any(|edge| edge.to == child);
            let parents = references.iter().flatten().filter_map(|reference| self.graph.local(&reference.node_id));
            if self.is_newly_linked(parents.filter(|id| !self.graph.find(id).is_some_and(has_child)).collect()).await? {
                self.mark_moved(child);
            }
        }
        Ok(())
    }

    /// Goes up from these ids to the nearest nodes of the map. Returns whether the children of those have changed.
    async fn is_newly_linked(&self, mut ids: Vec<NodeId>) -> Result<bool> {
        let mut known = Vec::new();
        for _ in 0..PROBED_LEVELS {
            known.extend(ids.iter().filter_map(|id| self.graph.find(id)));
            let unknown = ids.iter().filter(|id| self.graph.find(id).is_none()).take(PROBED_IDS);
            let references =
                self.link.browse(&ViewDescription::default(), &unknown.map(upwards).collect::<Vec<_>>()).await;
            ids = references.iter().flatten().flatten().filter_map(|it| self.graph.local(&it.node_id)).collect();
        }
        self.list_again(&known).await
    }

    /// Lists these nodes, and compares their children with the map. Returns whether any differ.
    pub(super) async fn list_again(&self, parents: &[Index]) -> Result<bool> {
        let mut parents = parents.to_vec();
        parents.sort_unstable();
        parents.dedup();
        let (now, mut differs) = (self.rechecks.micros(Instant::now()), false);
        for (&parent, listing) in parents.iter().zip(scan::list(&self.link, &self.graph, &parents).await) {
            let listing = listing?;
            if listing.hash() != self.graph[parent].listing {
                self.mark_differences(parent, &listing);
                // The value of a variable holds those of its members, so what binds it has changed with them.
                let holders = self.tree.lineage(parent).take_while(|it| self.graph[*it].class == NodeClass::Variable);
                holders.for_each(|variable| self.mark_moved(variable));
                self.rechecks.outdated_since.get_or_init(Instant::now);
                differs = true;
            }
            self.rechecks.listed[parent].fetch_max(now, Relaxed);
        }
        Ok(differs)
    }

    /// Marks each node that is no longer this child of `parent`, or has newly become one, or has gained a namesake.
    fn mark_differences(&self, parent: Index, listing: &Listing) {
        let mut before: HashMap<_, bool> =
            self.graph[parent].children.iter().map(|it| ((it.to, it.kind), false)).collect();
        let mut new_names = HashSet::new();
        for child in &listing.children {
            let known = self.graph.find(&child.id);
            let same = known
                .filter(|it| (&self.graph[*it].name, self.graph[*it].class) == (&child.node.name, child.node.class));
            match same.and_then(|node| before.get_mut(&(node, child.kind))) {
                Some(found) => *found = true,
                None => {
                    new_names.insert(&child.node.name);
                    known.into_iter().for_each(|node| self.mark_moved(node));
                }
            }
        }
        let gone =
            before.into_iter().filter(|((node, _), found)| !found || new_names.contains(&self.graph[*node].name));
        gone.for_each(|((node, _), _)| self.mark_moved(node));
    }

    fn mark_moved(&self, node: Index) {
        self.rechecks.moved[node].store(self.can_move(node), Relaxed);
    }
}
