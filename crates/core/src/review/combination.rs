//! Finds changes that affect only people who are in several groups.
//!
//! A policy allows a person if none of their groups is denied and each need is provided by some group. Suppose that
//! someone is allowed on one side and refused on the other. Then the same is true of a user in *all* groups that the
//! first side does not deny, except those that provide one need of the other side. Only these few users are evaluated.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::{
    Ability, Combination, Direction, Positions, SIDES,
    ability::{Abilities, each, list, matching},
    candidates::{Candidate, Probe},
    diff::at_point,
    merged_tree::{MergedId, MergedTree},
    person_view::{Baseline, Delta, PersonView},
    prune::{Cause, Frame},
    subject_index::{SubjectId, SubjectIndex, sorted},
};
use crate::Operation;

/// A set of subjects that has `ability` only on `side`.
struct Example {
    side: usize,
    ability: Abilities,
    suspect: Option<SubjectId>,
    people: Vec<SubjectId>,
}

pub(super) struct Search<'a, 'p> {
    subjects: &'a SubjectIndex<'p>,
    /// The abilities that already have an example, by the node of the change and the changed subject.
    shown: HashMap<(MergedId, Option<SubjectId>), Delta>,
    pub(super) incomplete: bool,
}

impl<'a, 'p> Search<'a, 'p> {
    pub(super) fn new(subjects: &'a SubjectIndex<'p>) -> Self {
        Self { subjects, shown: HashMap::default(), incomplete: false }
    }

    pub(super) fn find_all(&mut self, tree: &MergedTree<'p>) -> Vec<Combination> {
        let (mut lines, mut causes, mut ancestors) = (Vec::new(), Vec::new(), Vec::<Frame>::new());
        let (mut to_check, mut asked) = (HashMap::default(), HashSet::default());
        let value_writes = matching(|ability| ability.operation.writes_value());
        for (id, merged) in (0..).zip(&tree.nodes) {
            let no_rules = merged.rules(self.subjects).iter().all(|rules| rules.is_empty());
            if no_rules && merged.shape == 0 {
                continue;
            }
            while ancestors.pop_if(|frame| frame.end <= id).is_some() {}
            let mut frame = Frame { end: merged.end, ..ancestors.last().copied().unwrap_or_default() };
            if let Some(mut cause) = frame.descend(self.subjects, merged, value_writes) {
                // Changes at the ancestors apply here too.
                if let Some(Cause { suspects, general, .. }) = frame.cause.map(|index| &causes[index]) {
                    cause.suspects = sorted([suspects.as_slice(), &cause.suspects].concat());
                    cause.general |= general;
                }
                (frame.cause, frame.covered) = (Some(causes.len()), [0; 2]);
                causes.push(Cause { merged: id, ..cause });
            }
            if let Some(cause) = frame.cause.map(|index| &causes[index]) {
                let wanted: Delta = *to_check.entry(frame.prune).or_insert_with(|| frame.prune.abilities_to_check());
                let shown = self.covered(cause, |_| [0; 2]);
                let wanted = SIDES.map(|side| wanted[side] & !frame.covered[side] & !shown[side]);
                let repeated = no_rules
                    && merged.end == id + 1
                    && wanted != [0; 2]
                    && !asked.insert((merged.parent, merged.shape));
                let known = |positions: Positions| positions.map(|position| position.is_some());
                let points = [Some(merged.here), (known(merged.here) != known(merged.below)).then_some(merged.below)];
                for positions in points.into_iter().flatten().filter(|_| wanted != [0; 2] && !repeated) {
                    let (examples, covered) = self.at(positions, wanted, cause);
                    frame.covered = SIDES.map(|side| frame.covered[side] | covered[side]);
                    lines.extend(self.lines(tree, (cause.merged, id), positions, examples));
                }
            }
            ancestors.push(frame);
        }
        lines.sort_by_key(|line| line.direction);
        lines
    }

    /// Whether any combination of groups is affected by a change at these positions.
    pub(super) fn finds_any(&mut self, positions: Positions) -> bool {
        self.shown.clear();
        !self.at(positions, [!0; 2], &Cause { general: true, ..Cause::default() }).0.is_empty()
    }

    /// The abilities that need no more examples: each suspect has one, or is affected `alone` and so has its own line.
    fn covered(&self, cause: &Cause, alone: impl Fn(Option<SubjectId>) -> Delta) -> Delta {
        let mut all = [!0; 2];
        for suspect in cause.general.then_some(None).into_iter().chain(cause.suspects.iter().copied().map(Some)) {
            let (shown, alone) =
                (self.shown.get(&(cause.merged, suspect)).copied().unwrap_or_default(), alone(suspect));
            all = SIDES.map(|side| all[side] & (shown[side] | alone[side]));
            if all == [0; 2] {
                break;
            }
        }
        all
    }

    /// The new examples at these positions, and the abilities that need no more examples below them.
    fn at(&mut self, positions: Positions, wanted: Delta, cause: &Cause) -> (Vec<Example>, Delta) {
        let subjects = self.subjects;
        let browsing = each(wanted[0] | wanted[1]).any(|(_, ability)| ability.operation == Operation::Browse);
        let involved = subjects.involved(positions, browsing);
        let (people, matrix) = (subjects.people(&involved), subjects.matrix(&involved));
        self.incomplete |= !matrix.complete;
        let (mut examples, mut alone) = (Vec::new(), HashMap::<_, Delta>::default());
        for channel in matrix.channels.iter().filter(|_| people.len() > 1) {
            let probe = Probe { subjects, positions, channel };
            let no_groups = probe.candidate(&[]);
            // Subjects with the same effect here are evaluated once, as one kind.
            let (mut kinds, mut index) = (Vec::<(Vec<SubjectId>, Candidate)>::new(), HashMap::default());
            for &id in &people {
                let candidate = probe.candidate(&[id]);
                let levels = candidate.principals.each_ref().map(|who| who.level_numbers().to_vec());
                let key =
                    (candidate.inputs, levels, subjects.entry(id).is_user(), cause.suspects.binary_search(&id).is_ok());
                let at = *index.entry(key).or_insert(kinds.len());
                kinds.extend((at == kinds.len()).then_some((Vec::new(), candidate)));
                kinds[at].0.push(id);
            }
            let singles = kinds.iter().flat_map(|(ids, candidate)| ids.iter().map(move |id| (Some(*id), candidate)));
            for (id, candidate) in singles.chain([(None, &no_groups)]) {
                let seen = alone.entry(id).or_default();
                *seen = SIDES.map(|side| seen[side] | candidate.abilities[side] & !candidate.abilities[1 - side]);
            }
            for side in SIDES {
                for (bit, ability) in each(wanted[side]) {
                    if !no_groups.only_on(side, bit) && probe.could_gain(&no_groups, side, ability) {
                        self.examples(&probe, (&no_groups, &kinds), (side, bit, ability), cause, &mut examples);
                    }
                }
            }
        }
        (examples, self.covered(cause, |suspect| alone.get(&suspect).copied().unwrap_or_default()))
    }

    /// Finds an example for each suspect that has none yet.
    fn examples(
        &mut self,
        probe: &Probe<'_, 'p>,
        (no_groups, kinds): (&Candidate, &[(Vec<SubjectId>, Candidate)]),
        (side, bit, ability): (usize, Abilities, Ability),
        cause: &Cause,
        examples: &mut Vec<Example>,
    ) {
        let is_suspect = |id: &SubjectId| cause.suspects.binary_search(id).is_ok();
        let mut pool: Vec<(SubjectId, &Candidate)> = (kinds.iter().map(|(ids, candidate)| (ids[0], candidate)))
            .filter(|(_, candidate)| !candidate.only_on(side, bit) && probe.could_gain(candidate, side, ability))
            .collect();
        while let Some(people) = smallest_example(probe, no_groups, &pool, (side, bit, ability)) {
            let lost = |id: &&SubjectId| {
                pool.iter().any(|(other, candidate)| other == *id && candidate.inputs[0] != candidate.inputs[1])
            };
            let changed = people.iter().filter(|id| is_suspect(id));
            let changed = changed.clone().find(lost).or(changed.clone().next()).copied();
            let alike = kinds.iter().find(|(ids, _)| Some(ids[0]) == changed);
            let suspects = alike.map_or(vec![None], |(ids, _)| ids.iter().copied().map(Some).collect());
            for suspect in suspects {
                let shown = &mut self.shown.entry((cause.merged, suspect)).or_default()[side];
                if std::mem::replace(shown, *shown | bit) & bit == 0 {
                    let people = people.iter().map(|id| suspect.filter(|_| Some(*id) == changed).unwrap_or(*id));
                    examples.push(Example { side, ability: bit, suspect, people: sorted(people.collect()) });
                }
            }
            let Some(changed) = changed else { return };
            pool.retain(|(id, _)| *id != changed);
        }
    }

    fn lines(
        &self,
        tree: &MergedTree<'p>,
        (within, at): (MergedId, MergedId),
        positions: Positions,
        examples: Vec<Example>,
    ) -> Vec<Combination> {
        let subjects = self.subjects;
        let mut joined: BTreeMap<_, Abilities> = BTreeMap::new();
        for Example { side, ability, suspect, people } in examples {
            *joined.entry((side, suspect, people)).or_default() |= ability;
        }
        let mut lines = Vec::new();
        for ((side, suspect, people), abilities) in joined {
            let view =
                PersonView::new(subjects, subjects.matrix_for(&people), &subjects.person(&people), Baseline::None);
            let mut deltas = view.deltas(subjects, positions);
            deltas.iter_mut().for_each(|delta| (delta[side], delta[1 - side]) = (delta[side] & abilities, 0));
            lines.extend(at_point(deltas).into_iter().map(|found| Combination {
                who: suspect.and_then(|id| subjects.entry(id).who()),
                direction: Direction::of(side),
                abilities: list(found.abilities),
                within: tree.path(within),
                example: people.iter().filter_map(|id| subjects.entry(*id).who()).collect(),
                example_at: tree.path(at),
                when: view.describe(&found.variants),
            }));
        }
        lines
    }
}

/// A minimal set of subjects from `pool`, with at most one user, that has the ability only on `side`.
fn smallest_example(
    probe: &Probe<'_, '_>,
    no_groups: &Candidate,
    pool: &[(SubjectId, &Candidate)],
    (side, bit, ability): (usize, Abilities, Ability),
) -> Option<Vec<SubjectId>> {
    let other = 1 - side;
    let sees = |ids: &[SubjectId]| ids.len() > 1 && probe.candidate(ids).only_on(side, bit);
    let withheld = probe.needs(no_groups, other, ability).into_iter().map(Some).chain([None]);
    let wanted = probe.needs(no_groups, side, ability);
    let mut people = withheld.into_iter().find_map(|need| {
        let left: Vec<_> =
            pool.iter().filter(|(_, candidate)| need.is_none_or(|need| !candidate.provides(other, need))).collect();
        if !wanted.iter().all(|need| left.iter().any(|(_, candidate)| candidate.provides(side, *need))) {
            return None;
        }
        let (users, groups): (Vec<_>, Vec<_>) =
            left.iter().map(|(id, _)| *id).partition(|id| probe.subjects.entry(*id).is_user());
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
