//! The upstream's nodes and the references that matter for placing them, as one scan found them.

use std::{collections::HashMap, fmt::Write, ops};

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use opcua::types::{ExpandedNodeId, NodeClass, NodeId, QualifiedName};

/// A node's number in its [`Graph`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Index(u32);

/// One value for each node of a graph.
pub(crate) struct PerNode<T>(Vec<T>);

impl<T: Default> PerNode<T> {
    pub(crate) fn new(graph: &Graph) -> Self {
        Self(graph.indexes().map(|_| T::default()).collect())
    }
}

#[expect(clippy::indexing_slicing, reason = "an index is used only with the graph that made it")]
impl<T> ops::Index<Index> for PerNode<T> {
    type Output = T;

    fn index(&self, index: Index) -> &T {
        &self.0[index.0 as usize]
    }
}

#[expect(clippy::indexing_slicing, reason = "an index is used only with the graph that made it")]
impl<T> ops::IndexMut<Index> for PerNode<T> {
    fn index_mut(&mut self, index: Index) -> &mut T {
        &mut self.0[index.0 as usize]
    }
}

/// The family of a reference type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Kind {
    /// HasComponent, and every Aggregates that is not a HasProperty.
    Component,
    Property,
    Subtype,
    /// Organizes, and every other hierarchical reference.
    Organizes,
    /// HasEventSource and HasNotifier.
    Event,
    /// HasCondition.
    Condition,
    /// From a type to its encodings, their descriptions, and its modelling rules.
    Describes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Edge {
    pub(crate) to: Index,
    pub(crate) kind: Kind,
}

#[derive(Debug)]
pub(crate) struct Node {
    pub(crate) name: Box<str>,
    pub(crate) name_namespace: u16,
    pub(crate) class: NodeClass,
    pub(crate) type_definition: Option<Index>,
    /// The forward references, sorted by the name and then the id of their target.
    pub(crate) children: Box<[Edge]>,
    /// A hash of those references as the upstream listed them.
    pub(crate) listing: u64,
}

impl Node {
    pub(crate) fn new(name: &QualifiedName, class: NodeClass) -> Self {
        let (name_namespace, name) = (name.namespace_index, name.name.as_ref().into());
        Self { name, name_namespace, class, type_definition: None, children: Box::default(), listing: 0 }
    }

    pub(crate) fn browse_name(&self) -> QualifiedName {
        QualifiedName::new(self.name_namespace, &*self.name)
    }

    pub(crate) fn is_type(&self) -> bool {
        use NodeClass::{DataType, ObjectType, ReferenceType, VariableType};
        matches!(self.class, ObjectType | VariableType | ReferenceType | DataType)
    }
}

#[derive(Default)]
pub(crate) struct Graph {
    nodes: IndexMap<NodeId, Node, RandomState>,
    /// The upstream's NamespaceArray.
    pub(crate) namespaces: Vec<String>,
    /// The reference types that are followed.
    pub(crate) kinds: HashMap<NodeId, Kind>,
}

impl Graph {
    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn indexes(&self) -> impl Iterator<Item = Index> + use<> {
        (0..self.nodes.len() as u32).map(Index)
    }

    /// The indexes from the `start`th on.
    pub(crate) fn indexes_from(&self, start: usize) -> impl Iterator<Item = Index> + use<> {
        (start as u32..self.nodes.len() as u32).map(Index)
    }

    pub(crate) fn find(&self, id: &NodeId) -> Option<Index> {
        self.nodes.get_index_of(id).map(|index| Index(index as u32))
    }

    /// The variables that are components of this one, as the members of a structure or the elements of an array.
    pub(crate) fn members(&self, of: Index) -> impl Iterator<Item = Index> {
        let components = self[of].children.iter().filter(|edge| edge.kind == Kind::Component);
        components.map(|edge| edge.to).filter(|member| self[*member].class == NodeClass::Variable)
    }

    /// A node of namespace 0.
    pub(crate) fn standard(&self, id: impl Into<NodeId>) -> Option<Index> {
        self.find(&id.into())
    }

    /// Adds a node, unless it is there already.
    pub(crate) fn insert(&mut self, id: NodeId, node: impl FnOnce() -> Node) -> Index {
        let entry = self.nodes.entry(id);
        let index = Index(entry.index() as u32);
        entry.or_insert_with(node);
        index
    }

    /// Sorts them, so that nothing depends on the order in which the upstream listed them.
    pub(crate) fn set_children(&mut self, parent: Index, mut children: Vec<Edge>) {
        children.sort_unstable_by(|a, b| {
            let by_id = || self.id_text(self.id(a.to)).cmp(&self.id_text(self.id(b.to)));
            self[a.to].name.cmp(&self[b.to].name).then_with(by_id).then(a.kind.cmp(&b.kind))
        });
        children.dedup();
        self[parent].children = children.into();
    }

    #[expect(clippy::expect_used, reason = "an index is used only with the graph that made it")]
    pub(crate) fn id(&self, index: Index) -> &NodeId {
        self.nodes.get_index(index.0 as usize).expect("an index of another graph").0
    }

    /// An id as a policy writes it: `nsu=URI;i=N`.
    pub(crate) fn id_text(&self, id: &NodeId) -> String {
        let mut text = String::with_capacity(96);
        let _ = match self.namespaces.get(usize::from(id.namespace)) {
            Some(uri) => write!(text, "nsu={uri};{}", id.identifier),
            None => write!(text, "{id}"),
        };
        text
    }

    /// The id on this server, or `None` for a node on another.
    pub(crate) fn local(&self, id: &ExpandedNodeId) -> Option<NodeId> {
        let namespace = match id.namespace_uri.as_ref() {
            "" => id.node_id.namespace,
            uri => self.namespaces.iter().position(|known| known == uri)?.try_into().ok()?,
        };
        (id.server_index == 0).then(|| NodeId { namespace, identifier: id.node_id.identifier.clone() })
    }
}

#[expect(clippy::indexing_slicing, reason = "an index is used only with the graph that made it")]
impl ops::Index<Index> for Graph {
    type Output = Node;

    fn index(&self, index: Index) -> &Node {
        &self.nodes[index.0 as usize]
    }
}

#[expect(clippy::indexing_slicing, reason = "an index is used only with the graph that made it")]
impl ops::IndexMut<Index> for Graph {
    fn index_mut(&mut self, index: Index) -> &mut Node {
        &mut self.nodes[index.0 as usize]
    }
}
