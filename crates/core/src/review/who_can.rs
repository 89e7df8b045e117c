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
use crate::{Evidence, Identity, Name, Operation, Policy, Reason, Scope, policy::Spot};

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

/// One operation at one scope, ready to be asked about anyone.
struct Inquiry<'p> {
    cast: Cast<'p>,
    scope: &'p Scope,
    spot: Spot,
    /// The subjects that bear on the scope.
    involved: Vec<SubjectId>,
    asked: Abilities,
}

impl<'p> Inquiry<'p> {
    fn new(policy: &'p Policy, operation: Operation, scope: &'p Scope) -> Result<Self, Reason> {
        if scope.cluster().is_some_and(|cluster| cluster != policy.cluster()) {
            return Err(Reason::WrongCluster);
        }
        let (spot, cast) = (policy.locate(scope).ok_or(Reason::UnknownScope)?, Cast::new(None, policy));
        let involved = cast.involved([None, Some(spot)], operation == Operation::Browse);
        let anonymous = Person::default().under(policy, &Default::default());
        let classification = cast.oracles[NEW].footing(Some(spot), &anonymous).classification;
        let asked = those(|ability| {
            let verifies = ability.part == Part::Verify && operation.writes_value();
            (ability.operation == operation || verifies) && ability.arises(classification)
        });
        Ok(Self { cast, scope, spot, involved, asked })
    }

    fn view<'a>(&self, own: &[SubjectId], person: &Person, foil: Foil<'a>) -> Viewpoint<'a> {
        let held = own.iter().chain(&self.cast.common).copied();
        let grid = self.cast.grid(&Vec::from_iter(held.filter(|id| self.involved.binary_search(id).is_ok())));
        Viewpoint::new(&self.cast, grid, person, foil)
    }

    /// The variants of `view` that have the ability.
    fn able(&self, view: &Viewpoint<'_>, bit: Abilities) -> Vec<bool> {
        view.deltas(&self.cast, [None, Some(self.spot)]).iter().map(|delta| delta[NEW] & bit != 0).collect()
    }

    fn holder(
        &self,
        who: Vec<Who>,
        view: &Viewpoint<'_>,
        (bit, ability): (Abilities, Ability),
        chosen: &[bool],
    ) -> Holder {
        let because = self.cast.oracles[NEW].evidence(Some(self.spot), self.scope, &view.example(chosen)[NEW], bit);
        let when = view.describe(chosen);
        let application = sole_application(&when).filter(|_| who == [Who::Everyone]);
        let who = application.map_or(who, |uri| vec![Who::Application(uri.clone())]);
        Holder { who, roles: roles_in(&because), ability, when, because }
    }

    /// Adds what `who` is allowed and denied.
    fn judge(&self, who: &Who, view: &Viewpoint<'_>, answer: &mut WhoCan) {
        answer.incomplete |= !view.grid.complete;
        for (bit, ability) in each(self.asked) {
            let denied =
                view.those(|who| self.cast.oracles[NEW].reason(self.spot, &who[NEW], ability) == Reason::Denied);
            for (list, chosen) in [(&mut answer.allowed, self.able(view, bit)), (&mut answer.denied, denied)] {
                list.extend(
                    chosen.contains(&true).then(|| self.holder(vec![who.clone()], view, (bit, ability), &chosen)),
                );
            }
        }
    }
}

/// Who can do `operation` at `scope`. It fails with `wrong_cluster` or `unknown_scope`.
pub fn who_can(policy: &Policy, operation: Operation, scope: &Scope) -> Result<WhoCan, Reason> {
    let (inquiry, mut answer) = (Inquiry::new(policy, operation, scope)?, WhoCan::default());
    let Inquiry { cast, spot, involved, asked, .. } = &inquiry;
    each_person(cast, &cast.people(involved), |who, own, person, foil| {
        inquiry.judge(&who, &inquiry.view(own, person, foil), &mut answer);
    });
    for (bit, ability) in each(*asked) {
        for ids in teams(cast, *spot, involved, (bit, ability), &mut answer.incomplete) {
            let view = inquiry.view(&cast.with_roles(&ids), &cast.person(&ids), Foil::None);
            let who = ids.iter().filter_map(|id| cast.entry(*id).who()).collect();
            answer.allowed.push(inquiry.holder(who, &view, (bit, ability), &inquiry.able(&view, bit)));
        }
    }
    answer.allowed.sort_by_key(|holder| holder.ability);
    Ok(answer)
}

/// What each of `people` is allowed and denied there, with all their groups at once. Sending a signed write is left
/// out, since it needs no grant.
pub fn which_can(
    policy: &Policy,
    operation: Operation,
    scope: &Scope,
    people: &[Identity],
) -> Result<Vec<WhoCan>, Reason> {
    let mut inquiry = Inquiry::new(policy, operation, scope)?;
    inquiry.asked &= those(|ability| ability.part != Part::Request);
    let judge = |identity: &Identity| {
        let (person, mut answer) = (Person::from(identity), WhoCan::default());
        let view = inquiry.view(&inquiry.cast.with_roles(&inquiry.cast.named(&person)), &person, Foil::None);
        inquiry.judge(&Who::User(identity.user.clone()), &view, &mut answer);
        answer
    };
    Ok(people.iter().map(judge).collect())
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
