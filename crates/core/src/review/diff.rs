//! Finds where one person's abilities differ: evaluates each node that can matter, and joins the results into areas.

use foldhash::HashMap;

use super::{
    Area, Extent, Positions, Reach, SIDES,
    ability::{Abilities, each},
    merged_tree::{MergedId, MergedTree},
    person_view::{Delta, PersonView},
    subject_index::{SubjectIndex, sorted},
};
use crate::policy::{Interner, Rule};

/// An [`Area`], with merged node numbers in place of paths.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Region {
    pub(super) merged: MergedId,
    reach: Reach,
    except: Vec<(MergedId, Reach)>,
}

/// Abilities that only one side gives, with the channel variants and regions in which that is so.
#[derive(Debug)]
pub(super) struct Finding {
    pub(super) side: usize,
    pub(super) abilities: Abilities,
    pub(super) variants: Vec<bool>,
    pub(super) regions: Vec<Region>,
}

/// A node at which the answers, at the node or below it, differ from those of its parent.
struct Boundary {
    merged: MergedId,
    here: usize,
    below: usize,
}

impl Region {
    pub(super) fn area(&self, tree: &MergedTree<'_>) -> Area {
        let extent = |(merged, reach)| Extent { at: tree.path(merged), reach };
        Area { extent: extent((self.merged, self.reach)), except: self.except.iter().copied().map(extent).collect() }
    }

    /// A position inside the region.
    pub(super) fn positions(&self, tree: &MergedTree<'_>) -> Positions {
        let merged = tree.node(self.merged);
        if self.reach == Reach::Below { merged.below } else { merged.here }
    }

    /// Whether the exceptions cover the whole region. That is possible below a `closed` node.
    fn is_empty(&self, tree: &MergedTree<'_>) -> bool {
        let size = |(merged, reach): (MergedId, Reach)| match reach {
            Reach::Subtree => tree.node(merged).end - merged,
            Reach::Node => 1,
            Reach::Below => tree.node(merged).end - merged - 1,
        };
        tree.node(self.merged).closed
            && size((self.merged, self.reach)) == self.except.iter().copied().map(size).sum::<u32>()
    }
}

/// Every difference for `view` in the subtrees of `bounds` and at their ancestors.
pub(super) fn diff(
    subjects: &SubjectIndex<'_>,
    tree: &MergedTree<'_>,
    view: &PersonView<'_>,
    bounds: &[MergedId],
) -> Vec<Finding> {
    let mut answers = Interner::new();
    answers.number(&vec![[0; 2]; view.variants.len()]);
    let boundaries = boundaries(subjects, tree, view, &to_visit(subjects, tree, view, bounds), &mut answers);
    findings(&answers.values, |on| regions(tree, &boundaries, on))
}

/// The nodes at which the answers can change, and their ancestors, in tree order.
fn to_visit(
    subjects: &SubjectIndex<'_>,
    tree: &MergedTree<'_>,
    view: &PersonView<'_>,
    bounds: &[MergedId],
) -> Vec<MergedId> {
    let mut marks = Vec::new();
    for top in tree.affected(subjects, bounds, &view.held, &view.changed_roles) {
        let lists = view.held.iter().map(|subject| tree.with_rules.get(*subject)).chain([tree.shaped.as_slice()]);
        marks.extend(lists.flat_map(|list| tree.within(list, top)).chain([&top]));
    }
    let mut to_visit = vec![0];
    for mark in sorted(marks) {
        // An ancestor numbered no higher than the last listed node is that node's ancestor too, so is already listed.
        let (first, last) = (to_visit.len(), to_visit[to_visit.len() - 1]);
        let ancestors = std::iter::successors(Some(mark), |merged| Some(tree.node(*merged).parent));
        to_visit.extend(ancestors.take_while(|merged| *merged > last));
        to_visit[first..].reverse();
    }
    to_visit
}

/// Finds the boundaries. Nodes with the same rules and declarations above them share a state, which is evaluated once.
fn boundaries(
    subjects: &SubjectIndex<'_>,
    tree: &MergedTree<'_>,
    view: &PersonView<'_>,
    to_visit: &[MergedId],
    answers: &mut Interner<Vec<Delta>>,
) -> Vec<Boundary> {
    let numbers = SIDES.map(|side| Vec::from_iter(view.held.iter().filter_map(|id| subjects.entry(*id).numbers[side])));
    let with_rules = Vec::from_iter(
        view.held.iter().map(|id| tree.with_rules.get(*id)).filter(|merged_nodes| !merged_nodes.is_empty()),
    );
    // For each state's key: the state's number, and the number of its answers.
    let mut states: HashMap<Vec<u32>, (u32, usize)> = HashMap::default();
    let mut look_up = |key: &Vec<u32>, positions| {
        states.get(key).copied().unwrap_or_else(|| {
            let state = (states.len() as u32 + 1, answers.number(&view.deltas(subjects, positions)) as usize);
            states.insert(key.clone(), state);
            state
        })
    };
    let (mut boundaries, mut key) = (Vec::new(), Vec::new());
    let mut ancestors: Vec<(MergedId, (u32, usize))> = Vec::new();
    for &id in to_visit {
        let merged = tree.node(id);
        while ancestors.pop_if(|(end, _)| *end <= id).is_some() {}
        let above = ancestors.last().map_or((0, 0), |(_, state)| *state);
        key.clear();
        key.extend([0, above.0, merged.shape]);
        // Check the person's short lists first, because reading a node's rules is likely to be a cache miss.
        let is_theirs = with_rules.iter().any(|merged_nodes| merged_nodes.binary_search(&id).is_ok());
        let rules = if is_theirs { merged.rules(subjects) } else { [&[][..]; 2] };
        for (side, rules) in rules.into_iter().enumerate().filter(|(_, rules)| !rules.is_empty()) {
            let held = numbers[side].iter().map(|number| Rule::find(rules, *number));
            for rule in held.filter(|rule| !(rule.allow | rule.deny).is_empty()) {
                key.extend([rule.subject * 2 + side as u32, rule.allow.bits(), rule.deny.bits()]);
            }
        }
        let below = if key[2..] == [0] { above } else { look_up(&key, merged.below) };

        key.clear();
        key.extend([1, below.0, u32::from(merged.shape != 0)]);
        for (side, node) in SIDES.into_iter().filter_map(|side| Some((side, merged.nodes[side]?))) {
            let browsing = numbers[side]
                .iter()
                .filter(|number| merged.end > id + 1 && subjects.policy(side).browses_as_ancestor(node, **number));
            key.extend(browsing.map(|number| number * 2 + side as u32));
        }
        let here = if key[2..] == [0] { below } else { look_up(&key, merged.here) };
        if (here.1, below.1) != (above.1, above.1) {
            boundaries.push(Boundary { merged: id, here: here.1, below: below.1 });
        }
        ancestors.push((merged.end, below));
    }
    boundaries
}

/// Groups abilities by the variants on which they differ. `locate` returns the regions of the selected `answers`.
pub(super) fn findings(answers: &[Vec<Delta>], locate: impl Fn(&[bool]) -> Vec<Region>) -> Vec<Finding> {
    let mut found: Vec<Finding> = Vec::new();
    for side in SIDES {
        // Abilities that always change together form one bundle, and are located once.
        let mut bundles = vec![answers.iter().flatten().fold(0, |all, delta| all | delta[side])];
        for delta in answers.iter().flatten() {
            for index in 0..bundles.len() {
                let inside = bundles[index] & delta[side];
                if inside != 0 && inside != bundles[index] {
                    bundles[index] ^= inside;
                    bundles.push(inside);
                }
            }
        }
        bundles.sort_by_key(|bundle| each(*bundle).next().map(|(bit, _)| bit));
        for abilities in bundles {
            let mut sets = Interner::new();
            sets.number(&vec![false; answers.first().map_or(0, Vec::len)]);
            let set =
                |answer: &Vec<Delta>| sets.number(&answer.iter().map(|delta| delta[side] & abilities != 0).collect());
            let column: Vec<u32> = answers.iter().map(set).collect();
            for (number, variants) in (0..).zip(sets.values).skip(1) {
                let regions = locate(&Vec::from_iter(column.iter().map(|set| *set == number)));
                let same =
                    |other: &&mut Finding| (other.side, &other.variants, &other.regions) == (side, &variants, &regions);
                match found.iter_mut().find(same) {
                    Some(same) => same.abilities |= abilities,
                    None if regions.is_empty() => {}
                    None => found.push(Finding { side, abilities, variants, regions }),
                }
            }
        }
    }
    found
}

/// The findings at a single position. Each has one placeholder region, at the root.
pub(super) fn at_point(deltas: Vec<Delta>) -> Vec<Finding> {
    findings(&[deltas], |_| vec![Region { merged: 0, reach: Reach::Node, except: Vec::new() }])
}

fn regions(tree: &MergedTree<'_>, boundaries: &[Boundary], on: &[bool]) -> Vec<Region> {
    let mut regions: Vec<Region> = Vec::new();
    // For each boundary above this one: where its subtree ends, and the region that continues below it.
    let mut ancestors: Vec<(MergedId, Option<usize>)> = Vec::new();
    for boundary in boundaries {
        while ancestors.pop_if(|(end, _)| *end <= boundary.merged).is_some() {}
        let mut open = ancestors.last().and_then(|(_, open)| *open);
        let (here, below) = (on[boundary.here], on[boundary.below]);
        if let Some(index) = open {
            regions[index].except.extend(Reach::of(!here, !below).map(|reach| (boundary.merged, reach)));
        } else if let Some(reach) = Reach::of(here, below) {
            open = Some(regions.len());
            regions.push(Region { merged: boundary.merged, reach, except: Vec::new() });
        }
        ancestors.push((tree.node(boundary.merged).end, open.filter(|_| below)));
    }
    regions.retain(|region| !region.is_empty(tree));
    regions
}
