//! One person on every kind of channel, under both policies.

use std::rc::Rc;

use foldhash::HashMap;

use super::{
    Condition, NEW, OLD, SIDES,
    ability::Abilities,
    cast::{Cast, SubjectId, sorted},
    grid::Grid,
    who::Person,
};
use crate::{Principal, policy::Spot};

/// What is lost and what is gained: by side, the abilities that only that side gives.
pub(super) type Delta = [Abilities; 2];

/// Whose changes a person's own are set against, so that no line repeats another.
#[derive(Clone, Copy)]
pub(super) enum Foil<'a> {
    None,
    /// Only what this one shares.
    SharedWith(&'a Person),
    /// Only what this one does not share.
    Unlike(&'a Person),
}

/// The person, and the foil, on channels that neither policy tells apart for them.
pub(super) struct Variant {
    pub(super) own: [Principal; 2],
    foil: Option<[Principal; 2]>,
}

pub(super) struct Viewpoint<'a> {
    pub(super) grid: Rc<Grid>,
    pub(super) variants: Vec<Variant>,
    variant_of: Vec<usize>,
    is_user: bool,
    foil: Foil<'a>,
    /// The subjects held on any channel and either side.
    pub(super) held: Vec<SubjectId>,
    /// The roles that are held on one side only, or give other levels.
    pub(super) shifted: Vec<SubjectId>,
}

impl Cast<'_> {
    pub(super) fn delta(&self, spots: [Option<Spot>; 2], who: &[Principal; 2], is_user: bool) -> Delta {
        let [old, new] = SIDES.map(|side| self.oracles[side].abilities(spots[side], &who[side], is_user));
        [old & !new, new & !old]
    }
}

impl<'a> Viewpoint<'a> {
    pub(super) fn new(cast: &Cast<'_>, grid: Rc<Grid>, person: &Person, foil: Foil<'a>) -> Self {
        let (mut variants, mut variant_of, mut seen) = (Vec::new(), Vec::new(), HashMap::default());
        let (mut held, mut shifted) = (Vec::new(), Vec::new());
        for channel in &grid.channels {
            let other = match foil {
                Foil::None => None,
                Foil::SharedWith(other) | Foil::Unlike(other) => Some(cast.principals(other, channel)),
            };
            let variant = Variant { own: cast.principals(person, channel), foil: other };
            let mut key = Vec::new();
            variant.own.iter().chain(variant.foil.iter().flatten()).for_each(|who| who.fingerprint(&mut key));
            variant_of.push(*seen.entry(key).or_insert_with(|| {
                for who in variant.foil.iter().chain([&variant.own]) {
                    let ids = SIDES
                        .map(|side| sorted(who[side].subject_numbers().iter().map(|at| cast.id(side, *at)).collect()));
                    let steady = |id: &u32| [OLD, NEW].iter().all(|side| ids[*side].binary_search(id).is_ok());
                    let declared = ids.iter().flatten().filter(|id| cast.entry(**id).redefined);
                    shifted.extend(declared.filter(|id| !steady(id) || cast.levels_differ(**id)));
                    held.extend(ids.iter().flatten());
                }
                variants.push(variant);
                variants.len() - 1
            }));
        }
        let is_user = person.user.is_some();
        Self { grid, variants, variant_of, is_user, foil, held: sorted(held), shifted: sorted(shifted) }
    }

    /// What changes at these spots, for each variant.
    pub(super) fn deltas(&self, cast: &Cast<'_>, spots: [Option<Spot>; 2]) -> Vec<Delta> {
        let delta = |variant: &Variant| {
            let own = cast.delta(spots, &variant.own, self.is_user);
            let (other, shared) = match self.foil {
                Foil::SharedWith(other) if own != [0; 2] => (other, true),
                Foil::Unlike(other) if own != [0; 2] => (other, false),
                _ => return own,
            };
            let foil = variant.foil.as_ref().map_or([0; 2], |who| cast.delta(spots, who, other.user.is_some()));
            SIDES.map(|side| own[side] & if shared { foil[side] } else { !foil[side] })
        };
        self.variants.iter().map(delta).collect()
    }

    /// The variants on which something is true of the person, set against the foil.
    pub(super) fn those(&self, test: impl Fn(&[Principal; 2]) -> bool) -> Vec<bool> {
        let shared = matches!(self.foil, Foil::SharedWith(_));
        let keep =
            |variant: &Variant| test(&variant.own) && variant.foil.as_ref().is_none_or(|who| test(who) == shared);
        self.variants.iter().map(keep).collect()
    }

    /// The channels of the chosen variants, in words.
    pub(super) fn describe(&self, chosen: &[bool]) -> Vec<Condition> {
        self.grid.describe(&self.variant_of.iter().map(|variant| chosen[*variant]).collect::<Vec<_>>())
    }

    /// The principals of the first chosen variant.
    pub(super) fn example(&self, chosen: &[bool]) -> &[Principal; 2] {
        &self.variants[chosen.iter().position(|chosen| *chosen).unwrap_or_default()].own
    }
}
