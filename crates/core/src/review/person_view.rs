//! One person's principals on every kind of channel, under both policies.

use std::rc::Rc;

use foldhash::HashMap;

use super::{
    Condition, NEW, OLD, Positions, SIDES,
    ability::Abilities,
    channel_matrix::ChannelMatrix,
    subject_index::{SubjectId, SubjectIndex, sorted},
    who::Person,
};
use crate::Principal;

/// What is lost and what is gained: by side, the abilities that only that side gives.
pub(super) type Delta = [Abilities; 2];

/// Another person whose changes are compared with this person's, so that no line repeats another.
#[derive(Clone, Copy)]
pub(super) enum Baseline<'a> {
    None,
    /// Keep only the changes that the other person has too.
    SharedWith(&'a Person),
    /// Keep only the changes that the other person does not have.
    Unlike(&'a Person),
}

/// The principals of the person and the baseline, for a set of channels that both policies treat alike.
pub(super) struct Variant {
    pub(super) own: [Principal; 2],
    baseline: Option<[Principal; 2]>,
}

pub(super) struct PersonView<'a> {
    pub(super) matrix: Rc<ChannelMatrix>,
    pub(super) variants: Vec<Variant>,
    variant_of: Vec<usize>,
    is_user: bool,
    baseline: Baseline<'a>,
    /// The subjects held on any channel and either side.
    pub(super) held: Vec<SubjectId>,
    /// The roles that are held on one side only, or that give different levels on the two sides.
    pub(super) changed_roles: Vec<SubjectId>,
}

impl SubjectIndex<'_> {
    pub(super) fn delta(&self, positions: Positions, who: &[Principal; 2], is_user: bool) -> Delta {
        let [old, new] = SIDES.map(|side| self.evaluators[side].abilities(positions[side], &who[side], is_user));
        [old & !new, new & !old]
    }
}

impl<'a> PersonView<'a> {
    pub(super) fn new(
        subjects: &SubjectIndex<'_>,
        matrix: Rc<ChannelMatrix>,
        person: &Person,
        baseline: Baseline<'a>,
    ) -> Self {
        let (mut variants, mut variant_of, mut seen) = (Vec::new(), Vec::new(), HashMap::default());
        let (mut held, mut changed_roles) = (Vec::new(), Vec::new());
        for channel in &matrix.channels {
            let other = match baseline {
                Baseline::None => None,
                Baseline::SharedWith(other) | Baseline::Unlike(other) => Some(subjects.principals(other, channel)),
            };
            let variant = Variant { own: subjects.principals(person, channel), baseline: other };
            let mut key = Vec::new();
            variant.own.iter().chain(variant.baseline.iter().flatten()).for_each(|who| who.fingerprint(&mut key));
            variant_of.push(*seen.entry(key).or_insert_with(|| {
                for who in variant.baseline.iter().chain([&variant.own]) {
                    let ids = SIDES.map(|side| {
                        sorted(who[side].subject_numbers().iter().map(|at| subjects.id(side, *at)).collect())
                    });
                    let steady = |id: &u32| [OLD, NEW].iter().all(|side| ids[*side].binary_search(id).is_ok());
                    let declared = ids.iter().flatten().filter(|id| subjects.entry(**id).redefined);
                    changed_roles.extend(declared.filter(|id| !steady(id) || subjects.levels_differ(**id)));
                    held.extend(ids.iter().flatten());
                }
                variants.push(variant);
                variants.len() - 1
            }));
        }
        let is_user = person.user.is_some();
        let (held, changed_roles) = (sorted(held), sorted(changed_roles));
        Self { matrix, variants, variant_of, is_user, baseline, held, changed_roles }
    }

    /// What changes at these positions, for each variant.
    pub(super) fn deltas(&self, subjects: &SubjectIndex<'_>, positions: Positions) -> Vec<Delta> {
        let delta = |variant: &Variant| {
            let own = subjects.delta(positions, &variant.own, self.is_user);
            let (other, shared) = match self.baseline {
                Baseline::SharedWith(other) if own != [0; 2] => (other, true),
                Baseline::Unlike(other) if own != [0; 2] => (other, false),
                _ => return own,
            };
            let baseline =
                variant.baseline.as_ref().map_or([0; 2], |who| subjects.delta(positions, who, other.user.is_some()));
            SIDES.map(|side| own[side] & if shared { baseline[side] } else { !baseline[side] })
        };
        self.variants.iter().map(delta).collect()
    }

    /// The variants on which `test` is true of the person, filtered by the baseline.
    pub(super) fn variants_where(&self, test: impl Fn(&[Principal; 2]) -> bool) -> Vec<bool> {
        let shared = matches!(self.baseline, Baseline::SharedWith(_));
        let keep =
            |variant: &Variant| test(&variant.own) && variant.baseline.as_ref().is_none_or(|who| test(who) == shared);
        self.variants.iter().map(keep).collect()
    }

    /// The conditions that describe the channels of the chosen variants.
    pub(super) fn describe(&self, chosen: &[bool]) -> Vec<Condition> {
        self.matrix.describe(&self.variant_of.iter().map(|variant| chosen[*variant]).collect::<Vec<_>>())
    }

    /// The principals of the first chosen variant.
    pub(super) fn example(&self, chosen: &[bool]) -> &[Principal; 2] {
        &self.variants[chosen.iter().position(|chosen| *chosen).unwrap_or_default()].own
    }
}
