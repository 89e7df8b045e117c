//! Several decisions on one generation of the policy, for a gateway that combines them into one answer.

use std::{fmt, sync::Arc};

use tagward_core::{Operation, Policy, Question, Reason, Scope};

use super::{session::Session, snapshot::SessionSnapshot};

/// A session under the policy and the groups that it had when [`Session::decider`] was called.
///
/// Its decisions are not reported to the audit trail: report the combined answer with [`Decider::record`], or for a
/// write with [`WriteRequest::checked`](crate::WriteRequest::checked). It does not hear of a revocation, so make a new
/// one for each request. The staleness bounds still apply.
#[derive(Clone)]
pub struct Decider {
    session: Session,
    snapshot: Arc<SessionSnapshot>,
}

impl Session {
    /// Fixes the policy and the groups for a series of decisions.
    pub fn decider(&self) -> Decider {
        Decider { session: self.clone(), snapshot: self.inner.snapshot.load_full() }
    }
}

impl Decider {
    /// The session that it decides for.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// The policy that it decides by, unless the mirror has none or the session is closed.
    pub fn policy(&self) -> Option<&Policy> {
        self.snapshot.policy.as_ref().map(|(mirrored, _)| &mirrored.generation.policy)
    }

    /// See [`Session::refusal`].
    pub fn refusal(&self) -> Option<Reason> {
        self.snapshot.refusal_now()
    }

    /// The answer that [`Session::authorize`] would give.
    #[must_use]
    #[inline]
    pub fn decide(&self, operation: Operation, scope: &Scope) -> Reason {
        self.snapshot.decide(&Question::new(operation, scope))
    }

    /// What a second route to the node at `scope` has against the operation. See [`Policy::decide_route`].
    #[must_use]
    pub fn decide_route(&self, operation: Operation, scope: &Scope, route: &Scope) -> Reason {
        match &self.snapshot.policy {
            Some((mirrored, who)) => mirrored.generation.policy.decide_route(who, operation, scope, route),
            None => self.refusal().unwrap_or(Reason::NoPolicy),
        }
    }

    /// Reports an answer to the audit trail, if [`Session::authorize_with`] would report such a one.
    #[inline]
    pub fn record(&self, operation: Operation, scope: &Scope, with: Option<&Scope>, reason: Reason) {
        self.session.audit(&self.snapshot, &Question::new(operation, scope).with(with), reason);
    }
}

impl fmt::Debug for Decider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decider").field("session", &self.session).finish_non_exhaustive()
    }
}
