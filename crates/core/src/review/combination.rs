//! Changes that only people in several groups see.
//!
//! One side allows a person when none of their groups is denied, and each need is brought by one of them. So if
//! anyone is allowed there and refused on the other side, then so is a user in *all* the groups that the first side
//! does not deny, less those that bring one need of the other side. Those few people are put to the evaluator.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::{
    Ability, Combination, Direction, SIDES,
    ability::{Abilities, each, list, those},
    cast::{Cast, SubjectId, sorted},
    crowd::{Member, Scene},
    overlay::{Overlay, SiteId},
    survey::at_point,
    trail::{Cause, Frame},
    viewpoint::{Delta, Foil, Viewpoint},
};
use crate::{Operation, policy::Spot};

/// A person for whom only `side` gives `ability`.
struct Witness {
    side: usize,
    ability: Abilities,
    culprit: Option<SubjectId>,
    people: Vec<SubjectId>,
}

pub(super) struct Search<'a, 'p> {
    cast: &'a Cast<'p>,
    /// What has its example, under the present cause.
    shown: HashMap<(SiteId, Option<SubjectId>), Delta>,
    pub(super) incomplete: bool,
}

impl<'a, 'p> Search<'a, 'p> {
    pub(super) fn new(cast: &'a Cast<'p>) -> Self {
        Self { cast, shown: HashMap::default(), incomplete: false }
    }

    pub(super) fn everywhere(&mut self, overlay: &Overlay<'p>) -> Vec<Combination> {
        let (mut lines, mut causes, mut lineage) = (Vec::new(), Vec::new(), Vec::<Frame>::new());
        let (mut suspects, mut asked) = (HashMap::default(), HashSet::default());
        let value_writes = those(|ability| ability.operation.writes_value());
        for (id, site) in (0..).zip(&overlay.sites) {
            let bare = site.rules(self.cast).iter().all(|rules| rules.is_empty());
            if bare && site.shape == 0 {
                continue;
            }
            while lineage.pop_if(|frame| frame.end <= id).is_some() {}
            let mut frame = Frame { end: site.end, ..lineage.last().copied().unwrap_or_default() };
            if let Some(mut cause) = frame.follow(self.cast, site, value_writes) {
                // Changes further up go on here, beside the new ones.
                if let Some(Cause { culprits, general, .. }) = frame.cause.map(|index| &causes[index]) {
                    cause.culprits = sorted([culprits.as_slice(), &cause.culprits].concat());
                    cause.general |= general;
                }
                (frame.cause, frame.settled) = (Some(causes.len()), [0; 2]);
                causes.push(Cause { site: id, ..cause });
            }
            if let Some(cause) = frame.cause.map(|index| &causes[index]) {
                let wanted: Delta = *suspects.entry(frame.trail).or_insert_with(|| frame.trail.suspects());
                let shown = self.settled(cause, |_| [0; 2]);
                let wanted = SIDES.map(|side| wanted[side] & !frame.settled[side] & !shown[side]);
                let twin = bare && site.end == id + 1 && wanted != [0; 2] && !asked.insert((site.parent, site.shape));
                let known = |spots: [Option<Spot>; 2]| spots.map(|spot| spot.is_some());
                let points = [Some(site.here), (known(site.here) != known(site.below)).then_some(site.below)];
                for spots in points.into_iter().flatten().filter(|_| wanted != [0; 2] && !twin) {
                    let (witnesses, settled) = self.at(spots, wanted, cause);
                    frame.settled = SIDES.map(|side| frame.settled[side] | settled[side]);
                    lines.extend(self.lines(overlay, (cause.site, id), spots, witnesses));
                }
            }
            lineage.push(frame);
        }
        lines.sort_by_key(|line| line.direction);
        lines
    }

    /// Whether some combination sees a change at one point.
    pub(super) fn finds_any(&mut self, spots: [Option<Spot>; 2]) -> bool {
        self.shown.clear();
        !self.at(spots, [!0; 2], &Cause { general: true, ..Cause::default() }).0.is_empty()
    }

    /// What every culprit has an example for, or sees `alone`.
    fn settled(&self, cause: &Cause, alone: impl Fn(Option<SubjectId>) -> Delta) -> Delta {
        let mut all = [!0; 2];
        for culprit in cause.general.then_some(None).into_iter().chain(cause.culprits.iter().copied().map(Some)) {
            let (shown, alone) = (self.shown.get(&(cause.site, culprit)).copied().unwrap_or_default(), alone(culprit));
            all = SIDES.map(|side| all[side] & (shown[side] | alone[side]));
            if all == [0; 2] {
                break;
            }
        }
        all
    }

    /// The new examples at one point, and what is settled below it.
    fn at(&mut self, spots: [Option<Spot>; 2], wanted: Delta, cause: &Cause) -> (Vec<Witness>, Delta) {
        let cast = self.cast;
        let browsing = each(wanted[0] | wanted[1]).any(|(_, ability)| ability.operation == Operation::Browse);
        let involved = cast.involved(spots, browsing);
        let (people, grid) = (cast.people(&involved), cast.grid(&involved));
        self.incomplete |= !grid.complete;
        let (mut witnesses, mut alone) = (Vec::new(), HashMap::<_, Delta>::default());
        for channel in grid.channels.iter().filter(|_| people.len() > 1) {
            let scene = Scene { cast, spots, channel };
            let nobody = scene.member(&[]);
            // Those who stand alike are asked about as one.
            let (mut kinds, mut index) = (Vec::<(Vec<SubjectId>, Member)>::new(), HashMap::default());
            for &id in &people {
                let member = scene.member(&[id]);
                let levels = member.principals.each_ref().map(|who| who.level_numbers().to_vec());
                let key =
                    (member.footings, levels, cast.entry(id).is_user(), cause.culprits.binary_search(&id).is_ok());
                let at = *index.entry(key).or_insert(kinds.len());
                kinds.extend((at == kinds.len()).then_some((Vec::new(), member)));
                kinds[at].0.push(id);
            }
            let singles = kinds.iter().flat_map(|(ids, member)| ids.iter().map(move |id| (Some(*id), member)));
            for (id, member) in singles.chain([(None, &nobody)]) {
                let seen = alone.entry(id).or_default();
                *seen = SIDES.map(|side| seen[side] | member.abilities[side] & !member.abilities[1 - side]);
            }
            for side in SIDES {
                for (bit, ability) in each(wanted[side]) {
                    if !nobody.only_on(side, bit) && scene.is_open_to(&nobody, side, ability) {
                        self.examples(&scene, (&nobody, &kinds), (side, bit, ability), cause, &mut witnesses);
                    }
                }
            }
        }
        (witnesses, self.settled(cause, |culprit| alone.get(&culprit).copied().unwrap_or_default()))
    }

    /// Finds an example for each culprit that has none yet.
    fn examples(
        &mut self,
        scene: &Scene<'_, 'p>,
        (nobody, kinds): (&Member, &[(Vec<SubjectId>, Member)]),
        (side, bit, ability): (usize, Abilities, Ability),
        cause: &Cause,
        witnesses: &mut Vec<Witness>,
    ) {
        let is_culprit = |id: &SubjectId| cause.culprits.binary_search(id).is_ok();
        let mut pool: Vec<(SubjectId, &Member)> = (kinds.iter().map(|(ids, member)| (ids[0], member)))
            .filter(|(_, member)| !member.only_on(side, bit) && scene.is_open_to(member, side, ability))
            .collect();
        while let Some(people) = witness(scene, nobody, &pool, (side, bit, ability)) {
            let lost = |id: &&SubjectId| {
                pool.iter().any(|(other, member)| other == *id && member.footings[0] != member.footings[1])
            };
            let blamed = people.iter().filter(|id| is_culprit(id));
            let blamed = blamed.clone().find(lost).or(blamed.clone().next()).copied();
            let alike = kinds.iter().find(|(ids, _)| Some(ids[0]) == blamed);
            let culprits = alike.map_or(vec![None], |(ids, _)| ids.iter().copied().map(Some).collect());
            for culprit in culprits {
                let shown = &mut self.shown.entry((cause.site, culprit)).or_default()[side];
                if std::mem::replace(shown, *shown | bit) & bit == 0 {
                    let people = people.iter().map(|id| culprit.filter(|_| Some(*id) == blamed).unwrap_or(*id));
                    witnesses.push(Witness { side, ability: bit, culprit, people: sorted(people.collect()) });
                }
            }
            let Some(blamed) = blamed else { return };
            pool.retain(|(id, _)| *id != blamed);
        }
    }

    fn lines(
        &self,
        overlay: &Overlay<'p>,
        (within, at): (SiteId, SiteId),
        spots: [Option<Spot>; 2],
        witnesses: Vec<Witness>,
    ) -> Vec<Combination> {
        let cast = self.cast;
        let mut joined: BTreeMap<_, Abilities> = BTreeMap::new();
        for Witness { side, ability, culprit, people } in witnesses {
            *joined.entry((side, culprit, people)).or_default() |= ability;
        }
        let mut lines = Vec::new();
        for ((side, culprit, people), abilities) in joined {
            let view = Viewpoint::new(cast, cast.grid_for(&people), &cast.person(&people), Foil::None);
            let mut deltas = view.deltas(cast, spots);
            deltas.iter_mut().for_each(|delta| (delta[side], delta[1 - side]) = (delta[side] & abilities, 0));
            lines.extend(at_point(deltas).into_iter().map(|found| Combination {
                who: culprit.and_then(|id| cast.entry(id).who()),
                direction: Direction::of(side),
                abilities: list(found.abilities),
                within: overlay.path(within),
                example: people.iter().filter_map(|id| cast.entry(*id).who()).collect(),
                example_at: overlay.path(at),
                when: view.describe(&found.variants),
            }));
        }
        lines
    }
}

/// A smallest set from `pool`, with at most one user, to which only `side` gives the ability.
fn witness(
    scene: &Scene<'_, '_>,
    nobody: &Member,
    pool: &[(SubjectId, &Member)],
    (side, bit, ability): (usize, Abilities, Ability),
) -> Option<Vec<SubjectId>> {
    let other = 1 - side;
    let sees = |ids: &[SubjectId]| ids.len() > 1 && scene.member(ids).only_on(side, bit);
    let withheld = scene.needs(nobody, other, ability).into_iter().map(Some).chain([None]);
    let wanted = scene.needs(nobody, side, ability);
    let mut people = withheld.into_iter().find_map(|need| {
        let left: Vec<_> =
            pool.iter().filter(|(_, member)| need.is_none_or(|need| !member.brings(other, need))).collect();
        if !wanted.iter().all(|need| left.iter().any(|(_, member)| member.brings(side, *need))) {
            return None;
        }
        let (users, groups): (Vec<_>, Vec<_>) =
            left.iter().map(|(id, _)| *id).partition(|id| scene.cast.entry(*id).is_user());
        let users = [None].into_iter().chain(users.into_iter().map(Some));
        users.map(|user| Vec::from_iter(groups.iter().copied().chain(user))).find(|ids| sees(ids))
    })?;
    for index in (0..people.len()).rev() {
        let without = [&people[..index], &people[index + 1..]].concat();
        if sees(&without) {
            people = without;
        }
    }
    Some(people)
}
