//! The groups and users that have a bearing on one point, and what each brings to an ability there.

use super::{
    Ability, Part, SIDES,
    ability::Abilities,
    cast::{Cast, Pair, SubjectId},
};
use crate::{
    Channel, Class, Permissions, Reason,
    policy::{Footing, Spot},
};

/// Someone who is one group or user, or none, on one channel.
pub(super) struct Member {
    pub(super) principals: Pair,
    pub(super) footings: [Footing; 2],
    pub(super) abilities: [Abilities; 2],
}

/// Something that an ability needs, and that any one of a person's groups can bring.
#[derive(Clone, Copy)]
pub(super) enum Need<'p> {
    Bit(Permissions),
    OneOf(&'p [u32]),
}

/// A point, seen on one channel.
#[derive(Clone, Copy)]
pub(super) struct Scene<'a, 'p> {
    pub(super) cast: &'a Cast<'p>,
    pub(super) spots: [Option<Spot>; 2],
    pub(super) channel: &'a Channel,
}

impl Member {
    pub(super) fn brings(&self, side: usize, need: Need<'_>) -> bool {
        match need {
            Need::Bit(bit) => self.footings[side].allow.contains(bit),
            Need::OneOf(levels) => levels.iter().any(|level| self.principals[side].level_numbers().contains(level)),
        }
    }

    /// Whether it has on `side` an ability that it lacks on the other.
    pub(super) fn only_on(&self, side: usize, bit: Abilities) -> bool {
        self.abilities[side] & !self.abilities[1 - side] & bit != 0
    }
}

impl<'p> Scene<'_, 'p> {
    /// A user who is all of these.
    pub(super) fn member(&self, ids: &[SubjectId]) -> Member {
        let (oracles, principals) = (&self.cast.oracles, self.cast.principals_of(ids, self.channel));
        Member {
            footings: SIDES.map(|side| oracles[side].footing(self.spots[side], &principals[side])),
            abilities: SIDES.map(|side| oracles[side].abilities(self.spots[side], &principals[side], true)),
            principals,
        }
    }

    /// Whether more groups could give `member` the ability, or it has it.
    pub(super) fn is_open_to(&self, member: &Member, side: usize, ability: Ability) -> bool {
        let reason = |spot| self.cast.oracles[side].reason(spot, &member.principals[side], ability);
        ability.arises(member.footings[side].classification)
            && matches!(self.spots[side].map(reason), Some(Reason::Granted | Reason::NoGrant | Reason::LevelRequired))
    }

    /// What the ability needs that `nobody`, who is in no group, does not bring.
    pub(super) fn needs(&self, nobody: &Member, side: usize, ability: Ability) -> Vec<Need<'p>> {
        let class = if matches!(ability.part, Part::Verify | Part::Request) {
            Class::Browse
        } else {
            ability.operation.class()
        };
        let levels =
            self.spots[side].into_iter().flat_map(|spot| self.cast.policy(side).level_choices(spot.node, class));
        let bits = ability.needs(nobody.footings[side].classification).iter().map(Need::Bit);
        bits.chain(levels.map(Need::OneOf)).filter(|need| !nobody.brings(side, *need)).collect()
    }
}
