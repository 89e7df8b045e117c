//! Abilities (an operation, and the part that someone plays in it), and evaluating all of them at a node.

use std::{cell::RefCell, fmt, sync::LazyLock};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::{
    Classification, Evidence, Operation, Party, Path, Permissions, Policy, Principal, Question, Reason, Scope,
    policy::{DecisionInputs, Position},
    text::keywords,
};

keywords! {
    /// The part that someone plays in an operation.
    #[non_exhaustive]
    pub enum Part as "part" {
        /// Does the operation, which needs no signature.
        Perform = "perform",
        /// Sends a signed write from their session, whoever signs it.
        Request = "request",
        /// Signs a SecuredWrite.
        Sign = "sign",
        /// Signs a VerifiedWrite, which another account must verify.
        SignWithVerifier = "sign_with_verifier",
        /// Verifies a VerifiedWrite that another account signs. It covers every value write.
        Verify = "verify",
    }
}

/// One part in one operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Ability {
    /// The part.
    pub part: Part,
    /// The operation.
    pub operation: Operation,
}

/// A set of abilities: one bit for each of [`ALL`].
pub(super) type Abilities = u64;

pub(super) static ALL: LazyLock<Vec<Ability>> = LazyLock::new(|| {
    let every =
        Part::ALL.iter().flat_map(|&part| Operation::ALL.iter().map(move |&operation| Ability { part, operation }));
    let exists = |ability: &Ability| match ability.part {
        Part::Perform => true,
        Part::Verify => ability.operation == Operation::Write,
        _ => ability.operation.writes_value(),
    };
    every.filter(exists).collect()
});

/// The members of a set, each with its bit.
pub(super) fn each(set: Abilities) -> impl Iterator<Item = (Abilities, Ability)> {
    ALL.iter().enumerate().map(|(index, ability)| (1 << index, *ability)).filter(move |(bit, _)| set & bit != 0)
}

pub(super) fn matching(keep: impl Fn(Ability) -> bool) -> Abilities {
    each(!0).filter(|(_, ability)| keep(*ability)).map(|(bit, _)| bit).sum()
}

pub(super) fn list(set: Abilities) -> Vec<Ability> {
    each(set).map(|(_, ability)| ability).collect()
}

impl Ability {
    pub(super) fn party(self) -> Party {
        match self.part {
            Part::Perform | Part::Request => Party::Session,
            Part::Sign | Part::SignWithVerifier => Party::Signer,
            Part::Verify => Party::Verifier,
        }
    }

    /// Whether this ability exists at a node with this classification.
    pub(super) fn applies_to(self, classification: Option<Classification>) -> bool {
        let signed = self.operation.writes_value() && classification.is_some_and(Classification::is_signed);
        match self.part {
            Part::Perform => !signed,
            Part::Request => signed,
            Part::Sign => classification == Some(Classification::SecuredWrite),
            Part::SignWithVerifier | Part::Verify => classification == Some(Classification::VerifiedWrite),
        }
    }

    pub(super) fn needs(self, classification: Option<Classification>) -> Permissions {
        match self.part {
            Part::Request => Permissions::empty(),
            Part::Verify => Permissions::VerifyWrite,
            _ => self.operation.needs(classification),
        }
    }
}

impl fmt::Display for Ability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&words(&[*self]))
    }
}

/// Describes a list of abilities briefly.
pub fn words(abilities: &[Ability]) -> String {
    let phrase = |part: &Part| {
        let of_part = abilities.iter().filter(|ability| ability.part == *part);
        let operations: Vec<Operation> = of_part.map(|ability| ability.operation).collect();
        let whole = operations.len() == ALL.iter().filter(|ability| ability.part == *part).count();
        let names = super::listed(&operations, if *part == Part::Perform { ", " } else { "/" }, usize::MAX);
        (!operations.is_empty()).then(|| match part {
            Part::Perform if whole => "every operation".to_owned(),
            Part::Perform => names,
            Part::Request if whole => "sending signed writes".to_owned(),
            Part::Request => format!("sending a signed {names}"),
            Part::Sign => format!("signing {names}"),
            Part::SignWithVerifier => format!("signing {names} with a verifier"),
            Part::Verify => "verifying writes".to_owned(),
        })
    };
    Part::ALL.iter().filter_map(phrase).collect::<Vec<_>>().join(", ")
}

/// Evaluates one policy, and caches the abilities for each distinct [`DecisionInputs`].
#[derive(Debug)]
pub(super) struct Evaluator<'p> {
    pub(super) policy: &'p Policy,
    has_levels: bool,
    /// A placeholder scope for questions. The real position is passed separately.
    anywhere: Scope,
    answers: RefCell<HashMap<(DecisionInputs, bool), Abilities>>,
}

impl<'p> Evaluator<'p> {
    pub(super) fn new(policy: &'p Policy, has_levels: bool) -> Self {
        Self { policy, has_levels, anywhere: Path::root().into(), answers: RefCell::default() }
    }

    pub(super) fn inputs(&self, position: Option<Position>, who: &Principal) -> DecisionInputs {
        position.map(|position| self.policy.inputs(position, who, self.has_levels)).unwrap_or_default()
    }

    /// What `who` can do at a position. Only a user can sign or verify.
    pub(super) fn abilities(&self, position: Option<Position>, who: &Principal, is_user: bool) -> Abilities {
        let Some(at) = position else { return 0 };
        let inputs = self.inputs(position, who);
        let able = |ability: Ability| {
            (is_user || ability.party() == Party::Session)
                && ability.applies_to(inputs.classification)
                && self.reason(at, who, ability).allows()
        };
        *self.answers.borrow_mut().entry((inputs, is_user)).or_insert_with(|| matching(able))
    }

    /// The answer for an ability that [applies](Ability::applies_to) at the position.
    pub(super) fn reason(&self, position: Position, who: &Principal, ability: Ability) -> Reason {
        let ask = |party| {
            self.policy.decide_at(position, (party, who), &Question::new(ability.operation, &self.anywhere), &mut ())
        };
        match (ask(Party::Session), ability.part) {
            (Reason::SignatureRequired, Part::Request) => Reason::Granted,
            (Reason::SignatureRequired, _) => ask(ability.party()),
            (reason, _) => reason,
        }
    }

    /// The rules that decide these abilities at a position. `scope` is used only in the texts.
    pub(super) fn evidence(
        &self,
        at: Option<Position>,
        scope: &Scope,
        who: &Principal,
        set: Abilities,
    ) -> Vec<Evidence> {
        let Some(position) = at else { return vec![Evidence::refusal(Reason::UnknownScope)] };
        let mut found: Vec<Evidence> = Vec::new();
        for (_, ability) in each(set) {
            let question = Question::new(ability.operation, scope);
            let asks =
                self.policy.decide_at(position, (Party::Session, who), &question, &mut ()) == Reason::SignatureRequired;
            let party = if asks { ability.party() } else { Party::Session };
            for evidence in self.policy.evidence(position, (party, who), &question) {
                if !found.iter_mut().any(|earlier| merge_evidence(earlier, &evidence)) {
                    found.push(evidence);
                }
            }
        }
        found
    }
}

/// Merges `later` into `earlier` if they differ only in their bits, and returns whether it did.
fn merge_evidence(earlier: &mut Evidence, later: &Evidence) -> bool {
    let (Some(had), Some(more)) = (earlier.permissions, later.permissions) else { return earlier == later };
    let same = (earlier.effect, earlier.party, &earlier.to, &earlier.at, &earlier.security_group)
        == (later.effect, later.party, &later.to, &later.at, &later.security_group);
    if same && !had.contains(more) {
        let verb =
            ["allowed", "denied", "gives"].into_iter().find(|verb| earlier.text.contains(&format!("{verb} {had} ")));
        let Some(verb) = verb else { return false };
        earlier.text = earlier.text.replacen(&format!("{verb} {had} "), &format!("{verb} {} ", had | more), 1);
        earlier.permissions = Some(had | more);
    }
    same
}
