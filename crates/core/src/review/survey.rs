//! Where one person's abilities differ: asks at each site that can matter, and joins the answers into areas.

use std::hash::Hash;

use foldhash::HashMap;

use super::{
    Area, Extent, Reach, SIDES,
    ability::{Abilities, each},
    cast::{Cast, sorted},
    overlay::{Overlay, SiteId},
    viewpoint::{Delta, Viewpoint},
};
use crate::policy::{Rule, Spot};

/// An [`Area`] in site numbers.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Patch {
    pub(super) site: SiteId,
    reach: Reach,
    except: Vec<(SiteId, Reach)>,
}

/// Abilities that only one side gives, on some variants, in some patches.
#[derive(Debug)]
pub(super) struct Finding {
    pub(super) side: usize,
    pub(super) abilities: Abilities,
    pub(super) variants: Vec<bool>,
    pub(super) patches: Vec<Patch>,
}

/// A site whose answers, at it or below it, are not those that it would inherit.
struct Turn {
    site: SiteId,
    here: usize,
    below: usize,
}

impl Patch {
    pub(super) fn area(&self, overlay: &Overlay<'_>) -> Area {
        let extent = |(site, reach)| Extent { at: overlay.path(site), reach };
        Area { extent: extent((self.site, self.reach)), except: self.except.iter().copied().map(extent).collect() }
    }

    /// A point that lies in it.
    pub(super) fn spots(&self, overlay: &Overlay<'_>) -> [Option<Spot>; 2] {
        let site = overlay.site(self.site);
        if self.reach == Reach::Below { site.below } else { site.here }
    }

    /// Below a closed site, the exceptions can leave no node at all.
    fn is_void(&self, overlay: &Overlay<'_>) -> bool {
        let size = |(site, reach): (SiteId, Reach)| match reach {
            Reach::Subtree => overlay.site(site).end - site,
            Reach::Node => 1,
            Reach::Below => overlay.site(site).end - site - 1,
        };
        overlay.site(self.site).closed
            && size((self.site, self.reach)) == self.except.iter().copied().map(size).sum::<u32>()
    }
}

/// Numbers distinct values from 0.
struct Distinct<T>(HashMap<T, usize>, Vec<T>);

impl<T: Clone + Eq + Hash> Distinct<T> {
    fn starting_with(first: T) -> Self {
        Self(HashMap::from_iter([(first.clone(), 0)]), vec![first])
    }

    fn number(&mut self, value: T) -> usize {
        *self.0.entry(value).or_insert_with_key(|value| {
            self.1.push(value.clone());
            self.1.len() - 1
        })
    }
}

/// All that differs for `view` in the subtrees of `bounds`, and on the way down to them.
pub(super) fn survey(cast: &Cast<'_>, overlay: &Overlay<'_>, view: &Viewpoint<'_>, bounds: &[SiteId]) -> Vec<Finding> {
    let mut answers = Distinct::starting_with(vec![[0; 2]; view.variants.len()]);
    let turns = turns(cast, overlay, view, &stops(cast, overlay, view, bounds), &mut answers);
    findings(&answers.1, |on| patches(overlay, &turns, on))
}

/// The sites at which the answers can turn, and their ancestors, in order.
fn stops(cast: &Cast<'_>, overlay: &Overlay<'_>, view: &Viewpoint<'_>, bounds: &[SiteId]) -> Vec<SiteId> {
    let mut marks = Vec::new();
    for top in overlay.affected(cast, bounds, &view.held, &view.shifted) {
        let lists = view.held.iter().map(|subject| overlay.ruled.get(*subject)).chain([overlay.shaped.as_slice()]);
        marks.extend(lists.flat_map(|list| overlay.within(list, top)).chain([&top]));
    }
    let mut stops = vec![0];
    for mark in sorted(marks) {
        // An ancestor that comes no later than the last stop is that stop's ancestor too, and so is listed.
        let (first, last) = (stops.len(), stops[stops.len() - 1]);
        let lineage = std::iter::successors(Some(mark), |site| Some(overlay.site(*site).parent));
        stops.extend(lineage.take_while(|site| *site > last));
        stops[first..].reverse();
    }
    stops
}

/// Sites that are reached past the same declarations and rules share a state, and are asked about only once.
fn turns(
    cast: &Cast<'_>,
    overlay: &Overlay<'_>,
    view: &Viewpoint<'_>,
    stops: &[SiteId],
    answers: &mut Distinct<Vec<Delta>>,
) -> Vec<Turn> {
    let numbers = SIDES.map(|side| Vec::from_iter(view.held.iter().filter_map(|id| cast.entry(*id).numbers[side])));
    let ruled = Vec::from_iter(view.held.iter().map(|id| overlay.ruled.get(*id)).filter(|sites| !sites.is_empty()));
    // Each key leads to its own number, and to that of its answers.
    let mut states: HashMap<Vec<u32>, (u32, usize)> = HashMap::default();
    let mut look_up = |key: &Vec<u32>, spots| {
        states.get(key).copied().unwrap_or_else(|| {
            let state = (states.len() as u32 + 1, answers.number(view.deltas(cast, spots)));
            states.insert(key.clone(), state);
            state
        })
    };
    let (mut turns, mut key) = (Vec::new(), Vec::new());
    let mut lineage: Vec<(SiteId, (u32, usize))> = Vec::new();
    for &id in stops {
        let site = overlay.site(id);
        while lineage.pop_if(|(end, _)| *end <= id).is_some() {}
        let above = lineage.last().map_or((0, 0), |(_, state)| *state);
        key.clear();
        key.extend([0, above.0, site.shape]);
        // A person's few sites are at hand, while the rules of a site are far apart in memory.
        let is_theirs = ruled.iter().any(|sites| sites.binary_search(&id).is_ok());
        let rules = if is_theirs { site.rules(cast) } else { [&[][..]; 2] };
        for (side, rules) in rules.into_iter().enumerate().filter(|(_, rules)| !rules.is_empty()) {
            let held = numbers[side].iter().map(|number| Rule::find(rules, *number));
            for rule in held.filter(|rule| !(rule.allow | rule.deny).is_empty()) {
                key.extend([rule.subject * 2 + side as u32, rule.allow.bits(), rule.deny.bits()]);
            }
        }
        let below = if key[2..] == [0] { above } else { look_up(&key, site.below) };

        key.clear();
        key.extend([1, below.0, u32::from(site.shape != 0)]);
        for (side, node) in SIDES.into_iter().filter_map(|side| Some((side, site.nodes[side]?))) {
            let guided =
                numbers[side].iter().filter(|number| site.end > id + 1 && cast.policy(side).guides(node, **number));
            key.extend(guided.map(|number| number * 2 + side as u32));
        }
        let here = if key[2..] == [0] { below } else { look_up(&key, site.here) };
        if (here.1, below.1) != (above.1, above.1) {
            turns.push(Turn { site: id, here: here.1, below: below.1 });
        }
        lineage.push((site.end, below));
    }
    turns
}

/// Sorts abilities by the variants on which they differ. `locate` finds where some of the `answers` are given.
pub(super) fn findings(answers: &[Vec<Delta>], locate: impl Fn(&[bool]) -> Vec<Patch>) -> Vec<Finding> {
    let mut found: Vec<Finding> = Vec::new();
    for side in SIDES {
        // Abilities that come and go together are located once.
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
            let mut sets = Distinct::starting_with(vec![false; answers.first().map_or(0, Vec::len)]);
            let set =
                |answer: &Vec<Delta>| sets.number(answer.iter().map(|delta| delta[side] & abilities != 0).collect());
            let column: Vec<usize> = answers.iter().map(set).collect();
            for (number, variants) in sets.1.into_iter().enumerate().skip(1) {
                let patches = locate(&Vec::from_iter(column.iter().map(|set| *set == number)));
                let twin =
                    |other: &&mut Finding| (other.side, &other.variants, &other.patches) == (side, &variants, &patches);
                match found.iter_mut().find(twin) {
                    Some(twin) => twin.abilities |= abilities,
                    None if patches.is_empty() => {}
                    None => found.push(Finding { side, abilities, variants, patches }),
                }
            }
        }
    }
    found
}

/// What differs at one point, which stands in each finding as the cluster.
pub(super) fn at_point(deltas: Vec<Delta>) -> Vec<Finding> {
    findings(&[deltas], |_| vec![Patch { site: 0, reach: Reach::Node, except: Vec::new() }])
}

fn patches(overlay: &Overlay<'_>, turns: &[Turn], on: &[bool]) -> Vec<Patch> {
    let mut patches: Vec<Patch> = Vec::new();
    // For each turn above: where its subtree ends, and the patch that is open below it.
    let mut lineage: Vec<(SiteId, Option<usize>)> = Vec::new();
    for turn in turns {
        while lineage.pop_if(|(end, _)| *end <= turn.site).is_some() {}
        let mut open = lineage.last().and_then(|(_, open)| *open);
        let (here, below) = (on[turn.here], on[turn.below]);
        if let Some(index) = open {
            patches[index].except.extend(Reach::of(!here, !below).map(|reach| (turn.site, reach)));
        } else if let Some(reach) = Reach::of(here, below) {
            open = Some(patches.len());
            patches.push(Patch { site: turn.site, reach, except: Vec::new() });
        }
        lineage.push((overlay.site(turn.site).end, open.filter(|_| below)));
    }
    patches.retain(|patch| !patch.is_void(overlay));
    patches
}
