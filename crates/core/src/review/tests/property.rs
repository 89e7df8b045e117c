//! Holds `plan`, `losses`, `what_can` and `who_can` against asking the evaluator every question.

use std::{collections::HashMap, sync::LazyLock};

use serde_json::Value;
use tagward_testbed::check_or_shrink;

use super::random::{Dice, channels, people, scopes};
use crate::{
    AccountId, Channel, Group, Identity, Name, Operation, Party, Path, Permissions, Policy, Principal, Proof, Question,
    Reason, Scope, Signer,
    review::{
        ability::{each, matching},
        *,
    },
};

const SEEDS: std::ops::Range<u64> = 0..150;

/// The parts that an operation has, each with its bit.
type Parts = Vec<(u64, Part)>;

/// By operation, so that each is asked once.
static PARTS: LazyLock<Vec<(Operation, Parts)>> = LazyLock::new(|| {
    let parts = |operation| each(!0).filter(move |(_, it)| it.operation == operation).map(|(bit, it)| (bit, it.part));
    Operation::ALL.iter().map(|&operation| (operation, parts(operation).collect())).collect()
});

/// Every answer of one policy. Questions go through the public interface alone.
struct Answers {
    /// By person and channel: a row.
    index: Vec<Vec<usize>>,
    /// By row and scope.
    rows: Vec<Vec<u64>>,
}

impl Answers {
    fn new(policy: &Policy, channels: &[Channel]) -> Self {
        let (mut rows, mut seen, scopes) = (Vec::new(), HashMap::new(), scopes());
        let mut row = |(user, groups): &(Option<Name>, Vec<Group>), channel: &Channel| {
            let mut key = vec![u32::from(user.is_some())];
            let who = policy.principal(user.as_ref(), groups, channel);
            who.fingerprint(&mut key);
            *seen.entry(key).or_insert_with(|| {
                let identity = |id, user: &Name| Identity {
                    account: AccountId::new(id),
                    user: user.clone(),
                    groups: groups.clone(),
                };
                let signers =
                    user.as_ref().map(|user| ["signer", "twin"].map(|id| policy.signer(&identity(id, user), channel)));
                rows.push(scopes.iter().map(|scope| ask(policy, &who, signers.as_ref(), scope)).collect());
                rows.len() - 1
            })
        };
        let index =
            people().iter().map(|person| channels.iter().map(|channel| row(person, channel)).collect()).collect();
        Self { index, rows }
    }

    fn get(&self, person: usize, channel: usize) -> &[u64] {
        &self.rows[self.index[person][channel]]
    }
}

/// `signers` are the session's user, as two accounts.
fn ask(policy: &Policy, who: &Principal, signers: Option<&[Signer; 2]>, scope: &Scope) -> u64 {
    let mut able = 0;
    for (operation, parts) in PARTS.iter() {
        let question = Question::new(*operation, scope);
        let reason = policy.decide(who, &question);
        for &(bit, part) in parts {
            let has = match (part, reason, signers) {
                (Part::Perform, Reason::Granted, _) | (Part::Request, Reason::SignatureRequired, _) => true,
                (_, Reason::SignatureRequired, Some([signer, twin])) if part > Part::Request => {
                    let signed = question.signed(Proof::Valid(signer), Proof::Valid(twin));
                    match (part, policy.needs_verifier(who, &question)) {
                        (Part::Sign, false) => policy.decide(who, &signed).allows(),
                        // The verifier is judged only once the signer has passed.
                        (Part::SignWithVerifier, true) => {
                            policy.explain(who, &signed).walks.iter().any(|walk| walk.party == Party::Verifier)
                        }
                        (Part::Verify, true) => {
                            let walk = &policy.explain(who, &question).walks[0];
                            (walk.allowed - walk.denied).contains(Permissions::VerifyWrite)
                        }
                        _ => false,
                    }
                }
                _ => false,
            };
            able |= if has { bit } else { 0 };
        }
    }
    able
}

fn bits(abilities: &[Ability]) -> u64 {
    matching(|ability| abilities.contains(&ability))
}

fn fits(when: &[Condition], channel: &Channel) -> bool {
    when.is_empty() || when.iter().any(|condition| condition.fits(channel))
}

fn covers(area: &Area, path: &Path) -> bool {
    let within = |extent: &Extent| {
        let below = path.depth() > extent.at.depth();
        path.prefix(extent.at.depth()) == extent.at && extent.reach != if below { Reach::Node } else { Reach::Below }
    };
    within(&area.extent) && !area.except.iter().any(within)
}

/// By scope: the abilities that a line speaks of. Areas say nothing of paths that no side knows.
fn spread(abilities: &[Ability], areas: &[Area], known: &[&Policy]) -> Vec<u64> {
    let inside = |scope: &Scope| match scope.path() {
        Some(path) => {
            known.iter().any(|policy| policy.locate(scope).is_some()) && areas.iter().any(|area| covers(area, path))
        }
        None => areas.is_empty(),
    };
    scopes().iter().map(|scope| if inside(scope) { bits(abilities) } else { 0 }).collect()
}

fn union<'a>(rows: impl Iterator<Item = &'a Vec<u64>>, scopes: usize) -> Vec<u64> {
    rows.fold(vec![0; scopes], |all, row| all.iter().zip(row).map(|(a, b)| a | b).collect())
}

/// The index in [`people`] of someone who is all of these.
fn person(who: &[Who]) -> usize {
    let offset = |who: &Who| match who {
        Who::Group(name) => 1 << name.to_string()[1..].parse::<usize>().unwrap(),
        Who::User(_) => 8,
        _ => 0,
    };
    1 + who.iter().map(offset).sum::<usize>()
}

/// Whether a line about `who` is about the person of this index.
fn names(who: &Who, index: usize) -> bool {
    match who {
        Who::Everyone | Who::Application(_) => true,
        Who::Anonymous => index == 0,
        _ => index > 0 && (person(std::slice::from_ref(who)) - 1) & !(index - 1) == 0,
    }
}

fn compile(document: &Value) -> Policy {
    Policy::compile(&serde_json::from_value(document.clone()).unwrap()).unwrap()
}

fn all_changes(plan: &Plan) -> impl Iterator<Item = &Change> {
    let by_id = plan.addresses.iter().flat_map(|change| match change {
        AddressChange::Id { changes, .. } => changes.as_slice(),
        _ => &[],
    });
    plan.changes.iter().chain(by_id)
}

#[test]
fn a_plan_says_exactly_what_changes() {
    let (scopes, people) = (scopes(), people());
    let (paths, mut quiet, mut combined) = (scopes.len() - 1, 0, 0);
    for seed in SEEDS {
        let mut dice = Dice(seed);
        let before = dice.document();
        let after = if seed % 10 == 0 { dice.document() } else { dice.edit(&before) };
        check_or_shrink(seed, &(before, after), |(before, after)| {
            let (old, new, channels) = (compile(before), compile(after), channels(&format!("{before}{after}")));
            let (answers, mut comparison) =
                ([&old, &new].map(|policy| Answers::new(policy, &channels)), Comparison::new(Some(&old), &new));
            let plan = comparison.plan();
            let context = format!("\n{plan}");
            let moves = old.path_of("i").zip(new.path_of("i")).is_some_and(|(from, to)| from != to);
            let compared = paths + usize::from(moves);
            let (mut any, mut by_id) = (false, false);
            for (side, direction) in [(0, Direction::Loses), (1, Direction::Gains)] {
                let delta = |person: usize, channel: usize| -> Vec<u64> {
                    let (has, other) = (answers[side].get(person, channel), answers[1 - side].get(person, channel));
                    has.iter().zip(other).map(|(has, other)| has & !other).collect()
                };
                let lines = all_changes(&plan).filter(|line| line.direction == direction);
                let lines: Vec<_> =
                    lines.map(|line| (line, spread(&line.abilities, &line.areas, &[&old, &new]))).collect();
                let examples: Vec<_> = plan.combinations.iter().filter(|line| line.direction == direction).collect();
                let mentioned =
                    lines.iter().map(|(line, _)| &line.abilities).chain(examples.iter().map(|line| &line.abilities));
                let mentioned = mentioned.fold(0, |all, abilities| all | bits(abilities));
                for (c, channel) in channels.iter().enumerate() {
                    let signed_in = delta(1, c);
                    for index in 0..people.len() {
                        let truth = delta(index, c);
                        any |= truth.iter().any(|bits| *bits != 0);
                        by_id |= truth[paths] != 0;
                        assert!(
                            truth[..paths].iter().all(|bits| bits & !mentioned == 0),
                            "{index} {channel:?} {context}"
                        );
                        if index > 0 && (index - 1).count_ones() > 1 {
                            continue;
                        }
                        // A group's or user's lines leave out what holds for any signed-in user.
                        let is_theirs = |who: &Who| names(who, index) && (index <= 1 || !names(who, 1));
                        let theirs = lines.iter().filter(|(line, _)| is_theirs(&line.who) && fits(&line.when, channel));
                        let said = union(theirs.map(|(_, row)| row), scopes.len());
                        let own = Vec::from_iter(
                            (0..compared).map(|s| truth[s] & if index > 1 { !signed_in[s] } else { !0 }),
                        );
                        assert_eq!(said[..compared], own, "{direction} {index} {channel:?} {context}");
                    }
                    for line in examples.iter().filter(|line| fits(&line.when, channel)) {
                        let at = scopes.iter().position(|scope| scope.path() == Some(&line.example_at)).unwrap();
                        let truth = delta(person(&line.example), c);
                        assert!(
                            truth[at..at + 2].iter().any(|truth| bits(&line.abilities) & !truth == 0),
                            "{line} {context}"
                        );
                    }
                }
                for (index, (user, groups)) in people.iter().enumerate().filter(|_| side == 0) {
                    let c = (seed as usize * 31 + index * 47) % channels.len();
                    let lost = comparison.losses(user.as_ref(), groups, &channels[c]).unwrap_or_default();
                    let rows = Vec::from_iter(
                        all_changes(&lost).map(|line| spread(&line.abilities, &line.areas, &[&old, &new])),
                    );
                    assert_eq!(
                        union(rows.iter(), scopes.len())[..compared],
                        delta(index, c)[..compared],
                        "{index} {c} {context}"
                    );
                }
            }
            assert_eq!(plan.has_effect(), any, "{context}");
            assert_eq!(!plan.addresses.is_empty(), by_id && old.path_of("i") != new.path_of("i"), "{context}");
            quiet += usize::from(!any);
            combined += usize::from(!plan.combinations.is_empty());
        });
    }
    assert!(quiet > 10 && combined > 10, "the policies are too tame: {quiet} without effect, {combined} combined");
}

#[test]
fn what_can_and_who_can_say_exactly_what_is_allowed() {
    let (scopes, people) = (scopes(), people());
    let paths = scopes.len() - 1;
    for seed in SEEDS.step_by(5) {
        check_or_shrink(seed, &Dice(seed).document(), |document| {
            let policy = compile(document);
            let channels = channels(&document.to_string());
            let answers = Answers::new(&policy, &channels);
            for (index, (user, groups)) in people.iter().enumerate() {
                for only in [None, Some(index * 13 % channels.len())] {
                    let found = what_can(&policy, user.as_ref(), groups, only.map(|c| &channels[c]));
                    let row = |line: &Access| spread(&line.abilities, std::slice::from_ref(&line.area), &[&policy]);
                    let rows = Vec::from_iter(found.access.iter().map(|line| (line, row(line))));
                    assert!(found.access.iter().all(|line| !line.because.is_empty()));
                    for (c, channel) in channels.iter().enumerate().filter(|(c, _)| only.is_none_or(|only| only == *c))
                    {
                        let said =
                            union(rows.iter().filter(|(line, _)| fits(&line.when, channel)).map(|(_, row)| row), paths);
                        assert_eq!(said, answers.get(index, c)[..paths], "{index} {channel:?}\n{found}");
                    }
                }
            }
            let telling =
                [Operation::Browse, Operation::Read, Operation::Write, Operation::WriteTune, Operation::HistoryUpdate];
            for (s, scope) in scopes.iter().enumerate() {
                for operation in telling.into_iter().chain([Operation::ALL[(s + seed as usize) % Operation::ALL.len()]])
                {
                    let asked =
                        matching(|it| it.operation == operation || it.part == Part::Verify && operation.writes_value());
                    let found = who_can(&policy, operation, scope).unwrap_or_default();
                    let masks = |lines: &[Holder]| {
                        let people = |line: &Holder| {
                            Vec::from_iter((0..people.len()).map(|index| line.who.iter().all(|who| names(who, index))))
                        };
                        Vec::from_iter(
                            lines.iter().map(|line| (line.when.clone(), people(line), bits(&[line.ability]))),
                        )
                    };
                    let lists = [masks(&found.allowed), masks(&found.denied)];
                    let index = 1 + (s + seed as usize) % (people.len() - 1);
                    let (user, groups) = people[index].clone();
                    let someone = Identity { account: AccountId::new("a"), user: user.unwrap(), groups };
                    let theirs = which_can(&policy, operation, scope, &[someone]).map(|mut each| each.remove(0));
                    let theirs = theirs.unwrap_or_default().allowed;
                    let theirs = Vec::from_iter(theirs.iter().map(|line| (&line.when, bits(&[line.ability]))));
                    let granted = asked & matching(|it| it.part != Part::Request);
                    for (c, channel) in channels.iter().enumerate() {
                        let own =
                            theirs.iter().filter(|(when, _)| fits(when, channel)).fold(0, |all, (_, bit)| all | bit);
                        assert!(own == answers.get(index, c)[s] & granted, "{index} {operation} {scope} {c}");
                        let mut said = [[0; 17]; 2];
                        for (said, list) in said.iter_mut().zip(&lists) {
                            for (_, people, bit) in list.iter().filter(|(when, ..)| fits(when, channel)) {
                                said.iter_mut()
                                    .zip(people)
                                    .filter(|(_, named)| **named)
                                    .for_each(|(said, _)| *said |= bit);
                            }
                        }
                        for (index, (allowed, denied)) in said[0].iter().zip(said[1]).enumerate() {
                            let truth = answers.get(index, c)[s] & asked;
                            assert!(allowed & !denied == truth, "{index} {operation} {scope} {channel:?}\n{found}");
                        }
                    }
                }
            }
        });
    }
}
