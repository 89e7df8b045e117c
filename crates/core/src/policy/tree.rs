//! Navigation of the nodes that a policy mentions: children, search by name, and whole namespaces.

use std::{ops::Deref, sync::Arc};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{
    Buckets, Policy, Rule,
    trie::{NodeId, ROOT},
};
use crate::{Name, Node, Path, Permissions, Subject, fold};

/// An index of one policy's nodes. Building it sorts all nodes, so build it once for each generation.
///
/// It contains the known scopes that a row names, and their ancestors.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// # let policy = Policy::compile(&document)?;
/// // The policy allows everyone to Read at uns/kettle.
/// let tree = Tree::new(&policy);
/// assert_eq!(tree.children(&"uns".parse()?, 0, 10).items[0].name, "kettle");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Tree<P = Arc<Policy>> {
    policy: P,
    /// By node, sorted by folded name.
    children: Buckets<NodeId>,
    ids: HashMap<NodeId, Box<str>>,
}

/// One node of a [`Tree`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Branch {
    /// Its last segment, without escapes. The cluster's is empty.
    pub name: String,
    /// Its path, and what it declares.
    pub node: Node,
    /// How many children it has.
    pub children: usize,
    /// The grants at it, then those of the security group that it declares.
    pub grants: Vec<TreeGrant>,
}

/// All that one subject is allowed and denied at one node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct TreeGrant {
    /// The subject of the grant.
    pub to: Subject,
    /// The security group that it is made in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub security_group: Option<Name>,
    /// The permissions that it allows.
    pub allow: Permissions,
    /// The permissions that it denies, including the bits that refine them.
    pub deny: Permissions,
}

/// One page of a node's children.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Children {
    /// How many there are on all pages.
    pub total: usize,
    /// Those on this page, by name.
    pub items: Vec<Branch>,
}

impl<P: Deref<Target = Policy>> Tree<P> {
    /// Indexes a policy.
    pub fn new(policy: P) -> Self {
        let exists = |node: &NodeId| {
            let namespace = policy.trie.ancestors(*node).last().and_then(|top| policy.namespace(top));
            policy.is_declared(*node)
                || policy.namespace(*node).is_some()
                || namespace.is_some_and(|namespace| !namespace.declared_only)
        };
        let mut nodes: Vec<NodeId> = (1..policy.node_count()).filter(exists).collect();
        nodes.sort_by_cached_key(|node| (policy.trie.parent(*node), fold(policy.label(*node)), policy.label(*node)));
        let children = Buckets::new(policy.trie.len(), nodes.iter().map(|node| (policy.trie.parent(*node), *node)));
        let ids = policy.ids.iter().map(|(id, node)| (*node, id.clone())).collect();
        Self { policy, children, ids }
    }

    /// The policy that it indexes.
    pub fn policy(&self) -> &P {
        &self.policy
    }

    /// The node at `path`, where the policy mentions it. `/` is the cluster.
    pub fn get(&self, path: &Path) -> Option<Branch> {
        self.policy.node_at(path).map(|node| self.branch(node))
    }

    /// Up to `limit` children of `path`, after the first `offset`. Those of `/` are the namespaces.
    pub fn children(&self, path: &Path, offset: usize, limit: usize) -> Children {
        let all = self.policy.node_at(path).map_or(&[][..], |node| self.children.get(node));
        Children {
            total: all.len(),
            items: all.iter().skip(offset).take(limit).map(|node| self.branch(*node)).collect(),
        }
    }

    /// The first `limit` nodes, in tree order, whose name contains `text` (ignoring case) or whose id is `text`.
    pub fn search(&self, text: &str, limit: usize) -> Vec<Branch> {
        let (wanted, by_id) = (fold(text), self.policy.node_of(text));
        let matches = |node: &NodeId| by_id == Some(*node) || fold(self.policy.label(*node)).contains(&*wanted);
        self.descend(Some(ROOT)).skip(1).filter(matches).take(limit).map(|node| self.branch(node)).collect()
    }

    /// The paths below a namespace, in the order of the tree, after the first `offset`.
    pub fn paths(&self, namespace: &Name, offset: usize) -> impl Iterator<Item = Path> + use<'_, P> {
        let top = self.policy.child(ROOT, namespace.key());
        self.descend(top).skip(offset.saturating_add(1)).map(|node| self.policy.path_to(node))
    }

    fn descend(&self, top: Option<NodeId>) -> impl Iterator<Item = NodeId> {
        let mut pending = Vec::from_iter(top);
        std::iter::from_fn(move || {
            let node = pending.pop()?;
            pending.extend(self.children.get(node).iter().rev());
            Some(node)
        })
    }

    fn branch(&self, at: NodeId) -> Branch {
        let policy = &self.policy;
        let node = Node { id: self.ids.get(&at).map(|id| id.to_string()), ..policy.declared(at) };
        let list = |rules: &[Rule], security_group: Option<&Name>| {
            let grant = |rule: &Rule| {
                let to = policy.subjects.value(rule.subject)?.clone();
                Some(TreeGrant { to, security_group: security_group.cloned(), allow: rule.allow, deny: rule.deny })
            };
            let mut grants: Vec<TreeGrant> = rules.iter().filter_map(grant).collect();
            grants.sort_by_cached_key(|grant| grant.to.to_string());
            grants
        };
        let mut grants = list(policy.rules_at(at), None);
        grants.extend(node.security_group.iter().flat_map(|group| list(policy.rules_in(group), Some(group))));
        Branch { name: policy.label(at).to_owned(), node, children: self.children.get(at).len(), grants }
    }
}

impl Policy {
    /// The paths below a namespace that it mentions, in no order. Unlike a [`Tree`], it builds no index first.
    pub fn paths_below(&self, namespace: &Name) -> impl Iterator<Item = Path> + use<'_> {
        let top = self.child(ROOT, namespace.key());
        let below = move |node: &NodeId| Some(*node) != top && self.trie.ancestors(*node).last() == top;
        (1..self.node_count()).filter(below).map(|node| self.path_to(node))
    }

    /// The groups that its grants and roles name, in no order.
    pub fn groups(&self) -> impl Iterator<Item = &crate::GroupName> {
        self.subject_list().iter().filter_map(Subject::group)
    }

    /// The users that its grants and roles name, sorted.
    pub fn users(&self) -> Vec<&Name> {
        let users =
            self.subject_list().iter().filter_map(|it| if let Subject::User(name) = it { Some(name) } else { None });
        let mut users = Vec::from_iter(users);
        users.sort();
        users
    }
}
