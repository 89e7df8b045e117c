//! Seeded random sessions, and the questions that they ask.

mod dice;
mod world;

use serde::{Deserialize, Serialize};
use tagward_core::{Channel, Document, Identity, Operation, Policy, Principal, Proof, Question, Reason, Scope, Signer};

use self::dice::Dice;
pub(crate) use self::world::World;

/// The seeds of a test: `count` of them, times `TAGWARD_SOAK`; or only `TAGWARD_SEED`, to see one failure again.
pub(crate) fn seeds(count: u64) -> std::ops::Range<u64> {
    let setting = |name: &str| {
        let text = std::env::var(name).ok()?;
        Some(text.parse().ok().filter(|number| *number > 0).unwrap_or_else(|| panic!("{name} must be 1 or more")))
    };
    setting("TAGWARD_SEED").map_or(1..1 + count * setting("TAGWARD_SOAK").unwrap_or(1), |seed| seed..seed + 1)
}

/// A policy, and the sessions that ask it questions.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Case {
    pub(crate) document: Document,
    pub(crate) visits: Vec<Visit>,
}

/// A session, two people who can sign on its channel, and what it asks.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Visit {
    pub(crate) identity: Option<Identity>,
    pub(crate) channel: Channel,
    pub(crate) signers: [Identity; 2],
    pub(crate) asks: Vec<Ask>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Ask {
    pub(crate) operation: Operation,
    pub(crate) scope: Scope,
    pub(crate) with: Option<Scope>,
    /// For the signer and the verifier: whether their credentials are right, if they are given.
    pub(crate) credentials: [Option<bool>; 2],
}

impl World {
    pub(crate) fn case(&mut self, sessions: usize, questions: usize) -> Case {
        Case { document: self.document.clone(), visits: self.visits(sessions, questions) }
    }

    fn visits(&mut self, sessions: usize, questions: usize) -> Vec<Visit> {
        let scopes: Vec<Scope> = (0..60).map(|_| self.scope()).collect();
        let operations = [Operation::ALL, &[Operation::Write; 16], &[Operation::Browse; 8]].concat();
        let ask = |dice: &mut Dice| Ask {
            operation: dice.pick(&operations),
            scope: dice.pick(&scopes),
            with: dice.maybe(15, |dice| dice.pick(&scopes)),
            credentials: [(); 2].map(|()| dice.maybe(82, |dice| dice.chance(92))),
        };
        self.dice.some(sessions, sessions, |dice| Visit {
            identity: dice.maybe(80, Dice::identity),
            channel: dice.channel(),
            signers: [dice.identity(), dice.identity()],
            asks: dice.some(questions, questions, ask),
        })
    }
}

impl Visit {
    pub(crate) fn under(&self, policy: &Policy) -> (Principal, [Signer; 2]) {
        let signers = self.signers.each_ref().map(|identity| policy.signer(identity, &self.channel));
        (policy.principal_of(self.identity.as_ref(), &self.channel), signers)
    }

    pub(crate) fn answers(&self, policy: &Policy) -> Vec<Reason> {
        let (who, signers) = self.under(policy);
        self.asks.iter().map(|ask| policy.decide(&who, &ask.question(&signers))).collect()
    }
}

impl Ask {
    pub(crate) fn question<'a>(&'a self, signers: &'a [Signer; 2]) -> Question<'a> {
        let proof = |party: usize| match self.credentials[party] {
            None => Proof::Absent,
            Some(false) => Proof::Invalid,
            Some(true) => Proof::Valid(&signers[party]),
        };
        Question::new(self.operation, &self.scope).with(self.with.as_ref()).signed(proof(0), proof(1))
    }
}
