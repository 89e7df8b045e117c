//! Works out where a combination of groups could be affected at all, so that the search can skip all other nodes.

use super::{
    Ability, Part, SIDES,
    ability::{Abilities, matching},
    merged_tree::{MergedId, MergedNode, differences},
    person_view::Delta,
    subject_index::{SubjectId, SubjectIndex, sorted},
};
use crate::{Class, Classification, Inherit, Operation, Permissions as P, policy::Declared};

/// The sets of bits that one operation can need together.
const MULTI_BIT_NEEDS: [P; 4] = [
    P::Write.union(P::WriteTune),
    P::Write.union(P::WriteConfigure),
    P::WriteTune.union(P::WriteConfigure),
    P::InsertHistory.union(P::ModifyHistory).union(P::DeleteHistory),
];
const WRITES: P = P::Write.union(P::WriteTune).union(P::WriteConfigure).union(P::VerifyWrite);

/// A summary of the rules from the root to a node. It may ask for a needless check, but never skips a needed one.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct PruneState {
    allowed: [P; 2],
    classification: [Option<Classification>; 2],
    denied: P,
    /// For each of [`MULTI_BIT_NEEDS`]: the bits of the rules that give only a part of it.
    partial: [P; 4],
    /// By side: whether reading and writing need a level.
    required: [[bool; 2]; 2],
    /// By side: the bits that it may give where the other side does not.
    changed: [P; 2],
    /// By side: the bits that only the other side may deny.
    changed_denies: [P; 2],
    /// The classification changed, so an unchanged deny may block different writes.
    reclassified: bool,
}

impl PruneState {
    /// The abilities that may change for a combination of groups without changing for any one of them alone.
    pub(super) fn abilities_to_check(&self) -> Delta {
        let needs_check = |side: usize, ability: Ability| {
            let (operation, classification) = (ability.operation, self.classification[side]);
            let (needs, writes) = (ability.needs(classification), operation.writes_value());
            let bits = if writes { WRITES } else { needs };
            let shared =
                MULTI_BIT_NEEDS.iter().zip(self.partial).any(|(joint, partial)| *joint == needs && partial == needs);
            let level = operation.class() != Class::Browse
                && self.required[side][usize::from(operation.class() == Class::Write)];
            ability.part != Part::Request
                && ability.applies_to(classification)
                && !(writes && classification == Some(Classification::ViewOnly))
                && (operation == Operation::Browse || self.allowed[side].contains(needs))
                && self.changed[side].intersects(bits)
                && (shared
                    || level
                    || self.changed_denies[side].intersects(bits)
                    || self.reclassified && writes && self.denied.intersects(bits))
        };
        SIDES.map(|side| matching(|ability| needs_check(side, ability)))
    }
}

/// The changes at one node, which apply to its whole subtree.
#[derive(Default)]
pub(super) struct Cause {
    pub(super) merged: MergedId,
    /// The groups and users whose rules or roles differ here, and who may therefore cause a change.
    pub(super) suspects: Vec<SubjectId>,
    /// Whether people other than the suspects may be affected too.
    pub(super) general: bool,
}

/// The search state that a node passes on to its subtree.
#[derive(Clone, Copy, Default)]
pub(super) struct Frame {
    pub(super) end: MergedId,
    pub(super) prune: PruneState,
    pub(super) cause: Option<usize>,
    /// The abilities that need no more checks, because every suspect already has a line for them.
    pub(super) covered: Delta,
}

impl Frame {
    /// Adds a node's rules and declarations to the state, and returns what changes at that node.
    pub(super) fn descend<'p>(
        &mut self,
        subjects: &SubjectIndex<'p>,
        merged: &MergedNode<'p>,
        value_writes: Abilities,
    ) -> Option<Cause> {
        let (prune, declared) = (&mut self.prune, merged.declared(subjects));
        let in_groups = SIDES
            .map(|side| declared[side].security_group.map_or(&[][..], |name| subjects.policy(side).rules_in(name)));
        let (mut edits, mut general) = (Vec::new(), merged.redeclared);
        let (mut allows, mut denies) = ([P::empty(); 2], [P::empty(); 2]);
        for rules in [merged.rules(subjects), in_groups] {
            differences(subjects, rules, |subject, bits| edits.push((subject, bits)));
            for (side, rule) in SIDES.into_iter().flat_map(|side| rules[side].iter().map(move |rule| (side, rule))) {
                prune.allowed[side] |= rule.allow;
                allows[side] |= rule.allow;
                denies[side] |= rule.deny;
                prune.denied |= rule.deny;
                for (joint, partial) in
                    MULTI_BIT_NEEDS.iter().zip(&mut prune.partial).filter(|(joint, _)| !rule.allow.contains(**joint))
                {
                    *partial |= rule.allow & *joint;
                }
                let subject = subjects.id(side, rule.subject);
                edits.extend(subjects.entry(subject).redefined.then_some((subject, rule.bits())));
            }
        }
        for (side, declared) in declared.iter().enumerate() {
            prune.classification[side] = declared.classification.or(prune.classification[side]);
            prune.required[side] = [0, 1].map(|class| prune.required[side][class] || declared.require[class].is_some());
            if declared.require != [None; 2] {
                let changed_roles = subjects.level_roles.iter().filter(|role| subjects.entry(**role).redefined);
                edits.extend(changed_roles.map(|role| (*role, [P::all(), P::empty()])));
                allows = [P::all(); 2];
            }
            let cuts = declared.inherit != Inherit::Parent
                || declared.security_group.is_some()
                || declared.require != [None; 2];
            let reopened = if cuts { !0 } else { declared.classification.map_or(0, |_| value_writes) };
            self.covered = self.covered.map(|covered| covered & !reopened);
        }
        prune.reclassified = prune.classification[0] != prune.classification[1];
        for side in
            SIDES.into_iter().filter(|side| merged.redeclared && !only_adds_requirements(merged, &declared, *side))
        {
            prune.changed[side] = P::all();
        }
        for (subject, [allow, deny]) in &edits {
            // An implicit role does not depend on groups, so its deny already shows in each single group's line.
            let through_a_group = !subjects.entry(*subject).is_implicit();
            for side in SIDES {
                prune.changed[side] |= *allow & allows[side] | *deny & denies[1 - side];
                prune.changed_denies[side] |= if through_a_group { *deny & denies[1 - side] } else { P::empty() };
            }
            general |= subjects.common.contains(subject);
        }
        let suspects = || subjects.people(&sorted(edits.iter().map(|(subject, _)| *subject).collect()));
        (general || !edits.is_empty()).then(|| Cause { merged: 0, suspects: suspects(), general })
    }
}

/// Whether `side` differs at a node only by requirements that the other side lacks. Then it cannot allow more.
fn only_adds_requirements(merged: &MergedNode<'_>, declared: &[Declared<'_>; 2], side: usize) -> bool {
    declared[side].require != [None; 2]
        && Declared { require: [None; 2], ..declared[side] } == declared[1 - side]
        && !merged.rescoped
}
