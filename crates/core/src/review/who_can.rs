//! Who can do one operation at one scope, who is denied it, and why.

use std::{collections::BTreeSet, fmt};

use serde::{Deserialize, Serialize};

use super::{
    Ability, Condition, NEW, Part, Who,
    ability::{Abilities, each, those},
    cast::{Cast, SubjectId, sorted},
    condition::{only, sole_application},
    crowd::{Member, Need, Scene},
    listed,
    plan::each_person,
    viewpoint::{Foil, Viewpoint},
    who::{Person, as_roles, roles_in, write_reasons},
};
use crate::{Evidence, Name, Operation, Policy, Reason, Scope, policy::Spot};

/// How many sets of groups are tried on one channel before the answer is marked incomplete.
const TRIES: usize = 2000;

/// Someone who has an ability, or is denied it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Holder {
    /// Who. Where there are several, one person must be all of them.
    pub who: Vec<Who>,
    /// The roles whose grants decide it.
    pub roles: Vec<Name>,
    /// Their part in the operation.
    pub ability: Ability,
    /// On channels of any of these kinds; on all where it is empty.
    pub when: Vec<Condition>,
    /// What decides it, on the first of those channels.
    pub because: Vec<Evidence>,
}

/// Who can do something. A person can if a line of `allowed` fits them and none of `denied` does.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct WhoCan {
    /// Who can do it, or sign or verify it.
    pub allowed: Vec<Holder>,
    /// Who is stopped by a deny, whatever else they are.
    pub denied: Vec<Holder>,
    /// Whether there were too many combinations of groups or zones to list them all.
    pub incomplete: bool,
}

/// Who can do `operation` at `scope`. It fails with `wrong_cluster` or `unknown_scope`.
pub fn who_can(policy: &Policy, operation: Operation, scope: &Scope) -> Result<WhoCan, Reason> {
    if scope.cluster().is_some_and(|cluster| cluster != policy.cluster()) {
        return Err(Reason::WrongCluster);
    }
    let spot = policy.locate(scope).ok_or(Reason::UnknownScope)?;
    let (cast, spots) = (Cast::new(None, policy), [None, Some(spot)]);
    let oracle = &cast.oracles[NEW];
    let involved = cast.involved(spots, operation == Operation::Browse);
    let people = cast.people(&involved);
    let classification =
        oracle.footing(Some(spot), &Person::default().under(policy, &Default::default())).classification;
    let asked = those(|ability| {
        let verifies = ability.part == Part::Verify && operation.writes_value();
        (ability.operation == operation || verifies) && ability.arises(classification)
    });
    let holder = |who: Vec<Who>, view: &Viewpoint<'_>, (bit, ability): (Abilities, Ability), chosen: &[bool]| {
        let because = oracle.evidence(Some(spot), scope, &view.example(chosen)[NEW], bit);
        let when = view.describe(chosen);
        let application = sole_application(&when).filter(|_| who == [Who::Everyone]);
        let who = application.map_or(who, |uri| vec![Who::Application(uri.clone())]);
        Holder { who, roles: roles_in(&because), ability, when, because }
    };
    let grid = |own: &[SubjectId]| {
        let held = own.iter().chain(&cast.common).copied();
        cast.grid(&Vec::from_iter(held.filter(|id| involved.binary_search(id).is_ok())))
    };

    let mut answer = WhoCan::default();
    each_person(&cast, &people, |who, own, person, foil| {
        let view = Viewpoint::new(&cast, grid(own), person, foil);
        answer.incomplete |= !view.grid.complete;
        let deltas = view.deltas(&cast, spots);
        for (bit, ability) in each(asked) {
            let able = Vec::from_iter(deltas.iter().map(|delta| delta[NEW] & bit != 0));
            let denied = view.those(|who| oracle.reason(spot, &who[NEW], ability) == Reason::Denied);
            for (list, chosen) in [(&mut answer.allowed, able), (&mut answer.denied, denied)] {
                list.extend(chosen.contains(&true).then(|| holder(vec![who.clone()], &view, (bit, ability), &chosen)));
            }
        }
    });
    for (bit, ability) in each(asked) {
        for ids in teams(&cast, spot, &involved, (bit, ability), &mut answer.incomplete) {
            let view = Viewpoint::new(&cast, grid(&cast.with_roles(&ids)), &cast.person(&ids), Foil::None);
            let able = Vec::from_iter(view.deltas(&cast, spots).iter().map(|delta| delta[NEW] & bit != 0));
            let who = ids.iter().filter_map(|id| cast.entry(*id).who()).collect();
            answer.allowed.push(holder(who, &view, (bit, ability), &able));
        }
    }
    answer.allowed.sort_by_key(|holder| holder.ability);
    Ok(answer)
}

/// The sets of two or more groups and users that have an ability, and need every member for it on some channel.
fn teams(
    cast: &Cast<'_>,
    spot: Spot,
    involved: &[SubjectId],
    (bit, ability): (Abilities, Ability),
    incomplete: &mut bool,
) -> BTreeSet<Vec<SubjectId>> {
    let (mut found, people, grid) = (BTreeSet::new(), cast.people(involved), cast.grid(involved));
    for channel in &grid.channels {
        let scene = Scene { cast, spots: [None, Some(spot)], channel };
        let needs = scene.needs(&scene.member(&[]), NEW, ability);
        if needs.len() < 2 {
            continue;
        }
        *incomplete |= !grid.complete;
        let able = |member: &Member| member.abilities[NEW] & bit != 0;
        let pool = people.iter().map(|id| (*id, scene.member(&[*id])));
        let pool: Vec<_> = pool.filter(|(_, member)| !able(member) && scene.is_open_to(member, NEW, ability)).collect();
        if !needs.iter().all(|need| pool.iter().any(|(_, member)| member.brings(NEW, *need))) {
            continue;
        }
        let mut pending: Vec<(Vec<SubjectId>, Vec<Need<'_>>)> = vec![(Vec::new(), needs)];
        for _ in 0..TRIES {
            let Some((ids, unmet)) = pending.pop() else { break };
            let Some(need) = unmet.first() else {
                let spare = |index: usize| able(&scene.member(&[&ids[..index], &ids[index + 1..]].concat()));
                if able(&scene.member(&ids)) && !(0..ids.len()).any(spare) {
                    found.insert(sorted(ids));
                }
                continue;
            };
            let has_user = ids.iter().any(|id| cast.entry(*id).is_user());
            for (id, member) in
                pool.iter().filter(|(id, member)| member.brings(NEW, *need) && !(has_user && cast.entry(*id).is_user()))
            {
                let left = unmet.iter().copied().filter(|need| !member.brings(NEW, *need));
                pending.push(([ids.as_slice(), &[*id]].concat(), left.collect()));
            }
        }
        *incomplete |= !pending.is_empty();
    }
    found
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let who = listed(&self.who, " + ", usize::MAX);
        write!(f, "{who}{}: {}{}", as_roles(&self.roles), self.ability, only(&self.when))?;
        write_reasons(f, "because", &self.because)
    }
}

impl fmt::Display for WhoCan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&if self.allowed.is_empty() { "Nobody.".into() } else { listed(&self.allowed, "\n", usize::MAX) })?;
        if !self.denied.is_empty() {
            write!(f, "\n\nDenied, whatever else they are:\n{}", listed(&self.denied, "\n", usize::MAX))?;
        }
        if self.incomplete {
            f.write_str("\n\nThere are too many combinations of groups or zones to list them all.")
        } else {
            Ok(())
        }
    }
}
