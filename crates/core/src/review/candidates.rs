//! The groups and users that matter at one node, and what each contributes to an ability there.

use super::{
    Ability, Part, Positions, SIDES,
    ability::Abilities,
    subject_index::{Pair, SubjectId, SubjectIndex},
};
use crate::{Channel, Class, Permissions, Reason, policy::DecisionInputs};

/// A user with some given subjects, evaluated at one node on one channel.
pub(super) struct Candidate {
    pub(super) principals: Pair,
    pub(super) inputs: [DecisionInputs; 2],
    pub(super) abilities: [Abilities; 2],
}

/// One thing that an ability needs. Any one of a person's groups can provide it.
#[derive(Clone, Copy)]
pub(super) enum Need<'p> {
    Bit(Permissions),
    OneOf(&'p [u32]),
}

/// One node and one channel, at which candidates are evaluated.
#[derive(Clone, Copy)]
pub(super) struct Probe<'a, 'p> {
    pub(super) subjects: &'a SubjectIndex<'p>,
    pub(super) positions: Positions,
    pub(super) channel: &'a Channel,
}

impl Candidate {
    pub(super) fn provides(&self, side: usize, need: Need<'_>) -> bool {
        match need {
            Need::Bit(bit) => self.inputs[side].allow.contains(bit),
            Need::OneOf(levels) => levels.iter().any(|level| self.principals[side].level_numbers().contains(level)),
        }
    }

    /// Whether it has on `side` an ability that it lacks on the other.
    pub(super) fn only_on(&self, side: usize, bit: Abilities) -> bool {
        self.abilities[side] & !self.abilities[1 - side] & bit != 0
    }
}

impl<'p> Probe<'_, 'p> {
    /// Evaluates a user with exactly these subjects.
    pub(super) fn candidate(&self, ids: &[SubjectId]) -> Candidate {
        let (evaluators, principals) = (&self.subjects.evaluators, self.subjects.principals_of(ids, self.channel));
        Candidate {
            inputs: SIDES.map(|side| evaluators[side].inputs(self.positions[side], &principals[side])),
            abilities: SIDES.map(|side| evaluators[side].abilities(self.positions[side], &principals[side], true)),
            principals,
        }
    }

    /// Whether `candidate` has the ability, or could gain it by joining more groups.
    pub(super) fn could_gain(&self, candidate: &Candidate, side: usize, ability: Ability) -> bool {
        let reason = |position| self.subjects.evaluators[side].reason(position, &candidate.principals[side], ability);
        ability.applies_to(candidate.inputs[side].classification)
            && matches!(
                self.positions[side].map(reason),
                Some(Reason::Granted | Reason::NoGrant | Reason::LevelRequired)
            )
    }

    /// What the ability needs beyond what `no_groups`, a user in no group, already has.
    pub(super) fn needs(&self, no_groups: &Candidate, side: usize, ability: Ability) -> Vec<Need<'p>> {
        let class = if matches!(ability.part, Part::Verify | Part::Request) {
            Class::Browse
        } else {
            ability.operation.class()
        };
        let levels = self.positions[side]
            .into_iter()
            .flat_map(|position| self.subjects.policy(side).level_choices(position.node, class));
        let bits = ability.needs(no_groups.inputs[side].classification).iter().map(Need::Bit);
        bits.chain(levels.map(Need::OneOf)).filter(|need| !no_groups.provides(side, *need)).collect()
    }
}
