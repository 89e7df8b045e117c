//! All that one person can do, and why.

use std::{fmt, rc::Rc};

use serde::{Deserialize, Serialize};

use super::{
    Ability, Area, Comparison, Condition, NEW,
    ability::{Abilities, list, words},
    condition::only,
    grid::Grid,
    listed,
    survey::survey,
    viewpoint::{Foil, Viewpoint},
    who::{Person, write_reasons},
};
use crate::{Channel, Evidence, Group, Identity, Name, Policy};

/// Abilities that a person has in one area.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Access {
    /// Where.
    pub area: Area,
    /// What.
    pub abilities: Vec<Ability>,
    /// On channels of any of these kinds; on all that were asked about where it is empty.
    pub when: Vec<Condition>,
    /// What decides it at the top of the area.
    pub because: Vec<Evidence>,
}

/// All that one person can do, in the order of the tree.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct WhatCan {
    /// The lines.
    pub access: Vec<Access>,
    /// Whether there were too many zones to try every combination of them.
    pub incomplete: bool,
}

/// What a session with this user and these groups can do: on `channel`, or else on every kind of channel.
///
/// Groups without a user stand for a member of them whom the policy does not name.
pub fn what_can(policy: &Policy, user: Option<&Name>, groups: &[Group], channel: Option<&Channel>) -> WhatCan {
    let user = user.cloned().or_else(|| Person::being([]).user.filter(|_| !groups.is_empty()));
    Comparison::new(None, policy).what_can(&Person { user, groups: groups.to_vec() }, channel)
}

/// [`what_can`] for each of several people, in their order.
pub fn what_each_can(policy: &Policy, people: &[Identity], channel: Option<&Channel>) -> Vec<WhatCan> {
    let comparison = Comparison::new(None, policy);
    people.iter().map(|identity| comparison.what_can(&identity.into(), channel)).collect()
}

impl Comparison<'_> {
    fn what_can(&self, person: &Person, channel: Option<&Channel>) -> WhatCan {
        let every = || self.cast.grid_for(&self.cast.named(person));
        let grid = channel.map_or_else(every, |channel| Rc::new(Grid::single(channel)));
        WhatCan { incomplete: !grid.complete, access: self.access(person, grid, !0) }
    }

    /// Where `person` gains any of `wanted`.
    pub(super) fn access(&self, person: &Person, grid: Rc<Grid>, wanted: Abilities) -> Vec<Access> {
        let view = Viewpoint::new(&self.cast, grid, person, Foil::None);
        let findings = survey(&self.cast, &self.overlay, &view, &[0]);
        let mut lines = Vec::new();
        for found in findings.iter().filter(|found| found.abilities & wanted != 0) {
            lines.extend(found.patches.iter().map(|patch| (patch, &found.variants, found.abilities & wanted)));
        }
        lines.sort_by(|a, b| (a.0, a.1).cmp(&(b.0, b.1)));
        lines.dedup_by(|later, earlier| {
            let same = (later.0, later.1) == (earlier.0, earlier.1);
            earlier.2 |= if same { later.2 } else { 0 };
            same
        });
        let line = |(patch, variants, abilities): (&super::survey::Patch, &Vec<bool>, Abilities)| {
            let (area, spot) = (patch.area(&self.overlay), patch.spots(&self.overlay)[NEW]);
            let (scope, who) = (area.extent.at.clone().into(), &view.example(variants)[NEW]);
            let because = self.cast.oracles[NEW].evidence(spot, &scope, who, abilities);
            Access { area, abilities: list(abilities), when: view.describe(variants), because }
        };
        lines.into_iter().map(line).collect()
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}{}", self.area, words(&self.abilities), only(&self.when))?;
        write_reasons(f, "because", &self.because)
    }
}

impl fmt::Display for WhatCan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&if self.access.is_empty() { "Nothing.".into() } else { listed(&self.access, "\n", usize::MAX) })?;
        if self.incomplete {
            f.write_str("\nThere are too many zones to try every combination of them.")
        } else {
            Ok(())
        }
    }
}
