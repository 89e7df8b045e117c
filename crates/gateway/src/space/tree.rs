//! Sorts a graph's nodes into governed and open ones, and gives each one parent. The policy plays no part in this.
//!
//! A *governed* node lies below Objects, and has a path in the policy. An *open* node can be read by every session: the
//! types, and the standard nodes that every client needs. A node that is neither is refused.
//!
//! A governed node can have several routes from Objects. Its *own route*, which alone gives it allows, leads through
//! the parent that holds it as a component or property; failing that, one that organizes it; failing that, one that
//! gets its events. Among equals it is the shortest, and then the first by name.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap, VecDeque},
    iter,
};

use opcua::types::{NodeClass, NodeId, ObjectId, VariableId};

use super::graph::{Edge, Graph, Index, Kind, PerNode};

/// What is open below Server, with all below it.
const OPEN_BELOW_SERVER: [u32; 11] = [
    VariableId::Server_ServerArray as u32,
    VariableId::Server_NamespaceArray as u32,
    VariableId::Server_UrisVersion as u32,
    VariableId::Server_ServerStatus as u32,
    VariableId::Server_ServiceLevel as u32,
    VariableId::Server_Auditing as u32,
    VariableId::Server_EstimatedReturnTime as u32,
    VariableId::Server_LocalTime as u32,
    VariableId::Server_ServerRedundancy_RedundancySupport as u32,
    ObjectId::Server_ServerCapabilities as u32,
    ObjectId::Server_Namespaces as u32,
];
/// The standard names of what is not open there after all.
const CLOSED_NAMES: [&str; 4] = ["RoleSet", "NamespaceFile", "DefaultRolePermissions", "DefaultUserRolePermissions"];
/// The rank of a reference that is a route only to a node that has no other. Most servers link every area to Server as
/// a notifier, and a deny at Server is not meant for the whole plant.
const LAST_RESORT: u8 = 3;

#[derive(Debug, Clone, Copy, Default)]
struct Position {
    parent: Option<Index>,
    governed: bool,
    open: bool,
    by_last_resort: bool,
}

pub(crate) struct Tree {
    positions: PerNode<Position>,
    /// The governed nodes from Objects on, each after its parent.
    pub(crate) order: Vec<Index>,
    server: Option<Index>,
    supertypes: HashMap<Index, Index>,
    /// For each method of a type, the governed objects that use it in place of a copy of their own.
    pub(crate) sharers: HashMap<Index, Vec<Index>>,
}

/// Visits all that can be reached from `roots` over the edges that `follows` accepts, breadth first.
/// Returns whether each node was reached, and from where.
fn reach(
    graph: &Graph,
    roots: impl IntoIterator<Item = Index>,
    follows: impl Fn(Edge) -> bool,
) -> PerNode<Option<Option<Index>>> {
    let (mut reached, mut queue) = (PerNode::<Option<Option<Index>>>::new(graph), VecDeque::from_iter(roots));
    queue.iter().for_each(|root| reached[*root] = Some(None));
    while let Some(from) = queue.pop_front() {
        for &edge in &graph[from].children {
            if reached[edge.to].is_none() && follows(edge) {
                reached[edge.to] = Some(Some(from));
                queue.push_back(edge.to);
            }
        }
    }
    reached
}

impl Tree {
    pub(crate) fn new(graph: &Graph) -> Self {
        let server = graph.standard(ObjectId::Server);
        let (supertypes, sharers) = Default::default();
        let mut tree = Self { positions: PerNode::new(graph), order: Vec::new(), server, supertypes, sharers };
        let objects = graph.standard(ObjectId::ObjectsFolder);
        let folders = [ObjectId::RootFolder, ObjectId::TypesFolder, ObjectId::ViewsFolder].map(|id| graph.standard(id));
        let types = || graph.indexes().filter(|node| graph[*node].is_type());

        let members = reach(graph, types(), |edge| matches!(edge.kind, Kind::Component | Kind::Property));
        let of_a_type = |node: Index| graph[node].class == NodeClass::Method && members[node].is_some();
        let governs = |Edge { to, kind }| {
            kind != Kind::Describes && !graph[to].is_type() && !of_a_type(to) && !folders.contains(&Some(to))
        };
        let governed = reach(graph, objects, governs);
        for node in graph.indexes() {
            tree.positions[node].governed = governed[node].is_some();
            for edge in &graph[node].children {
                if edge.kind == Kind::Subtype {
                    tree.supertypes.insert(edge.to, node);
                } else if governed[node].is_some() && of_a_type(edge.to) {
                    tree.sharers.entry(edge.to).or_default().push(node);
                }
            }
        }
        tree.choose_parents(graph, objects, &governed);

        let below_types = graph.standard(ObjectId::TypesFolder).into_iter().chain(types());
        let of_types =
            reach(graph, below_types, |edge| governed[edge.to].is_none() && !folders.contains(&Some(edge.to)));
        let open_roots: Vec<Index> =
            OPEN_BELOW_SERVER.iter().filter_map(|id| graph.find(&NodeId::new(0, *id))).collect();
        // What can also be reached from elsewhere belongs to the plant, and is not open.
        let of_plant = reach(graph, objects, |edge| governs(edge) && !open_roots.contains(&edge.to));
        let of_server = reach(graph, open_roots.iter().copied(), |Edge { to, .. }| {
            let closed = graph[to].name_namespace == 0 && CLOSED_NAMES.contains(&&*graph[to].name);
            of_plant[to].is_none() && !closed && graph[to].class != NodeClass::Method
        });
        for node in graph.indexes() {
            let position = &mut tree.positions[node];
            position.open = of_types[node].is_some() || of_server[node].is_some();
            position.parent = position.parent.or(of_types[node].flatten()).or(tree.supertypes.get(&node).copied());
        }
        let redundancy = graph.standard(ObjectId::Server_ServerRedundancy);
        for node in folders.into_iter().chain([objects, server, redundancy]).flatten() {
            tree.positions[node].open = true;
        }
        tree
    }

    /// Lower is better. `None` for a reference that is no route.
    fn rank(&self, from: Index, edge: Edge) -> Option<u8> {
        let rank = match edge.kind {
            Kind::Component | Kind::Property | Kind::Subtype => 0,
            Kind::Organizes => 1,
            Kind::Event if Some(from) != self.server => 2,
            Kind::Event | Kind::Condition => LAST_RESORT,
            Kind::Describes => return None,
        };
        (self.positions[edge.to].governed && edge.to != from).then_some(rank)
    }

    fn choose_parents(&mut self, graph: &Graph, objects: Option<Index>, reached: &PerNode<Option<Option<Index>>>) {
        let mut best = PerNode::<Option<u8>>::new(graph);
        for from in graph.indexes().filter(|node| self.positions[*node].governed) {
            for &edge in &graph[from].children {
                // A reference back to an ancestor closes a cycle, and does not make its source a parent.
                let leads_back =
                    || iter::successors(Some(from), |node| reached[*node].flatten()).any(|it| it == edge.to);
                let better = self.rank(from, edge).filter(|rank| best[edge.to].is_none_or(|best| *rank < best));
                if better.is_some() && (reached[edge.to] == Some(Some(from)) || !leads_back()) {
                    best[edge.to] = better;
                }
            }
        }

        // Breadth first over the best references. Another is taken only when no best one is left, as in a cycle.
        let (mut placed, mut lesser, mut found) = (PerNode::<bool>::new(graph), BinaryHeap::new(), 0_usize..);
        let mut queue: VecDeque<(u8, Option<Index>, Index)> =
            objects.map(|objects| (0, None, objects)).into_iter().collect();
        while let Some((rank, parent, node)) = queue.pop_front().or_else(|| lesser.pop().map(|Reverse((_, it))| it)) {
            if std::mem::replace(&mut placed[node], true) {
                continue;
            }
            self.positions[node] = Position { parent, by_last_resort: rank == LAST_RESORT, ..self.positions[node] };
            self.order.push(node);
            for &edge in graph[node].children.iter().filter(|edge| !placed[edge.to]) {
                match self.rank(node, edge) {
                    Some(rank) if Some(rank) == best[edge.to] => queue.push_back((rank, Some(node), edge.to)),
                    Some(rank) => lesser.push(Reverse(((rank, found.next()), (rank, Some(node), edge.to)))),
                    None => {}
                }
            }
        }
    }

    /// The children to which a route leads from a governed node, each once, by name.
    pub(crate) fn routes_from(&self, graph: &Graph, from: Index) -> Vec<Index> {
        let is_route = |edge: &&Edge| {
            self.rank(from, **edge).is_some_and(|rank| rank < LAST_RESORT || self.positions[edge.to].by_last_resort)
        };
        let mut children: Vec<Index> = graph[from].children.iter().filter(is_route).map(|edge| edge.to).collect();
        children.dedup();
        children
    }

    pub(crate) fn parent(&self, node: Index) -> Option<Index> {
        self.positions[node].parent
    }

    /// The node, its parent, and so on up to Objects, or for a type up to the last supertype.
    pub(crate) fn lineage(&self, node: Index) -> impl Iterator<Item = Index> {
        // Subtypes could form a cycle.
        let most = if self.is_governed(node) { usize::MAX } else { 256 };
        iter::successors(Some(node), |node| self.parent(*node)).take(most)
    }

    /// A type, and then its supertypes.
    pub(crate) fn supertypes(&self, of: Index) -> impl Iterator<Item = Index> {
        iter::successors(Some(of), |node| self.supertypes.get(node).copied()).take(256)
    }

    pub(crate) fn is_governed(&self, node: Index) -> bool {
        self.positions[node].governed
    }

    pub(crate) fn is_open(&self, node: Index) -> bool {
        self.positions[node].open
    }
}
