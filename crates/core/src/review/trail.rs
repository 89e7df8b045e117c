//! Where a combination of groups could see a change at all, so that the search for one can skip the rest.

use super::{
    Ability, Part, SIDES,
    ability::{Abilities, those},
    cast::{Cast, SubjectId, sorted},
    overlay::{Site, SiteId, differences},
    viewpoint::Delta,
};
use crate::{Class, Classification, Inherit, Operation, Permissions as P, policy::Declared};

/// The sets of bits that one operation can need together.
const JOINT: [P; 4] = [
    P::Write.union(P::WriteTune),
    P::Write.union(P::WriteConfigure),
    P::WriteTune.union(P::WriteConfigure),
    P::InsertHistory.union(P::ModifyHistory).union(P::DeleteHistory),
];
const WRITES: P = P::Write.union(P::WriteTune).union(P::WriteConfigure).union(P::VerifyWrite);

/// A summary of the way down to a site that errs towards asking. Most sites need no question at all.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Trail {
    offered: [P; 2],
    classification: [Option<Classification>; 2],
    denied: P,
    /// For each of [`JOINT`]: the bits of the rules that give only a part of it.
    partial: [P; 4],
    /// By side: whether reading and writing need a level.
    required: [[bool; 2]; 2],
    /// By side: the bits that it may give where the other side does not.
    changed: [P; 2],
    /// By side: the bits that only the other side may deny.
    changed_denies: [P; 2],
    /// Whether a deny may bite otherwise though it is the same.
    rebound: bool,
}

impl Trail {
    /// The abilities for which a combination can see what none of its groups sees alone.
    pub(super) fn suspects(&self) -> Delta {
        let suspect = |side: usize, ability: Ability| {
            let (operation, classification) = (ability.operation, self.classification[side]);
            let (needs, writes) = (ability.needs(classification), operation.writes_value());
            let bits = if writes { WRITES } else { needs };
            let shared = JOINT.iter().zip(self.partial).any(|(joint, partial)| *joint == needs && partial == needs);
            let level = operation.class() != Class::Browse
                && self.required[side][usize::from(operation.class() == Class::Write)];
            ability.part != Part::Request
                && ability.arises(classification)
                && !(writes && classification == Some(Classification::ViewOnly))
                && (operation == Operation::Browse || self.offered[side].contains(needs))
                && self.changed[side].intersects(bits)
                && (shared
                    || level
                    || self.changed_denies[side].intersects(bits)
                    || self.rebound && writes && self.denied.intersects(bits))
        };
        SIDES.map(|side| those(|ability| suspect(side, ability)))
    }
}

/// The changes at one site, which hold for all below it.
#[derive(Default)]
pub(super) struct Cause {
    pub(super) site: SiteId,
    /// The groups and users whose rules or roles differ here.
    pub(super) culprits: Vec<SubjectId>,
    /// Whether it can touch others too.
    pub(super) general: bool,
}

/// What a site hands down to its subtree.
#[derive(Clone, Copy, Default)]
pub(super) struct Frame {
    pub(super) end: SiteId,
    pub(super) trail: Trail,
    pub(super) cause: Option<usize>,
    /// What needs no more questions, since a line covers it for every culprit.
    pub(super) settled: Delta,
}

impl Frame {
    /// Takes a site into the trail, and gives what changes there.
    pub(super) fn follow<'p>(&mut self, cast: &Cast<'p>, site: &Site<'p>, value_writes: Abilities) -> Option<Cause> {
        let (trail, declared) = (&mut self.trail, site.declared(cast));
        let in_groups =
            SIDES.map(|side| declared[side].security_group.map_or(&[][..], |name| cast.policy(side).rules_in(name)));
        let (mut edits, mut general) = (Vec::new(), site.reshaped);
        let (mut allows, mut denies) = ([P::empty(); 2], [P::empty(); 2]);
        for rules in [site.rules(cast), in_groups] {
            differences(cast, rules, |subject, bits| edits.push((subject, bits)));
            for (side, rule) in SIDES.into_iter().flat_map(|side| rules[side].iter().map(move |rule| (side, rule))) {
                trail.offered[side] |= rule.allow;
                allows[side] |= rule.allow;
                denies[side] |= rule.deny;
                trail.denied |= rule.deny;
                for (joint, partial) in
                    JOINT.iter().zip(&mut trail.partial).filter(|(joint, _)| !rule.allow.contains(**joint))
                {
                    *partial |= rule.allow & *joint;
                }
                let subject = cast.id(side, rule.subject);
                edits.extend(cast.entry(subject).redefined.then_some((subject, rule.bits())));
            }
        }
        for (side, declared) in declared.iter().enumerate() {
            trail.classification[side] = declared.classification.or(trail.classification[side]);
            trail.required[side] = [0, 1].map(|class| trail.required[side][class] || declared.require[class].is_some());
            if declared.require != [None; 2] {
                let shifted = cast.ranked.iter().filter(|role| cast.entry(**role).redefined);
                edits.extend(shifted.map(|role| (*role, [P::all(), P::empty()])));
                allows = [P::all(); 2];
            }
            let cuts = declared.inherit != Inherit::Parent
                || declared.security_group.is_some()
                || declared.require != [None; 2];
            let reopened = if cuts { !0 } else { declared.classification.map_or(0, |_| value_writes) };
            self.settled = self.settled.map(|settled| settled & !reopened);
        }
        trail.rebound = trail.classification[0] != trail.classification[1];
        for side in SIDES.into_iter().filter(|side| site.reshaped && !only_asks_more(site, &declared, *side)) {
            trail.changed[side] = P::all();
        }
        for (subject, [allow, deny]) in &edits {
            // No group can bring or avoid an implicit role, so whoever has the allow sees its deny alone.
            let through_a_group = !cast.entry(*subject).is_implicit();
            for side in SIDES {
                trail.changed[side] |= *allow & allows[side] | *deny & denies[1 - side];
                trail.changed_denies[side] |= if through_a_group { *deny & denies[1 - side] } else { P::empty() };
            }
            general |= cast.common.contains(subject);
        }
        let culprits = || cast.people(&sorted(edits.iter().map(|(subject, _)| *subject).collect()));
        (general || !edits.is_empty()).then(|| Cause { site: 0, culprits: culprits(), general })
    }
}

/// Whether `side` differs at a site only by requirements that the other side lacks, so that it can give nothing more.
fn only_asks_more(site: &Site<'_>, declared: &[Declared<'_>; 2], side: usize) -> bool {
    declared[side].require != [None; 2]
        && Declared { require: [None; 2], ..declared[side] } == declared[1 - side]
        && !site.rescoped
}
