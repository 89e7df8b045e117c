//! A handle on one mirrored session, through which a gateway's hooks ask.

use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use arc_swap::ArcSwap;
use tagward_api::{Authorize, Credentials};
use tagward_core::{Channel, Class, Evidence, Group, Name, Operation, Question, Reason, Rights, Scope, Stamp};
use tokio::sync::watch;

use super::{
    Changes, Mirror, lock,
    reports::Tally,
    standing::{Standing, Told},
};
use crate::{Error, Ruling};

/// A session's place in the mirror.
pub(super) struct Seat {
    pub(super) id: Arc<str>,
    pub(super) opening: String,
    pub(super) standing: ArcSwap<Standing>,
    pub(super) changes: watch::Sender<()>,
    pub(super) tally: OnceLock<Box<Tally>>,
}

impl Seat {
    pub(super) fn new(standing: Arc<Standing>) -> Self {
        let (id, opening) = (standing.told.info.id.as_str().into(), standing.told.info.opening.clone());
        Self { id, opening, standing: standing.into(), changes: watch::Sender::new(()), tally: OnceLock::new() }
    }
}

/// Closes the session when its last handle goes.
pub(super) struct Ownership {
    mirror: Mirror,
    seat: Arc<Seat>,
}

impl Ownership {
    pub(super) fn new(mirror: Mirror, seat: Arc<Seat>) -> Self {
        Self { mirror, seat }
    }

    fn close(&self) {
        let mut state = lock(&self.mirror.shared.state);
        if !self.seat.standing.load().closed {
            state.update(&self.seat, None, true);
            self.mirror.shared.outbox.close(Arc::clone(&self.seat.id));
        }
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        self.close();
    }
}

/// One session of a [`Mirror`]. Clones are cheap, and dropping the last closes the session.
///
/// Its questions do no I/O, and can be asked on any thread.
#[derive(Clone)]
pub struct Session {
    seat: Arc<Seat>,
    ownership: Arc<Ownership>,
}

impl Session {
    pub(super) fn new(seat: Arc<Seat>, ownership: Arc<Ownership>) -> Self {
        Self { seat, ownership }
    }

    /// May it do this here? Writes and refusals are reported to the audit trail in the background.
    ///
    /// `signature_required` means that only [`Session::authorize_signed`] can allow it.
    #[must_use]
    #[inline]
    pub fn authorize(&self, operation: Operation, scope: &Scope) -> Reason {
        self.decide(&self.seat.standing.load(), &Question::new(operation, scope))
    }

    /// The same with a second scope, which must allow it too: the Object of a Call, the EventType of ReceiveEvents.
    #[must_use]
    pub fn authorize_with(&self, operation: Operation, scope: &Scope, with: &Scope) -> Reason {
        self.decide(&self.seat.standing.load(), &Question::new(operation, scope).with(Some(with)))
    }

    /// One answer for each scope, in order, all from one generation.
    pub fn authorize_batch<'a>(
        &self,
        operation: Operation,
        scopes: impl IntoIterator<Item = &'a Scope>,
    ) -> Vec<Reason> {
        let standing = self.seat.standing.load();
        scopes.into_iter().map(|scope| self.decide(&standing, &Question::new(operation, scope))).collect()
    }

    #[inline]
    fn decide(&self, standing: &Standing, question: &Question<'_>) -> Reason {
        let reason = standing.decide(question);
        let audits_reads = || standing.policy.as_ref().is_some_and(|(policy, _)| policy.audit_allowed_reads);
        if !reason.allows() || question.operation.class() == Class::Write || audits_reads() {
            self.ownership.mirror.shared.outbox.note(&self.seat, standing, question, reason);
        }
        reason
    }

    /// What its answers rest on now, unless a bound has only just run out.
    pub(crate) fn standing(&self) -> Option<u64> {
        let standing = self.seat.standing.load();
        standing.is_current().then_some(standing.serial)
    }

    /// An answer, and the standing that it holds for. None has the serial 0.
    pub(crate) fn decide_noting_standing(
        &self,
        operation: Operation,
        scope: &Scope,
        with: Option<&Scope>,
    ) -> (Reason, u64) {
        let standing = self.seat.standing.load();
        let reason = self.decide(&standing, &Question::new(operation, scope).with(with));
        (reason, if standing.is_current() { standing.serial } else { 0 })
    }

    /// All that it may do here unsigned, with UserAccessLevel and UserExecutable. Nothing is reported.
    pub fn permissions(&self, scope: &Scope) -> Rights {
        let standing = self.seat.standing.load();
        let admitted = standing.policy.as_ref().is_some_and(|(policy, _)| policy.limits.admits(scope));
        standing.evaluation().filter(|_| admitted).map(|evaluation| evaluation.rights(scope)).unwrap_or_default()
    }

    /// The grants, denies and requirements that decide a question. Nothing is reported.
    pub fn provenance(&self, operation: Operation, scope: &Scope) -> Vec<Evidence> {
        let (standing, question) = (self.seat.standing.load(), Question::new(operation, scope));
        match (standing.decide(&question), standing.evaluation()) {
            (reason @ Reason::InvalidScope, _) | (reason, None) => vec![Evidence::refusal(reason)],
            (_, Some(evaluation)) => evaluation.decide_with_provenance(&question).1,
        }
    }

    /// A SecuredWrite or VerifiedWrite. The service checks the credentials, decides, and records it durably.
    pub async fn authorize_signed(
        &self,
        operation: Operation,
        scope: &Scope,
        signature: Credentials,
        verifier: Option<Credentials>,
    ) -> Ruling {
        let closed = || Ruling::refused(Ok(Reason::UnknownSession));
        if self.is_closed() {
            return closed();
        }
        let mut request = Authorize::new(self.id(), operation, scope.clone());
        (request.signature, request.verifier) = (Some(signature), verifier);
        let ruling = self.ownership.mirror.client().authorize(&request).await;
        if self.is_closed() { closed() } else { ruling }
    }

    /// What the service calls it.
    pub fn id(&self) -> &str {
        &self.seat.id
    }

    /// The account's own name, unless it is anonymous.
    pub fn user(&self) -> Option<Name> {
        self.seat.standing.load().told.info.user.clone()
    }

    /// The user's groups, each with every form of its name.
    pub fn groups(&self) -> Vec<Group> {
        self.seat.standing.load().told.info.group_names.clone()
    }

    /// The channel that it was opened with.
    pub fn channel(&self) -> Channel {
        self.seat.standing.load().told.info.channel.clone()
    }

    /// The roles that it holds under the mirror's generation.
    pub fn roles(&self) -> Vec<Name> {
        self.seat.standing.load().policy.as_ref().map_or_else(Vec::new, |(_, principal)| principal.roles().to_vec())
    }

    /// What its answers rest on, while it is open and the mirror has a policy.
    pub fn stamp(&self) -> Option<Stamp> {
        self.seat.standing.load().stamp()
    }

    /// The time left until either staleness bound.
    pub fn valid_for(&self) -> Duration {
        self.seat.standing.load().evaluation().and_then(|evaluation| evaluation.valid_for()).unwrap_or_default()
    }

    /// The answer that every question gets, while it is closed, disabled or stale, or the policy is missing or stale.
    pub fn refusal(&self) -> Option<Reason> {
        self.seat.standing.load().refusal_now()
    }

    /// Whether it has ended, here or at the service.
    pub fn is_closed(&self) -> bool {
        self.seat.standing.load().closed
    }

    /// Tells when its answers may have changed.
    pub fn changes(&self) -> Changes {
        Changes(self.seat.changes.subscribe())
    }

    /// Has the user's groups looked up now.
    pub async fn refresh(&self) -> Result<(), Error> {
        let shared = &self.ownership.mirror.shared;
        let (info, sent) = shared.client.refresh_timed(self.id()).await?;
        let same = info.opening == self.seat.opening;
        lock(&shared.state).update(&self.seat, same.then(|| Told::new(info, sent)).as_ref(), !same);
        Ok(())
    }

    /// Refuses from now on, and closes it at the service. After an error, that is tried again in the background.
    pub async fn close(&self) -> Result<(), Error> {
        self.ownership.close();
        self.ownership.mirror.flush().await
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("id", &self.id()).field("user", &self.user()).finish_non_exhaustive()
    }
}
