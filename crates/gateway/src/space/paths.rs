//! Makes the policy's paths from the upstream's browse names.

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet},
};

use opcua::types::NodeId;
use tagward_core::{Limits, Name, NamespaceKind, Path, Policy, fold};

use super::graph::{Graph, Index, PerNode};
use super::tree::Tree;

/// Where the upstream's nodes are in the policy.
#[derive(Debug, Clone)]
pub(crate) enum Layout {
    /// Objects is this namespace.
    Namespace(Name),
    /// The sample's: each folder in Objects is a namespace, and the parts of a tag share its path.
    Sample {
        /// The method through which its clients sign a write. The gateway carries it out.
        signed_write: NodeId,
    },
}

/// A layout under one policy.
pub(crate) struct Paths<'a> {
    pub(super) graph: &'a Graph,
    pub(super) tree: &'a Tree,
    layout: &'a Layout,
    policy: Option<&'a Policy>,
    pub(super) case_sensitive: bool,
}

impl Layout {
    pub(crate) fn namespace(&self) -> Option<&Name> {
        if let Self::Namespace(name) = self { Some(name) } else { None }
    }

    pub(crate) fn is_signed_write(&self, method: &NodeId) -> bool {
        matches!(self, Self::Sample { signed_write } if signed_write == method)
    }

    /// The path at which the policy declares this id. A declaration in another namespace does not count: two PLCs of
    /// one make have the same ids.
    pub(crate) fn declared(&self, graph: &Graph, policy: &Policy, id: &NodeId) -> Option<Path> {
        let namespace = self.namespace()?;
        let inside = |text: String| {
            policy.path_of(&text).filter(|path| path.namespace().is_some_and(|it| it.key() == namespace.key()))
        };
        inside(graph.id_text(id)).or_else(|| inside(id.to_string()))
    }

    /// The path of a child, unless it is too deep.
    pub(crate) fn join(&self, parent: &Path, segment: &str) -> Option<Path> {
        match self {
            Self::Sample { .. } if parent.depth() >= NamespaceKind::Equipment.max_depth() => Some(parent.clone()),
            _ => parent.join([segment]).ok().filter(|path| path.depth() <= Limits::default().path_depth),
        }
    }
}

impl<'a> Paths<'a> {
    /// Without a policy, the paths are those of a starter policy.
    pub(crate) fn new(graph: &'a Graph, tree: &'a Tree, layout: &'a Layout, policy: Option<&'a Policy>) -> Self {
        let declared = |policy: &Policy| {
            policy.namespaces().iter().any(|it| Some(&it.name) == layout.namespace() && it.case_sensitive)
        };
        Self { graph, tree, layout, policy, case_sensitive: policy.is_none_or(declared) }
    }

    pub(super) fn of_objects(&self) -> Path {
        Path::from_segments(self.layout.namespace().map(Name::as_str)).unwrap_or_default()
    }

    pub(super) fn declared(&self, node: Index) -> Option<Path> {
        self.layout.declared(self.graph, self.policy?, self.graph.id(node))
    }

    pub(super) fn join(&self, parent: &Path, segment: &str) -> Option<Path> {
        self.layout.join(parent, segment)
    }

    /// The form in which two segments are compared.
    pub(super) fn key<'s>(&self, segment: &'s str) -> Cow<'s, str> {
        if self.case_sensitive { Cow::Borrowed(segment) } else { fold(segment) }
    }

    /// The children to which a route leads, with their segments. A name that siblings share, or that cannot be a
    /// segment, gets the node's id after it, as in the NodeSet importer: `Lamp [i=4]`.
    pub(super) fn children(&self, parent: Index) -> Vec<(Index, Cow<'a, str>)> {
        let (graph, most) = (self.graph, Limits::default().segment_bytes);
        let children = self.tree.routes_from(graph, parent);
        let mut counts = HashMap::<Cow<'a, str>, u32>::with_capacity(children.len());
        children.iter().for_each(|child| *counts.entry(self.key(&graph[*child].name)).or_default() += 1);

        let mut made = HashSet::<String>::new();
        let segment = |child: Index| {
            let name = &*graph[child].name;
            let fits = !matches!(name, "" | "." | "..") && name.len() <= most && !name.contains(char::is_control);
            if fits && counts.get(&self.key(name)) == Some(&1) {
                return (child, Cow::Borrowed(name));
            }
            let wanted = format!("{name} [{}]", graph.id(child).identifier).replace(char::is_control, " ");
            let wanted = wanted.get(..wanted.floor_char_boundary(most - 24)).unwrap_or_default();
            let (mut segment, mut count) = (wanted.trim_start().to_owned(), made.len());
            loop {
                let key = self.key(&segment).into_owned();
                if !counts.contains_key(key.as_str()) && made.insert(key) {
                    return (child, Cow::Owned(segment));
                }
                count += 1;
                segment = format!("{wanted}~{count}");
            }
        };
        children.into_iter().map(segment).collect()
    }

    /// The path of each node: where the policy declares its id, or else below its parent's.
    /// Also returns the nodes that a declaration placed, each after its ancestors.
    pub(crate) fn own(&self) -> (PerNode<Option<Path>>, Vec<Index>) {
        let (mut paths, mut declared) = (PerNode::<Option<Path>>::new(self.graph), Vec::new());
        if let Some(&objects) = self.tree.order.first() {
            paths[objects] = Some(self.of_objects());
        }
        let others = self.graph.indexes().filter(|node| !self.tree.is_governed(*node));
        for node in self.tree.order.iter().copied().chain(others) {
            if let Some(path) = self.declared(node) {
                paths[node] = Some(path);
                declared.push(node);
            }
            if !self.tree.is_governed(node) {
                continue;
            }
            for (child, segment) in self.children(node) {
                if self.tree.parent(child) == Some(node) {
                    paths[child] = paths[node].as_ref().and_then(|path| self.join(path, &segment));
                }
            }
        }
        (paths, declared)
    }
}
