//! Read-only access to a compiled policy's internals, which `review` uses to choose the questions to ask.

use super::{
    Buckets, CompiledRole, Party, Policy, Position, Principal, Restrictions, Rule,
    trie::{NodeId, ROOT},
};
use crate::{Class, Classification, Inherit, Name, Operation, Path, Permissions, Requirement, SecurityMode, Subject};

/// What a node declares, in a form that can be compared between policies.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Declared<'p> {
    pub(crate) inherit: Inherit,
    pub(crate) classification: Option<Classification>,
    pub(crate) security_group: Option<&'p Name>,
    pub(crate) restrictions: Option<Restrictions>,
    pub(crate) require: [Option<&'p Requirement>; 2],
}

/// Everything that a decision depends on for one principal at one position. Equal inputs give equal decisions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct DecisionInputs {
    pub(crate) allow: Permissions,
    pub(crate) deny: Permissions,
    pub(crate) classification: Option<Classification>,
    restrictions: Option<Restrictions>,
    lacks_level: [bool; 2],
    mode: SecurityMode,
}

impl Principal {
    pub(crate) fn subject_numbers(&self) -> &[u32] {
        self.subjects.ids()
    }

    pub(crate) fn level_numbers(&self) -> &[u32] {
        self.levels.ids()
    }

    /// Appends a key to `key`. Two principals with equal keys get the same decisions from one policy.
    pub(crate) fn fingerprint(&self, key: &mut Vec<u32>) {
        key.extend([self.mode as u32, self.subjects.ids().len() as u32, self.levels.ids().len() as u32]);
        key.extend(self.subjects.ids().iter().chain(self.levels.ids()));
    }
}

impl Policy {
    pub(crate) fn node_count(&self) -> u32 {
        self.trie.len() as u32
    }

    pub(crate) fn label(&self, node: NodeId) -> &str {
        self.trie.label(node)
    }

    pub(crate) fn path_to(&self, node: NodeId) -> Path {
        self.trie.path(node)
    }

    pub(crate) fn child(&self, parent: NodeId, key: &str) -> Option<NodeId> {
        self.trie.child(parent, key.as_bytes())
    }

    pub(crate) fn children(&self) -> Buckets<NodeId> {
        Buckets::new(self.trie.len(), (1..self.node_count()).map(|node| (self.trie.parent(node), node)))
    }

    /// `node` and its ancestors, up to the cluster.
    pub(crate) fn ancestry(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.trie.ancestors(node).chain([ROOT])
    }

    /// The node of a path that the policy mentions, whether or not it is a known scope.
    pub(crate) fn node_at(&self, path: &Path) -> Option<NodeId> {
        let mut segments = path.segments();
        let Some(first) = segments.next() else { return Some(ROOT) };
        let top = self.trie.child(ROOT, first.key().as_bytes())?;
        let exact = self.namespace(top)?.case_sensitive;
        segments.try_fold(top, |parent, segment| self.trie.child(parent, segment.key_in(exact).as_bytes()))
    }

    pub(crate) fn is_declared(&self, node: NodeId) -> bool {
        self.known.get(node as usize).is_some_and(|known| *known)
    }

    pub(crate) fn node_ids(&self) -> impl Iterator<Item = (&str, NodeId)> {
        self.ids.iter().map(|(id, node)| (&**id, *node))
    }

    pub(crate) fn node_of(&self, id: &str) -> Option<NodeId> {
        self.ids.get(id).copied()
    }

    pub(crate) fn declared_at(&self, node: NodeId) -> Declared<'_> {
        self.declaration(node).map_or_else(Declared::default, |declared| Declared {
            inherit: declared.inherit,
            classification: declared.classification,
            security_group: declared.security_group.and_then(|group| self.security_groups.value(group)),
            restrictions: declared.restrictions,
            require: [&declared.read, &declared.write].map(|rule| rule.as_ref().map(|rule| &rule.source)),
        })
    }

    pub(crate) fn rules_at(&self, node: NodeId) -> &[Rule] {
        self.links.get(node as usize).and_then(|link| link.rules(&self.rules)).unwrap_or_default()
    }

    pub(crate) fn rules_in(&self, security_group: &Name) -> &[Rule] {
        self.security_groups.find(security_group).map_or(&[], |group| self.group_rules.get(group))
    }

    /// The rules at a node, and those of the security group that it declares.
    pub(crate) fn all_rules_at(&self, node: NodeId) -> impl Iterator<Item = &Rule> {
        let group = self.declaration(node).and_then(|declared| declared.security_group);
        self.rules_at(node).iter().chain(group.map_or(&[][..], |group| self.group_rules.get(group)))
    }

    /// The subjects that can browse `node` because they may browse one of its descendants.
    pub(crate) fn ancestor_browsers(&self, node: NodeId) -> impl Iterator<Item = u32> {
        let rules = self.groups_below.get(node).iter().flat_map(|below| self.group_rules.get(below.id));
        let in_groups = rules.filter(|rule| rule.allow.contains(Permissions::Browse)).map(|rule| rule.subject);
        self.subjects_below.get(node).iter().map(|below| below.id).chain(in_groups)
    }

    /// Whether `subject` is among [`Self::ancestor_browsers`].
    pub(crate) fn browses_as_ancestor(&self, node: NodeId, subject: u32) -> bool {
        let browses = |group| Rule::find(self.group_rules.get(group), subject).allow.contains(Permissions::Browse);
        self.subjects_below.get(node).binary_search_by_key(&subject, |below| below.id).is_ok()
            || self.groups_below.get(node).iter().any(|below| browses(below.id))
    }

    pub(crate) fn subject_list(&self) -> &[Subject] {
        &self.subjects.values
    }

    pub(crate) fn subject_number(&self, subject: &Subject) -> Option<u32> {
        self.subjects.find(subject)
    }

    pub(crate) fn compiled_roles(&self) -> &[CompiledRole] {
        &self.roles
    }

    /// The requirements of `node` and its ancestors, as lists of levels. One level of each list must be held.
    pub(crate) fn level_choices(&self, node: NodeId, class: Class) -> Vec<&[u32]> {
        let requirements = self.ancestry(node).filter_map(|node| self.declaration(node)?.requirement(class));
        let choices = requirements.flat_map(|rule| match rule.source {
            Requirement::AnyOf(_) => rule.levels.chunks(usize::MAX),
            Requirement::AllOf(_) => rule.levels.chunks(1),
        });
        choices.collect()
    }

    pub(crate) fn inputs(&self, position: Position, who: &Principal, with_levels: bool) -> DecisionInputs {
        let walk = |operation| self.walk::<true>(position, (Party::Session, who), operation, &mut ());
        let found = walk(Operation::Browse);
        DecisionInputs {
            allow: found.allow,
            deny: found.deny,
            classification: found.classified(),
            restrictions: found.restrictions.map(|(restrictions, _)| restrictions),
            lacks_level: [Operation::Read, Operation::Write].map(|class| with_levels && walk(class).lacks_level),
            mode: who.mode,
        }
    }
}
