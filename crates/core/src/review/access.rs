//! All that one person can do, and why.

use std::{fmt, rc::Rc};

use serde::{Deserialize, Serialize};

use super::{
    Ability, Area, Comparison, Condition, NEW,
    ability::{Abilities, list, words},
    channel_matrix::ChannelMatrix,
    condition::only,
    diff::{Region, diff},
    listed,
    person_view::{Baseline, PersonView},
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
    /// The kinds of channel on which it applies. Empty means all that were asked about.
    pub when: Vec<Condition>,
    /// The rules that decide it at the top of the area.
    pub because: Vec<Evidence>,
}

/// All that one person can do, in the order of the tree.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct WhatCan {
    /// One entry for each area and kind of channel.
    pub access: Vec<Access>,
    /// Whether there were too many zones to try every combination of them.
    pub incomplete: bool,
}

/// What a session with this user and these groups can do: on `channel`, or else on every kind of channel.
///
/// If groups are given without a user, the answer is for a member of them who is not named in the policy.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// # let policy = Policy::compile(&document)?;
/// // The policy allows everyone to Read at uns/kettle.
/// let answer = review::what_can(&policy, None, &[], None);
/// assert_eq!(answer.access[0].area.to_string(), "at uns/kettle and below");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn what_can(policy: &Policy, user: Option<&Name>, groups: &[Group], channel: Option<&Channel>) -> WhatCan {
    let user = user.cloned().or_else(|| Person::with_subjects([]).user.filter(|_| !groups.is_empty()));
    Comparison::new(None, policy).what_can(&Person { user, groups: groups.to_vec() }, channel)
}

/// [`what_can`] for each of several people, in their order.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// # let policy = Policy::compile(&document)?;
/// // The policy allows everyone to Read at uns/kettle.
/// let people = [Identity { account: AccountId::new("1"), user: "ana".parse()?, groups: vec![] }];
/// assert_eq!(review::what_each_can(&policy, &people, None)[0].access.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn what_each_can(policy: &Policy, people: &[Identity], channel: Option<&Channel>) -> Vec<WhatCan> {
    let comparison = Comparison::new(None, policy);
    people.iter().map(|identity| comparison.what_can(&identity.into(), channel)).collect()
}

impl Comparison<'_> {
    fn what_can(&self, person: &Person, channel: Option<&Channel>) -> WhatCan {
        let every = || self.subjects.matrix_for(&self.subjects.named(person));
        let matrix = channel.map_or_else(every, |channel| Rc::new(ChannelMatrix::single(channel)));
        WhatCan { incomplete: !matrix.complete, access: self.access(person, matrix, !0) }
    }

    /// The areas in which `person` has any of the `wanted` abilities.
    pub(super) fn access(&self, person: &Person, matrix: Rc<ChannelMatrix>, wanted: Abilities) -> Vec<Access> {
        let view = PersonView::new(&self.subjects, matrix, person, Baseline::None);
        let findings = diff(&self.subjects, &self.tree, &view, &[0]);
        let mut lines = Vec::new();
        for found in findings.iter().filter(|found| found.abilities & wanted != 0) {
            lines.extend(found.regions.iter().map(|region| (region, &found.variants, found.abilities & wanted)));
        }
        lines.sort_by(|a, b| (a.0, a.1).cmp(&(b.0, b.1)));
        lines.dedup_by(|later, earlier| {
            let same = (later.0, later.1) == (earlier.0, earlier.1);
            earlier.2 |= if same { later.2 } else { 0 };
            same
        });
        let line = |(region, variants, abilities): (&Region, &Vec<bool>, Abilities)| {
            let (area, position) = (region.area(&self.tree), region.positions(&self.tree)[NEW]);
            let (scope, who) = (area.extent.at.clone().into(), &view.example(variants)[NEW]);
            let because = self.subjects.evaluators[NEW].evidence(position, &scope, who, abilities);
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
