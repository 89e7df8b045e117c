//! A compiled policy and its evaluator. `compile` builds the trie, `walk` collects the rules that apply at a node, and
//! `decide` checks them in order. `provenance` and `explain` trace that same walk to say why.

mod buckets;
mod compile;
mod decide;
mod explain;
mod id_set;
mod inspect;
mod interner;
mod leaf_filter;
mod principal;
mod provenance;
mod rights;
mod roles;
mod route;
mod rule;
mod self_test;
mod tree;
mod trie;
mod walk;

use foldhash::HashMap;

pub(crate) use self::{
    buckets::Buckets,
    inspect::{DecisionInputs, Declared},
    interner::Interner,
    roles::CompiledRole,
    rule::Rule,
    walk::Position,
};
pub use self::{
    decide::{Proof, Question},
    explain::{Explanation, Outcome, Step, Stop, StopGrant, Walk},
    principal::{Principal, Signer},
    provenance::{Effect, Evidence},
    rights::Rights,
    self_test::TestFailure,
    tree::{Branch, Children, Tree, TreeGrant},
    walk::Party,
};
use self::{
    leaf_filter::LeafFilter,
    roles::Levels,
    trie::{NodeId, Trie},
};
use crate::{Class, Classification, Digest, Inherit, Name, Namespace, Path, Requirement, Restriction, Subject};

/// One cluster's policy, compiled. It never changes, so any number of threads can ask it at once.
#[derive(Debug)]
pub struct Policy {
    /// Unique in the process. A [`Principal`] records it, because its subject numbers are valid for one policy only.
    serial: u64,
    cluster: Name,
    digest: Digest,
    rows: usize,
    namespaces: Vec<Namespace>,
    trie: Trie,
    leaf_filter: LeafFilter,
    ids: HashMap<Box<str>, NodeId>,
    /// By node.
    links: Vec<Link>,
    /// By node: whether it is declared in the document's `nodes`, or is an ancestor of one that is.
    known: Vec<bool>,
    declarations: Vec<Declaration>,
    /// Sorted by node and then by subject. Each [`Link`] has the range of its node's rules.
    rules: Box<[Rule]>,
    /// By security group, sorted by subject.
    group_rules: Buckets<Rule>,
    /// By node, sorted: the subjects that are directly allowed Browse somewhere below it.
    subjects_below: Buckets<Descendant>,
    /// By node: the security groups that are declared somewhere below it.
    groups_below: Buckets<Descendant>,
    subjects: Interner<Subject>,
    security_groups: Interner<Name>,
    roles: Vec<CompiledRole>,
    levels: Levels,
}

/// The per-node data that the walk reads first.
#[derive(Debug, Clone, Copy)]
struct Link {
    /// The nearest ancestor that has a rule or a declaration, or else the root.
    up: NodeId,
    /// An index into `declarations`, or `PLAIN` or `BELOW_A_DECLARATION`.
    declaration: u32,
    /// Where the node's rules begin and end.
    rules: [u32; 2],
}

impl Link {
    /// Neither the node nor any ancestor declares anything.
    const PLAIN: u32 = u32::MAX;
    /// An ancestor declares something, and the node does not.
    const BELOW_A_DECLARATION: u32 = u32::MAX - 1;

    #[inline]
    fn rules<'a>(&self, all: &'a [Rule]) -> Option<&'a [Rule]> {
        let [start, end] = self.rules;
        all.get(start as usize..end as usize)
    }
}

/// The number of a subject or security group, and one descendant node at which it occurs.
#[derive(Debug, Clone, Copy, Default)]
struct Descendant {
    id: u32,
    at: NodeId,
}

#[derive(Debug, Default, PartialEq)]
struct Declaration {
    inherit: Inherit,
    classification: Option<Classification>,
    security_group: Option<u32>,
    restrictions: Option<Restrictions>,
    read: Option<Box<CompiledRequirement>>,
    write: Option<Box<CompiledRequirement>>,
}

impl Declaration {
    #[inline(always)]
    fn requirement(&self, class: Class) -> Option<&CompiledRequirement> {
        match class {
            Class::Browse => None,
            Class::Read => self.read.as_deref(),
            Class::Write => self.write.as_deref(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct CompiledRequirement {
    source: Requirement,
    levels: Vec<u32>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Restrictions {
    signing: bool,
    encryption: bool,
    browse: bool,
}

impl Restrictions {
    fn new(list: &[Restriction]) -> Self {
        Self {
            signing: list.contains(&Restriction::Signing),
            encryption: list.contains(&Restriction::Encryption),
            browse: list.contains(&Restriction::Browse),
        }
    }

    fn list(self) -> Vec<Restriction> {
        let set = [self.signing, self.encryption, self.browse];
        Restriction::ALL.iter().zip(set).filter_map(|(restriction, set)| set.then_some(*restriction)).collect()
    }
}

impl Policy {
    /// The cluster that it is for.
    pub fn cluster(&self) -> &Name {
        &self.cluster
    }

    /// The digest of the document that it was compiled from.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The number of rows in that document.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Its namespaces.
    pub fn namespaces(&self) -> &[Namespace] {
        &self.namespaces
    }

    /// The path of the node that declares this id.
    pub fn path_of(&self, id: &str) -> Option<Path> {
        self.ids.get(id).map(|node| self.trie.path(*node))
    }

    pub(crate) fn namespace(&self, node: NodeId) -> Option<&Namespace> {
        self.namespaces.get((node as usize).checked_sub(1)?)
    }

    fn declaration(&self, node: NodeId) -> Option<&Declaration> {
        self.declarations.get(self.links.get(node as usize)?.declaration as usize)
    }
}
