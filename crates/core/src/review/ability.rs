//! The things that one can be able to do at a node, and asking the evaluator about all of them.

use std::{cell::RefCell, fmt, sync::LazyLock};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::{
    Classification, Evidence, Operation, Party, Path, Permissions, Policy, Principal, Question, Reason, Scope,
    policy::{Footing, Spot},
    text::keywords,
};

keywords! {
    /// The part that someone plays in an operation.
    #[non_exhaustive]
    pub enum Part as "part" {
        /// Does it, with no signature.
        Perform = "perform",
        /// Holds the session in which a signed write is sent, whoever signs.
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

pub(super) fn those(keep: impl Fn(Ability) -> bool) -> Abilities {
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

    /// Whether a node of this classification has such a part to play.
    pub(super) fn arises(self, classification: Option<Classification>) -> bool {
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

/// A list of abilities in few words.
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

/// Asks one policy, and asks only once for each footing.
#[derive(Debug)]
pub(super) struct Oracle<'p> {
    pub(super) policy: &'p Policy,
    has_levels: bool,
    /// Stands in the questions, whose spot is given apart.
    anywhere: Scope,
    answers: RefCell<HashMap<(Footing, bool), Abilities>>,
}

impl<'p> Oracle<'p> {
    pub(super) fn new(policy: &'p Policy, has_levels: bool) -> Self {
        Self { policy, has_levels, anywhere: Path::root().into(), answers: RefCell::default() }
    }

    pub(super) fn footing(&self, spot: Option<Spot>, who: &Principal) -> Footing {
        spot.map(|spot| self.policy.footing(spot, who, self.has_levels)).unwrap_or_default()
    }

    /// What `who` can do at a spot. Only a user can sign or verify.
    pub(super) fn abilities(&self, spot: Option<Spot>, who: &Principal, is_user: bool) -> Abilities {
        let Some(at) = spot else { return 0 };
        let footing = self.footing(spot, who);
        let able = |ability: Ability| {
            (is_user || ability.party() == Party::Session)
                && ability.arises(footing.classification)
                && self.reason(at, who, ability).allows()
        };
        *self.answers.borrow_mut().entry((footing, is_user)).or_insert_with(|| those(able))
    }

    /// The answer for an ability that [arises](Ability::arises) at the spot.
    pub(super) fn reason(&self, spot: Spot, who: &Principal, ability: Ability) -> Reason {
        let ask = |party| self.policy.decide_at(spot, (party, who), &Question::new(ability.operation, &self.anywhere));
        match (ask(Party::Session), ability.part) {
            (Reason::SignatureRequired, Part::Request) => Reason::Granted,
            (Reason::SignatureRequired, _) => ask(ability.party()),
            (reason, _) => reason,
        }
    }

    /// What decides these abilities at a spot, which `scope` names.
    pub(super) fn evidence(&self, spot: Option<Spot>, scope: &Scope, who: &Principal, set: Abilities) -> Vec<Evidence> {
        let Some(spot) = spot else { return vec![Evidence::refusal(Reason::UnknownScope)] };
        let mut found: Vec<Evidence> = Vec::new();
        for (_, ability) in each(set) {
            let question = Question::new(ability.operation, scope);
            let asks = self.policy.decide_at(spot, (Party::Session, who), &question) == Reason::SignatureRequired;
            let party = if asks { ability.party() } else { Party::Session };
            for evidence in self.policy.evidence(spot, (party, who), &question) {
                if !found.iter_mut().any(|earlier| absorb(earlier, &evidence)) {
                    found.push(evidence);
                }
            }
        }
        found
    }
}

/// Joins two pieces of evidence that differ at most in their bits.
fn absorb(earlier: &mut Evidence, later: &Evidence) -> bool {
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
