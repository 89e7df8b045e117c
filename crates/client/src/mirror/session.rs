//! The handle through which a gateway asks for one session's decisions.

use std::{fmt, sync::Arc, time::Duration};

use tagward_api::{AuthorizeRequest, Credentials};
use tagward_core::{Channel, Class, Evidence, Group, Name, Operation, Question, Reason, Rights, Scope, Stamp};

use super::{
    kept_scope::Keep,
    outbox::{Asked, Delivery},
    session_inner::{Changes, SessionInner},
    shared::SessionOwner,
    snapshot::{ServerView, SessionSnapshot},
};
use crate::{Error, Ruling, wire::Lenient};

/// One session of a [`Mirror`](crate::Mirror). Clones are cheap, and dropping the last closes the session.
///
/// Its decisions do no I/O, and can be made on any thread.
///
/// ```
/// # mod mock { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock/mod.rs")); }
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use tagward_client::*;
/// # let client = Client::builder([mock::Mock::start().url], "key").build()?;
/// # let mirror = Mirror::connect(client, "brewery".parse()?).await?;
/// # let session = mirror.open(OpenSession::with_password("brewery".parse()?, "op1", "password")).await?;
/// let kettle: Scope = "uns/kettle".parse()?;
/// assert_eq!(session.authorize(Operation::Call, &kettle), Reason::NoGrant);
/// assert_eq!(session.permissions(&kettle).user_access_level(), 0b11); // Read and write.
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Session {
    pub(super) inner: Arc<SessionInner>,
    pub(super) owner: Arc<SessionOwner>,
}

impl Session {
    /// Decides whether the session may do `operation` at `scope`. Writes and refusals are audited in the background.
    ///
    /// `signature_required` means that only [`Session::authorize_signed`] can allow it.
    #[must_use]
    #[inline]
    pub fn authorize(&self, operation: Operation, scope: &Scope) -> Reason {
        self.decide(&self.inner.snapshot.load(), &Question::new(operation, scope))
    }

    /// Decides with a second scope, which must allow it too: the Object of a Call, the EventType of ReceiveEvents.
    #[must_use]
    pub fn authorize_with(&self, operation: Operation, scope: &Scope, with: &Scope) -> Reason {
        self.decide(&self.inner.snapshot.load(), &Question::new(operation, scope).with(Some(with)))
    }

    /// Decides as [`Session::authorize`] or [`Session::authorize_with`] does. An audit record shares the scopes instead
    /// of copying them, so that even a decision that is recorded allocates no memory, unless 4,096 others are queued.
    #[must_use]
    #[inline]
    pub fn authorize_shared(&self, operation: Operation, scope: &Arc<Scope>, with: Option<&Arc<Scope>>) -> Reason {
        let snapshot = self.inner.snapshot.load();
        let reason = snapshot.decide(&Question::new(operation, scope).with(with.map(|with| &**with)));
        self.audit_scopes(&snapshot, (operation, scope, with), reason);
        reason
    }

    /// One answer for each scope, in order, all from one generation.
    pub fn authorize_batch<'a>(
        &self,
        operation: Operation,
        scopes: impl IntoIterator<Item = &'a Scope>,
    ) -> Vec<Reason> {
        let snapshot = self.inner.snapshot.load();
        scopes.into_iter().map(|scope| self.decide(&snapshot, &Question::new(operation, scope))).collect()
    }

    #[inline]
    fn decide(&self, snapshot: &SessionSnapshot, question: &Question<'_>) -> Reason {
        let reason = snapshot.decide(question);
        self.audit(snapshot, question, reason);
        reason
    }

    #[inline]
    pub(super) fn audit(&self, snapshot: &SessionSnapshot, question: &Question<'_>, reason: Reason) {
        self.audit_scopes(snapshot, (question.operation, question.scope, question.with), reason);
    }

    #[inline]
    fn audit_scopes(&self, snapshot: &SessionSnapshot, asked: Asked<'_, impl Keep>, reason: Reason) {
        let (operation, ..) = asked;
        let audits_reads = || snapshot.policy.as_ref().is_some_and(|(policy, _)| policy.audit_allowed_reads);
        if !reason.allows() || operation.class() == Class::Write || audits_reads() {
            self.owner.shared.outbox.record(&self.inner, snapshot, asked, reason);
        }
    }

    /// The serial number of the session's snapshot, or `None` if the snapshot has expired and is not yet replaced.
    pub(crate) fn current_serial(&self) -> Option<u64> {
        let snapshot = self.inner.snapshot.load();
        snapshot.is_current().then_some(snapshot.serial)
    }

    /// An answer, and the serial number of the snapshot that it is valid for. That is 0 if the snapshot has expired.
    pub(crate) fn decide_with_serial(
        &self,
        operation: Operation,
        scope: &Scope,
        with: Option<&Scope>,
    ) -> (Reason, u64) {
        let snapshot = self.inner.snapshot.load();
        let reason = self.decide(&snapshot, &Question::new(operation, scope).with(with));
        (reason, if snapshot.is_current() { snapshot.serial } else { 0 })
    }

    /// All operations allowed at `scope` without a signature, with UserAccessLevel and UserExecutable. Not audited.
    pub fn permissions(&self, scope: &Scope) -> Rights {
        let snapshot = self.inner.snapshot.load();
        let admitted = snapshot.policy.as_ref().is_some_and(|(policy, _)| policy.limits.admits(scope));
        snapshot.evaluation().filter(|_| admitted).map(|evaluation| evaluation.rights(scope)).unwrap_or_default()
    }

    /// The grants, denies and requirements that decide a question. Not audited.
    pub fn provenance(&self, operation: Operation, scope: &Scope) -> Vec<Evidence> {
        let (snapshot, question) = (self.inner.snapshot.load(), Question::new(operation, scope));
        match (snapshot.decide(&question), snapshot.evaluation()) {
            (reason @ Reason::InvalidScope, _) | (reason, None) => vec![Evidence::refusal(reason)],
            (_, Some(evaluation)) => evaluation.decide_with_provenance(&question).1,
        }
    }

    /// Asks for a SecuredWrite or VerifiedWrite. The service checks the credentials, decides, and stores a record.
    pub async fn authorize_signed(
        &self,
        operation: Operation,
        scope: &Scope,
        signature: Credentials,
        verifier: Option<Credentials>,
    ) -> Ruling {
        let mut request = AuthorizeRequest::new(self.id(), operation, scope.clone());
        (request.signature, request.verifier) = (Some(signature.into()), verifier.map(Into::into));
        self.ask_service(&request).await
    }

    /// Has the service decide. It is a refusal if the session is closed before or during the request.
    pub(super) async fn ask_service(&self, request: &AuthorizeRequest) -> Ruling {
        let closed = || Ruling::refused(Ok(Reason::UnknownSession));
        if self.is_closed() {
            return closed();
        }
        let ruling = self.owner.shared.client.authorize_request(request).await;
        if self.is_closed() { closed() } else { ruling }
    }

    /// The session's id at the service.
    pub fn id(&self) -> &str {
        &self.inner.id
    }

    /// The user's name as the directory spells it, or `None` for an anonymous session.
    pub fn user(&self) -> Option<Name> {
        self.inner.snapshot.load().view.info.user.clone()
    }

    /// The user's groups, each with every form of its name.
    pub fn groups(&self) -> Vec<Group> {
        self.inner.snapshot.load().view.info.group_names.clone()
    }

    /// The channel that it was opened with.
    pub fn channel(&self) -> Channel {
        self.inner.snapshot.load().view.info.channel.clone()
    }

    /// The roles that it holds under the mirror's generation.
    pub fn roles(&self) -> Vec<Name> {
        self.inner.snapshot.load().policy.as_ref().map_or_else(Vec::new, |(_, principal)| principal.roles().to_vec())
    }

    /// The versions of the policy and groups that its answers are based on, while it is open and has a policy.
    pub fn stamp(&self) -> Option<Stamp> {
        self.inner.snapshot.load().stamp()
    }

    /// The time left until the policy or the user's groups are stale.
    pub fn valid_for(&self) -> Duration {
        self.inner.snapshot.load().evaluation().and_then(|evaluation| evaluation.valid_for()).unwrap_or_default()
    }

    /// Why every question is refused, if the session is closed, disabled or stale, or the policy is missing or stale.
    pub fn refusal(&self) -> Option<Reason> {
        self.inner.snapshot.load().refusal_now()
    }

    /// Whether the session has been closed, here or at the service.
    pub fn is_closed(&self) -> bool {
        self.inner.snapshot.load().closed
    }

    /// Notifies you when this session's answers may have changed.
    pub fn changes(&self) -> Changes {
        Changes(self.inner.changes.subscribe())
    }

    /// Makes the service look up the user's groups in the directory now.
    pub async fn refresh(&self) -> Result<(), Error> {
        let shared = &self.owner.shared;
        let (Lenient(info), sent) = shared.client.refresh_timed(self.id()).await?;
        let same = info.opening == self.inner.opening;
        shared.state().update(&self.inner, same.then(|| ServerView::new(info, sent)).as_ref(), !same);
        Ok(())
    }

    /// Closes the session at once in the mirror, without I/O. The service is told in the background.
    pub fn close_now(&self) {
        self.owner.close();
    }

    /// Closes the session: at once in the mirror, then at the service. If that fails, it is retried in the background.
    pub async fn close(&self) -> Result<(), Error> {
        self.close_now();
        self.owner.shared.deliver(Delivery::Due).await
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("id", &self.id()).field("user", &self.user()).finish_non_exhaustive()
    }
}
