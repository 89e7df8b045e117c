//! The checks of a decision that depend on the policy (steps 5 to 11 of [`Reason::step`]), in order.

use super::{
    Link, Policy, Principal, Restrictions, Signer,
    walk::{Party, Position, Tracer, WalkResult},
};
use crate::{Classification, Name, Operation, Permissions, Reason, Scope, SecurityMode};

/// The result of checking a signer's or verifier's credentials.
#[derive(Debug, Clone, Copy, Default)]
pub enum Proof<'a> {
    /// The request carries none.
    #[default]
    Absent,
    /// The directory did not accept them.
    Invalid,
    /// The directory accepted them just now.
    Valid(&'a Signer),
}

/// A question for the evaluator: may this operation be done at this scope?
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Question<'a> {
    /// The operation.
    pub operation: Operation,
    /// The node.
    pub scope: &'a Scope,
    /// A second scope, which must allow the operation too.
    pub with: Option<&'a Scope>,
    /// The signer's credentials. They matter only for a value write to a SecuredWrite or VerifiedWrite node.
    pub signature: Proof<'a>,
    /// The verifier's credentials. They matter only for a value write to a VerifiedWrite node.
    pub verifier: Proof<'a>,
}

impl<'a> Question<'a> {
    /// An unsigned question about one scope.
    pub fn new(operation: Operation, scope: &'a Scope) -> Self {
        Self { operation, scope, with: None, signature: Proof::Absent, verifier: Proof::Absent }
    }

    /// Sets the second scope.
    pub fn with(self, with: Option<&'a Scope>) -> Self {
        Self { with, ..self }
    }

    /// Sets the results of checking the signer's and the verifier's credentials.
    pub fn signed(self, signature: Proof<'a>, verifier: Proof<'a>) -> Self {
        Self { signature, verifier, ..self }
    }

    /// Whether either scope names a cluster other than `cluster`.
    #[inline]
    pub(crate) fn names_other_cluster(&self, cluster: &Name) -> bool {
        let names_other_cluster = |scope: &Scope| scope.cluster().is_some_and(|named| named != cluster);
        names_other_cluster(self.scope) || self.with.is_some_and(names_other_cluster)
    }
}

impl Reason {
    /// Runs your own check after an Allow. If it returns `false`, the result is `narrowed`. It can never allow more.
    #[must_use]
    pub fn narrow(self, still_allowed: impl FnOnce() -> bool) -> Self {
        if self.allows() && !still_allowed() { Self::Narrowed } else { self }
    }
}

impl WalkResult {
    #[inline]
    pub(super) fn classified(&self) -> Option<Classification> {
        self.classification.map(|(classification, _)| classification)
    }

    /// The bits that a party must be allowed.
    #[inline]
    pub(super) fn needed(&self, party: Party, operation: Operation) -> Permissions {
        if party == Party::Verifier { Permissions::VerifyWrite } else { operation.needs(self.classified()) }
    }

    /// The bits that block a party if denied. A deny of Write blocks every value write, even one that needs no bit.
    #[inline]
    pub(super) fn blocking_bits(&self, party: Party, operation: Operation) -> Permissions {
        let write = if operation.writes_value() { Permissions::Write } else { Permissions::empty() };
        self.needed(party, operation) | write
    }

    /// Checks the denies.
    #[inline]
    fn not_denied(&self, party: Party, operation: Operation) -> Result<(), Reason> {
        refuse_if(self.deny.intersects(self.blocking_bits(party, operation)), Reason::Denied)
    }

    /// Checks that the allows cover every needed bit.
    #[inline]
    fn granted(&self, party: Party, operation: Operation) -> Result<(), Reason> {
        refuse_if(!self.allow.contains(self.needed(party, operation)), Reason::NoGrant)
    }
}

impl Restrictions {
    /// The weakest security mode with which `operation` is permitted.
    pub(super) fn mode_for(self, operation: Operation) -> SecurityMode {
        match self {
            Self { browse: false, .. } if operation == Operation::Browse => SecurityMode::None,
            Self { encryption: true, .. } => SecurityMode::SignAndEncrypt,
            Self { signing: true, .. } => SecurityMode::Sign,
            _ => SecurityMode::None,
        }
    }
}

fn refuse_if(failed: bool, reason: Reason) -> Result<(), Reason> {
    if failed { Err(reason) } else { Ok(()) }
}

impl Policy {
    /// Decides a question. It neither allocates nor locks.
    ///
    /// It does not check that the session and this policy are still fresh. Use [`crate::Evaluation`] for that.
    ///
    /// ```
    /// # use tagward_core::*;
    /// # let document: Document = serde_json::from_str(r#"{"cluster": "brewery",
    /// #     "namespaces": [{"name": "uns", "kind": "folders"}],
    /// #     "grants": [{"to": "role:Anonymous", "at": "uns/kettle", "allow": ["Read"]}]}"#)?;
    /// # let policy = Policy::compile(&document)?;
    /// // The policy allows everyone to Read at uns/kettle.
    /// let anonymous = policy.principal(None, &[], &Channel::default());
    /// let level = "uns/kettle/level".parse()?;
    /// assert_eq!(policy.decide(&anonymous, &Question::new(Operation::Read, &level)), Reason::Granted);
    /// assert_eq!(policy.decide(&anonymous, &Question::new(Operation::Write, &level)), Reason::NoGrant);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    #[inline]
    pub fn decide(&self, who: &Principal, question: &Question<'_>) -> Reason {
        // The leaf filter tests only the session's subjects. A signer has others, so a signed question skips no node.
        let unsigned = matches!(question.signature, Proof::Absent);
        self.decide_scopes(who, question, |scope| {
            let position =
                self.locate_skipping(scope, |hash| unsigned && self.leaf_filter.can_skip(hash, &who.subjects));
            self.decide_located(who, question, position, &mut ())
        })
    }

    /// Whether a question that was refused with `signature_required` needs a verifier as well.
    pub fn needs_verifier(&self, who: &Principal, question: &Question<'_>) -> bool {
        self.decide(who, &question.signed(Proof::Invalid, Proof::Absent)) == Reason::VerifierRequired
    }

    /// Decides each of the question's scopes. If both fail, the earlier step gives the reason.
    #[inline]
    pub(super) fn decide_scopes<'q>(
        &self,
        who: &Principal,
        question: &Question<'q>,
        mut decide_located: impl FnMut(&'q Scope) -> Reason,
    ) -> Reason {
        if question.names_other_cluster(&self.cluster) {
            return Reason::WrongCluster;
        }
        if !self.derived(who) {
            return Reason::NoPolicy;
        }
        let first = decide_located(question.scope);
        question.with.map_or(first, |with| first.min(decide_located(with)))
    }

    /// Decides for a scope that has already been looked up. `position` is `None` if the scope is unknown.
    #[inline(always)]
    pub(super) fn decide_located<'p>(
        &'p self,
        who: &Principal,
        question: &Question<'_>,
        position: Option<Position>,
        tracer: &mut impl Tracer<'p>,
    ) -> Reason {
        let Some(position) = position else { return Reason::UnknownScope };
        let outcome = match self.links.get(position.node as usize) {
            Some(Link { declaration: Link::PLAIN, .. }) => self.check_rules::<false>(who, question, position, tracer),
            _ => self.check_rules::<true>(who, question, position, tracer),
        };
        outcome.err().unwrap_or(Reason::Granted)
    }

    #[inline]
    fn check_rules<'p, const DECLARED: bool>(
        &'p self,
        who: &Principal,
        question: &Question<'_>,
        position: Position,
        tracer: &mut impl Tracer<'p>,
    ) -> Result<(), Reason> {
        let operation = question.operation;
        let session = self.walk::<DECLARED>(position, (Party::Session, who), operation, tracer);
        session.not_denied(Party::Session, operation)?;
        let insecure = session.restrictions.is_some_and(|(list, _)| who.mode < list.mode_for(operation));
        refuse_if(insecure, Reason::InsecureChannel)?;
        let classification = session.classified().filter(|_| operation.writes_value());
        refuse_if(classification == Some(Classification::ViewOnly), Reason::NotWritable)?;
        if !classification.is_some_and(Classification::is_signed) {
            session.granted(Party::Session, operation)?;
            return refuse_if(session.lacks_level, Reason::LevelRequired);
        }

        let (signer, verifier) = self.signers(question, classification == Some(Classification::VerifiedWrite))?;
        self.check_signer(position, (Party::Signer, &signer.principal), operation, tracer)?;
        verifier.map_or(Ok(()), |verifier| {
            self.check_signer(position, (Party::Verifier, &verifier.principal), operation, tracer)
        })
    }

    /// Checks the denies and allows of a signer or verifier, and for a signer also the required levels.
    pub(super) fn check_signer<'p>(
        &'p self,
        position: Position,
        (party, who): (Party, &Principal),
        operation: Operation,
        tracer: &mut impl Tracer<'p>,
    ) -> Result<(), Reason> {
        let found = self.walk::<true>(position, (party, who), operation, tracer);
        found.not_denied(party, operation)?;
        found.granted(party, operation)?;
        refuse_if(party == Party::Signer && found.lacks_level, Reason::LevelRequired)
    }

    /// The part of [`Self::decide`] that concerns one party, for a scope that has already been looked up.
    pub(crate) fn decide_at<'p>(
        &'p self,
        position: Position,
        party: (Party, &Principal),
        question: &Question<'_>,
        tracer: &mut impl Tracer<'p>,
    ) -> Reason {
        match party {
            (Party::Session, who) => self.decide_located(who, question, Some(position), tracer),
            _ => self.check_signer(position, party, question.operation, tracer).err().unwrap_or(Reason::Granted),
        }
    }

    /// Checks that the needed signatures are present and valid, and that signer and verifier are different accounts.
    fn signers<'q>(&self, question: &Question<'q>, verified: bool) -> Result<(&'q Signer, Option<&'q Signer>), Reason> {
        let ours = |signer: &Signer| self.derived(&signer.principal);
        match (question.signature, verified.then_some(question.verifier)) {
            (Proof::Absent, _) => Err(Reason::SignatureRequired),
            (_, Some(Proof::Absent)) => Err(Reason::VerifierRequired),
            (Proof::Valid(signer), None) if ours(signer) => Ok((signer, None)),
            (Proof::Valid(signer), Some(Proof::Valid(verifier)))
                if ours(signer) && ours(verifier) && signer.account != verifier.account =>
            {
                Ok((signer, Some(verifier)))
            }
            _ => Err(Reason::InvalidSignature),
        }
    }
}
