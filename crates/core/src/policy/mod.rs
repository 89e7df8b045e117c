//! A compiled policy: the permission trie, and the one evaluator that walks it.

mod anatomy;
mod buckets;
mod compile;
mod decide;
mod explain;
mod glance;
mod id_set;
mod principal;
mod provenance;
mod rights;
mod self_test;
mod tree;
mod trie;
mod walk;

use foldhash::HashMap;

pub(crate) use self::{
    anatomy::{Declared, Footing, RoleView},
    buckets::Buckets,
    walk::Spot,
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
    glance::Glances,
    principal::{CompiledRole, Levels},
    trie::{NodeId, Trie},
};
use crate::{Classification, Digest, Inherit, Name, Namespace, Path, Permissions, Requirement, Restriction, Subject};

/// One cluster's policy, compiled. It never changes, so any number of threads can ask it at once.
#[derive(Debug)]
pub struct Policy {
    /// Unique in the process: ties a [`Principal`] to the policy whose numbers it holds.
    serial: u64,
    cluster: Name,
    digest: Digest,
    rows: usize,
    namespaces: Vec<Namespace>,
    trie: Trie,
    glances: Glances,
    ids: HashMap<Box<str>, NodeId>,
    /// By node.
    links: Vec<Link>,
    /// By node: whether it is in `nodes` or above one that is.
    known: Vec<bool>,
    declarations: Vec<Declaration>,
    /// By node, and then sorted by subject. Each link says where its node's lie.
    rules: Box<[Rule]>,
    /// By security group, sorted by subject.
    group_rules: Buckets<Rule>,
    /// By node, sorted: the subjects that are directly allowed Browse somewhere below it.
    subjects_below: Buckets<Below>,
    /// By node: the security groups that are declared somewhere below it.
    groups_below: Buckets<Below>,
    subjects: Numbered<Subject>,
    security_groups: Numbered<Name>,
    roles: Vec<CompiledRole>,
    levels: Levels,
}

/// What the walk needs to know of a node before it reads the node's rules.
#[derive(Debug, Clone, Copy)]
struct Link {
    /// The nearest ancestor that has a rule or a declaration, or else the root.
    up: NodeId,
    /// An index into the declarations, or one of the two marks past their end.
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

/// All that one subject is allowed and denied in one place. The deny includes its refinements.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Rule {
    pub(crate) subject: u32,
    pub(crate) allow: Permissions,
    pub(crate) deny: Permissions,
}

/// A subject or security group, and one descendant at which it is found.
#[derive(Debug, Clone, Copy, Default)]
struct Below {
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

#[derive(Debug, PartialEq)]
struct CompiledRequirement {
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

/// Gives each distinct value a small integer.
#[derive(Debug)]
struct Numbered<T> {
    numbers: HashMap<T, u32>,
    values: Vec<T>,
}

impl<T: Clone + Eq + std::hash::Hash> Numbered<T> {
    fn new() -> Self {
        Self { numbers: HashMap::default(), values: Vec::new() }
    }

    fn number(&mut self, value: &T) -> u32 {
        self.find(value).unwrap_or_else(|| {
            let number = self.values.len() as u32;
            self.numbers.insert(value.clone(), number);
            self.values.push(value.clone());
            number
        })
    }

    fn find(&self, value: &T) -> Option<u32> {
        self.numbers.get(value).copied()
    }

    fn value(&self, number: u32) -> Option<&T> {
        self.values.get(number as usize)
    }

    fn len(&self) -> usize {
        self.values.len()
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

    fn namespace(&self, node: NodeId) -> Option<&Namespace> {
        self.namespaces.get((node as usize).checked_sub(1)?)
    }

    fn declaration(&self, node: NodeId) -> Option<&Declaration> {
        self.declarations.get(self.links.get(node as usize)?.declaration as usize)
    }
}
