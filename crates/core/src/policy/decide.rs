//! Steps 5 to 11 of the decision, in order.

use super::{
    Link, Policy, Principal, Restrictions, Signer,
    walk::{Found, Party, Spot, Watch},
};
use crate::{Classification, Name, Operation, Permissions, Reason, Scope, SecurityMode};

/// What came of a signature or a verifier's credentials.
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

/// May this be done here?
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Question<'a> {
    /// What is to be done.
    pub operation: Operation,
    /// Where.
    pub scope: &'a Scope,
    /// A second scope, which must allow the operation too.
    pub with: Option<&'a Scope>,
    /// Counts only on a value write to SecuredWrite or VerifiedWrite.
    pub signature: Proof<'a>,
    /// Counts only on a value write to VerifiedWrite.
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

    /// Sets what came of the signer's and the verifier's credentials.
    pub fn signed(self, signature: Proof<'a>, verifier: Proof<'a>) -> Self {
        Self { signature, verifier, ..self }
    }

    /// Step 3.
    #[inline]
    pub(crate) fn leaves(&self, cluster: &Name) -> bool {
        let leaves = |scope: &Scope| scope.cluster().is_some_and(|named| named != cluster);
        leaves(self.scope) || self.with.is_some_and(leaves)
    }
}

impl Reason {
    /// Runs a check of your own on an Allow. It can only take the Allow away, by returning `false`.
    #[must_use]
    pub fn narrow(self, still_allowed: impl FnOnce() -> bool) -> Self {
        if self.allows() && !still_allowed() { Self::Narrowed } else { self }
    }
}

impl Found {
    #[inline]
    fn classified(&self) -> Option<Classification> {
        self.classification.map(|(classification, _)| classification)
    }

    /// The bits that a party must be allowed.
    #[inline]
    pub(super) fn needed(&self, party: Party, operation: Operation) -> Permissions {
        if party == Party::Verifier { Permissions::VerifyWrite } else { operation.needs(self.classified()) }
    }

    /// The bits whose deny stops a party. A deny of Write stops every value write, even one that needs no bit.
    #[inline]
    pub(super) fn stoppers(&self, party: Party, operation: Operation) -> Permissions {
        let write = if operation.writes_value() { Permissions::Write } else { Permissions::empty() };
        self.needed(party, operation) | write
    }

    /// Step 6.
    #[inline]
    fn not_denied(&self, party: Party, operation: Operation) -> Result<(), Reason> {
        refuse_if(self.deny.intersects(self.stoppers(party, operation)), Reason::Denied)
    }

    /// Step 10.
    #[inline]
    fn granted(&self, party: Party, operation: Operation) -> Result<(), Reason> {
        refuse_if(!self.allow.contains(self.needed(party, operation)), Reason::NoGrant)
    }
}

impl Restrictions {
    /// The weakest channel that may do `operation`.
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
    /// Whether the session and this policy are still fresh is for the caller, or [`crate::Evaluation`], to say.
    #[must_use]
    #[inline]
    pub fn decide(&self, who: &Principal, question: &Question<'_>) -> Reason {
        // A signer is judged at the same spot, and holds other subjects.
        let unsigned = matches!(question.signature, Proof::Absent);
        self.decide_scopes(who, question, |scope| {
            let spot = self.locate_passing_over(scope, |hash| unsigned && self.glances.rules_out(hash, &who.subjects));
            self.judge(who, question, spot, &mut ())
        })
    }

    /// Whether a question that was refused with `signature_required` needs a verifier as well.
    pub fn needs_verifier(&self, who: &Principal, question: &Question<'_>) -> bool {
        self.decide(who, &question.signed(Proof::Invalid, Proof::Absent)) == Reason::VerifierRequired
    }

    /// The first step that fails for either scope gives the answer.
    #[inline]
    pub(super) fn decide_scopes<'q>(
        &self,
        who: &Principal,
        question: &Question<'q>,
        mut judge: impl FnMut(&'q Scope) -> Reason,
    ) -> Reason {
        if question.leaves(&self.cluster) {
            return Reason::WrongCluster;
        }
        if !self.derived(who) {
            return Reason::NoPolicy;
        }
        let first = judge(question.scope);
        question.with.map_or(first, |with| first.min(judge(with)))
    }

    /// Steps 5 to 11, given where the scope was found.
    #[inline(always)]
    pub(super) fn judge<'p>(
        &'p self,
        who: &Principal,
        question: &Question<'_>,
        spot: Option<Spot>,
        watch: &mut impl Watch<'p>,
    ) -> Reason {
        let Some(spot) = spot else { return Reason::UnknownScope };
        let outcome = match self.links.get(spot.node as usize) {
            Some(Link { declaration: Link::PLAIN, .. }) => self.steps_from_6::<false>(who, question, spot, watch),
            _ => self.steps_from_6::<true>(who, question, spot, watch),
        };
        outcome.err().unwrap_or(Reason::Granted)
    }

    #[inline]
    fn steps_from_6<'p, const DECLARED: bool>(
        &'p self,
        who: &Principal,
        question: &Question<'_>,
        spot: Spot,
        watch: &mut impl Watch<'p>,
    ) -> Result<(), Reason> {
        let operation = question.operation;
        let session = self.walk::<DECLARED>(spot, (Party::Session, who), operation, watch);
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
        self.vouches(spot, (Party::Signer, &signer.principal), operation, watch)?;
        verifier.map_or(Ok(()), |verifier| self.vouches(spot, (Party::Verifier, &verifier.principal), operation, watch))
    }

    /// Steps 6, 10 and 11 for a signer; 6 and 10 for a verifier.
    pub(super) fn vouches<'p>(
        &'p self,
        spot: Spot,
        (party, who): (Party, &Principal),
        operation: Operation,
        watch: &mut impl Watch<'p>,
    ) -> Result<(), Reason> {
        let found = self.walk::<true>(spot, (party, who), operation, watch);
        found.not_denied(party, operation)?;
        found.granted(party, operation)?;
        refuse_if(party == Party::Signer && found.lacks_level, Reason::LevelRequired)
    }

    /// Step 9.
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
