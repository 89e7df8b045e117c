//! Who can do one operation at one scope, who is denied it, and why.

use std::{collections::BTreeSet, fmt};

use serde::{Deserialize, Serialize};

use super::{
    Ability, Condition, NEW, Part, Who,
    ability::{Abilities, each, matching},
    candidates::{Candidate, Need, Probe},
    condition::{only, sole_application},
    listed,
    person_view::{Baseline, PersonView},
    plan::each_person,
    subject_index::{SubjectId, SubjectIndex, sorted},
    who::{Person, as_roles, roles_in, write_reasons},
};
use crate::{Evidence, Identity, Name, Operation, Policy, Reason, Scope, policy::Position};

/// How many sets of groups are tried on one channel before the answer is marked incomplete.
const TRIES: usize = 2000;

/// Someone who has an ability, or is denied it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Holder {
    /// The groups or user. If there are several, one person must match all of them.
    pub who: Vec<Who>,
    /// The roles whose grants decide it.
    pub roles: Vec<Name>,
    /// Their part in the operation.
    pub ability: Ability,
    /// The kinds of channel on which it applies. Empty means all.
    pub when: Vec<Condition>,
    /// What decides it, on the first of those channels.
    pub because: Vec<Evidence>,
}

/// Who can do an operation. A person can if they match an entry of `allowed` and none of `denied`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct WhoCan {
    /// Who can do it, or sign or verify it.
    pub allowed: Vec<Holder>,
    /// Who is blocked by a deny, whatever other groups they are in.
    pub denied: Vec<Holder>,
    /// Whether there were too many combinations of groups or zones to list them all.
    pub incomplete: bool,
}

/// One operation at one scope, prepared so that it can be evaluated for many people.
struct Query<'p> {
    subjects: SubjectIndex<'p>,
    scope: &'p Scope,
    position: Position,
    /// The subjects that can affect a decision at the scope.
    involved: Vec<SubjectId>,
    asked: Abilities,
}

impl<'p> Query<'p> {
    fn new(policy: &'p Policy, operation: Operation, scope: &'p Scope) -> Result<Self, Reason> {
        if scope.cluster().is_some_and(|cluster| cluster != policy.cluster()) {
            return Err(Reason::WrongCluster);
        }
        let (position, subjects) = (policy.locate(scope).ok_or(Reason::UnknownScope)?, SubjectIndex::new(None, policy));
        let involved = subjects.involved([None, Some(position)], operation == Operation::Browse);
        let anonymous = Person::default().principal(policy, &Default::default());
        let classification = subjects.evaluators[NEW].inputs(Some(position), &anonymous).classification;
        let asked = matching(|ability| {
            let verifies = ability.part == Part::Verify && operation.writes_value();
            (ability.operation == operation || verifies) && ability.applies_to(classification)
        });
        Ok(Self { subjects, scope, position, involved, asked })
    }

    fn view<'a>(&self, own: &[SubjectId], person: &Person, baseline: Baseline<'a>) -> PersonView<'a> {
        let held = own.iter().chain(&self.subjects.common).copied();
        let matrix = self.subjects.matrix(&Vec::from_iter(held.filter(|id| self.involved.binary_search(id).is_ok())));
        PersonView::new(&self.subjects, matrix, person, baseline)
    }

    /// The variants of `view` that have the ability.
    fn able(&self, view: &PersonView<'_>, bit: Abilities) -> Vec<bool> {
        view.deltas(&self.subjects, [None, Some(self.position)]).iter().map(|delta| delta[NEW] & bit != 0).collect()
    }

    fn holder(
        &self,
        who: Vec<Who>,
        view: &PersonView<'_>,
        (bit, ability): (Abilities, Ability),
        chosen: &[bool],
    ) -> Holder {
        let because =
            self.subjects.evaluators[NEW].evidence(Some(self.position), self.scope, &view.example(chosen)[NEW], bit);
        let when = view.describe(chosen);
        let application = sole_application(&when).filter(|_| who == [Who::Everyone]);
        let who = application.map_or(who, |uri| vec![Who::Application(uri.clone())]);
        Holder { who, roles: roles_in(&because), ability, when, because }
    }

    /// Adds what `who` is allowed and denied.
    fn judge(&self, who: &Who, view: &PersonView<'_>, answer: &mut WhoCan) {
        answer.incomplete |= !view.matrix.complete;
        for (bit, ability) in each(self.asked) {
            let denied = view.variants_where(|who| {
                self.subjects.evaluators[NEW].reason(self.position, &who[NEW], ability) == Reason::Denied
            });
            for (list, chosen) in [(&mut answer.allowed, self.able(view, bit)), (&mut answer.denied, denied)] {
                list.extend(
                    chosen.contains(&true).then(|| self.holder(vec![who.clone()], view, (bit, ability), &chosen)),
                );
            }
        }
    }
}

/// Who can do `operation` at `scope`. It fails with `wrong_cluster` or `unknown_scope`.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// # let policy = Policy::compile(&document)?;
/// // The policy allows everyone to Read at uns/kettle.
/// let answer = review::who_can(&policy, Operation::Read, &"uns/kettle".parse()?).unwrap();
/// assert_eq!(answer.allowed[0].who, [review::Who::Everyone]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn who_can(policy: &Policy, operation: Operation, scope: &Scope) -> Result<WhoCan, Reason> {
    let (query, mut answer) = (Query::new(policy, operation, scope)?, WhoCan::default());
    let Query { subjects, position, involved, asked, .. } = &query;
    each_person(subjects, &subjects.people(involved), |who, own, person, baseline| {
        query.judge(&who, &query.view(own, person, baseline), &mut answer);
    });
    for (bit, ability) in each(*asked) {
        for ids in combinations(subjects, *position, involved, (bit, ability), &mut answer.incomplete) {
            let view = query.view(&subjects.with_roles(&ids), &subjects.person(&ids), Baseline::None);
            let who = ids.iter().filter_map(|id| subjects.entry(*id).who()).collect();
            answer.allowed.push(query.holder(who, &view, (bit, ability), &query.able(&view, bit)));
        }
    }
    answer.allowed.sort_by_key(|holder| holder.ability);
    Ok(answer)
}

/// What each of `people` is allowed and denied there, with all their groups at once. Sending a signed write is left
/// out, since it needs no grant.
///
/// ```
/// # use tagward_core::*;
/// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
/// #     "namespaces": [{"name": "uns", "kind": "folders"}],
/// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
/// # let policy = Policy::compile(&document)?;
/// // The policy allows everyone to Read at uns/kettle.
/// let people = [Identity { account: AccountId::new("1"), user: "ana".parse()?, groups: vec![] }];
/// let answers = review::which_can(&policy, Operation::Write, &"uns/kettle".parse()?, &people).unwrap();
/// assert!(answers[0].allowed.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn which_can(
    policy: &Policy,
    operation: Operation,
    scope: &Scope,
    people: &[Identity],
) -> Result<Vec<WhoCan>, Reason> {
    let mut query = Query::new(policy, operation, scope)?;
    query.asked &= matching(|ability| ability.part != Part::Request);
    let judge = |identity: &Identity| {
        let (person, mut answer) = (Person::from(identity), WhoCan::default());
        let view = query.view(&query.subjects.with_roles(&query.subjects.named(&person)), &person, Baseline::None);
        query.judge(&Who::User(identity.user.clone()), &view, &mut answer);
        answer
    };
    Ok(people.iter().map(judge).collect())
}

/// The sets of two or more subjects that have an ability together, and lose it on some channel without any one.
fn combinations(
    subjects: &SubjectIndex<'_>,
    position: Position,
    involved: &[SubjectId],
    (bit, ability): (Abilities, Ability),
    incomplete: &mut bool,
) -> BTreeSet<Vec<SubjectId>> {
    let (mut found, people, matrix) = (BTreeSet::new(), subjects.people(involved), subjects.matrix(involved));
    for channel in &matrix.channels {
        let probe = Probe { subjects, positions: [None, Some(position)], channel };
        let needs = probe.needs(&probe.candidate(&[]), NEW, ability);
        if needs.len() < 2 {
            continue;
        }
        *incomplete |= !matrix.complete;
        let able = |candidate: &Candidate| candidate.abilities[NEW] & bit != 0;
        let pool = people.iter().map(|id| (*id, probe.candidate(&[*id])));
        let pool: Vec<_> =
            pool.filter(|(_, candidate)| !able(candidate) && probe.could_gain(candidate, NEW, ability)).collect();
        if !needs.iter().all(|need| pool.iter().any(|(_, candidate)| candidate.provides(NEW, *need))) {
            continue;
        }
        let mut pending: Vec<(Vec<SubjectId>, Vec<Need<'_>>)> = vec![(Vec::new(), needs)];
        for _ in 0..TRIES {
            let Some((ids, unmet)) = pending.pop() else { break };
            let Some(need) = unmet.first() else {
                let spare = |index: usize| able(&probe.candidate(&[&ids[..index], &ids[index + 1..]].concat()));
                if able(&probe.candidate(&ids)) && !(0..ids.len()).any(spare) {
                    found.insert(sorted(ids));
                }
                continue;
            };
            let has_user = ids.iter().any(|id| subjects.entry(*id).is_user());
            for (id, candidate) in pool.iter().filter(|(id, candidate)| {
                candidate.provides(NEW, *need) && !(has_user && subjects.entry(*id).is_user())
            }) {
                let left = unmet.iter().copied().filter(|need| !candidate.provides(NEW, *need));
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
