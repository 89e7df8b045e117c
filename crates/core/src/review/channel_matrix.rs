//! One sample channel for each kind that some roles distinguish, and the conditions that describe a set of them.

use std::collections::BTreeSet;

use super::{Condition, Values, who::UNNAMED};
use crate::{Channel, Name, SecurityMode, policy::CompiledRole};

/// Up to this many zones, every combination is tried. With more: each zone, each pair, and all together.
const COMBINED_ZONES: usize = 6;
/// Combinations of zones are left out beyond this many channels.
const CHANNELS: usize = 8192;

const MODE: usize = 0;
const TRUST: usize = 1;
const APPLICATION: usize = 2;
const ENDPOINT: usize = 3;
/// Each zone is an axis of its own, from here on.
const ZONES: usize = 4;

/// The properties of a channel that matter whichever roles a session holds.
#[derive(Debug, Default)]
pub(super) struct Axes<'p> {
    pub(super) modes: bool,
    pub(super) trust: bool,
    pub(super) zones: BTreeSet<&'p str>,
}

#[derive(Debug, Clone)]
pub(super) struct ChannelMatrix {
    pub(super) channels: Vec<Channel>,
    /// False where some combinations of zones are left out.
    pub(super) complete: bool,
    /// Each channel's position on each axis. For applications and endpoints, 0 is unknown and 1 is any unnamed value.
    cells: Vec<Vec<usize>>,
    sizes: Vec<usize>,
    applications: Vec<String>,
    endpoints: Vec<String>,
    zones: Vec<Name>,
}

impl ChannelMatrix {
    pub(super) fn single(channel: &Channel) -> Self {
        Self { channels: vec![channel.clone()], ..Self::new(&Axes::default(), &[]) }
    }

    pub(super) fn new(axes: &Axes<'_>, roles: &[&CompiledRole]) -> Self {
        let (mut applications, mut endpoints) = (BTreeSet::new(), BTreeSet::new());
        let mut zones: BTreeSet<Name> = axes.zones.iter().map(|zone| Name::trusted(zone)).collect();
        for CompiledRole { source: role, applications: members, .. } in roles {
            applications.extend(role.applications.iter().chain(&role.exclude_applications).flatten().chain(members));
            endpoints.extend(role.endpoints.iter().chain(&role.exclude_endpoints).flatten());
            zones.extend(role.zones.iter().flatten().cloned());
        }
        let [applications, endpoints] =
            [applications, endpoints].map(|texts| Vec::from_iter(texts.into_iter().cloned()));
        let trust = axes.trust || roles.iter().any(|role| !role.applications.is_empty());
        let modes = if axes.modes || trust || !applications.is_empty() { SecurityMode::ALL.len() } else { 1 };
        let size = |texts: &[String]| if texts.is_empty() { 1 } else { texts.len() + 2 };
        let mut sizes = vec![modes, 1 + usize::from(trust), size(&applications), size(&endpoints)];

        let mut cells = vec![Vec::new()];
        for size in &sizes {
            cells = cells.iter().flat_map(|cell| (0..*size).map(move |at| [cell.as_slice(), &[at]].concat())).collect();
        }
        let sets = zone_sets(zones.len(), CHANNELS / cells.len());
        let complete = zones.len() <= COMBINED_ZONES && sets.len() == 1 << zones.len();
        cells = sets.iter().flat_map(|set| cells.iter().map(move |cell| [cell.as_slice(), set].concat())).collect();
        sizes.resize(ZONES + zones.len(), 2);

        let zones = Vec::from_iter(zones);
        let text = |texts: &[String], at: usize| {
            (at > 0).then(|| at.checked_sub(2).map_or(UNNAMED, |index| &texts[index]).to_owned())
        };
        let channel = |cell: &Vec<usize>| {
            let within = zones.iter().zip(&cell[ZONES..]).filter(|(_, at)| **at == 1).map(|(zone, _)| zone.clone());
            Channel {
                security_mode: SecurityMode::ALL[cell[MODE]],
                trusted_application: cell[TRUST] == 1,
                application: text(&applications, cell[APPLICATION]),
                endpoint: text(&endpoints, cell[ENDPOINT]),
                // With no zone at all, it would be in `Default`.
                zones: within.chain([Name::trusted(UNNAMED)]).collect(),
            }
        };
        Self { channels: cells.iter().map(channel).collect(), complete, cells, sizes, applications, endpoints, zones }
    }

    /// The same without the channels of trusted applications.
    pub(super) fn untrusted(&self) -> Self {
        let mut matrix = self.clone();
        matrix.channels.retain(|channel| !channel.trusted_application);
        matrix.cells.retain(|cell| cell[TRUST] == 0);
        matrix
    }

    /// Conditions that together match exactly the chosen channels. The list is empty if all are chosen.
    pub(super) fn describe(&self, chosen: &[bool]) -> Vec<Condition> {
        let mut covered: Vec<bool> = chosen.iter().map(|chosen| !chosen).collect();
        let mut conditions = Vec::new();
        while let Some(seed) = covered.iter().position(|covered| !covered).filter(|_| chosen.contains(&false)) {
            let block = self.widen(&self.cells[seed], chosen);
            covered.iter_mut().zip(&self.cells).for_each(|(covered, cell)| *covered |= holds(&block, cell));
            conditions.push(self.condition(&block));
        }
        conditions
    }

    /// Grows a block of chosen channels around `seed` as far as possible along each axis.
    fn widen(&self, seed: &[usize], chosen: &[bool]) -> Vec<Vec<bool>> {
        let only = |(size, at): (&usize, &usize)| (0..*size).map(|position| position == *at).collect();
        let mut block: Vec<Vec<bool>> = self.sizes.iter().zip(seed).map(only).collect();
        for axis in (0..block.len()).rev() {
            block[axis].fill(true);
            let outside = self.cells.iter().zip(chosen).filter(|(cell, chosen)| !**chosen && holds(&block, cell));
            let spoiled: Vec<usize> = outside.map(|(cell, _)| cell[axis]).collect();
            spoiled.into_iter().for_each(|at| block[axis][at] = false);
        }
        block
    }

    fn condition(&self, block: &[Vec<bool>]) -> Condition {
        let narrowed = |axis: usize| Some(&block[axis]).filter(|open| open.contains(&false));
        let values = |axis: usize, texts: &[String]| {
            narrowed(axis).map(|open| Values {
                listed: picked(texts, open[2..].iter().map(|listed| *listed != open[1])),
                others: open[1],
                unknown: open[0],
            })
        };
        Condition {
            security_modes: narrowed(MODE).map(|open| picked(SecurityMode::ALL, open.iter().copied())),
            trusted_application: narrowed(TRUST).map(|open| open[1]),
            application: values(APPLICATION, &self.applications),
            endpoint: values(ENDPOINT, &self.endpoints),
            in_zones: picked(&self.zones, block[ZONES..].iter().map(|open| !open[0])),
            outside_zones: picked(&self.zones, block[ZONES..].iter().map(|open| !open[1])),
        }
    }
}

fn picked<T: Clone>(items: &[T], keep: impl Iterator<Item = bool>) -> Vec<T> {
    items.iter().zip(keep).filter(|(_, keep)| *keep).map(|(item, _)| item.clone()).collect()
}

fn holds(block: &[Vec<bool>], cell: &[usize]) -> bool {
    block.iter().zip(cell).all(|(open, at)| open[*at])
}

/// Sets of zones, as a 0 or 1 for each zone. The empty set and each single zone are always included.
fn zone_sets(zones: usize, room: usize) -> Vec<Vec<usize>> {
    let set = |has: &dyn Fn(usize) -> bool| (0..zones).map(|zone| usize::from(has(zone))).collect::<Vec<_>>();
    if zones <= COMBINED_ZONES && 1 << zones <= room {
        return (0..1_usize << zones).map(|bits| set(&|zone| bits >> zone & 1 == 1)).collect();
    }
    let mut sets = vec![set(&|_| false), set(&|_| true)];
    sets.extend((0..zones).map(|one| set(&|zone| zone == one)));
    if zones * zones / 2 <= room.min(1 << COMBINED_ZONES) {
        sets.extend((0..zones).flat_map(|a| (0..a).map(move |b| set(&|zone| zone == a || zone == b))));
    }
    sets.sort();
    sets.dedup();
    sets
}
