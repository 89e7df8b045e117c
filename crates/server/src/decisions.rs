//! A gateway's question, from its session to its answer, its count and its audit record.

use std::{sync::Arc, time::Instant};

use tagward_api::{Authorize, Code, Credentials, Decision, Problem};
use tagward_core::{
    Class, Evidence, Identity, Name, Operation, Path, Policy, Proof, Question, Reason, Scope, Signer, Verdict,
};
use tagward_store::{AuditKind, AuditRecord, Key, Signatory};

use crate::{
    clock, problems,
    service::Service,
    sessions::{Session, SignedIn},
};

/// Bounds a comment, and what the audit queue keeps of any text.
const MAX_TEXT_BYTES: usize = 4096;

pub(crate) fn clipped(text: &str) -> &str {
    text.get(..text.floor_char_boundary(MAX_TEXT_BYTES)).unwrap_or_default()
}

/// What came of the credentials in a request.
enum Checked {
    Absent,
    Invalid,
    Valid(Identity),
}

impl Checked {
    fn identity(&self) -> Option<&Identity> {
        if let Self::Valid(identity) = self { Some(identity) } else { None }
    }

    /// A new generation can allow the write unsigned while credentials are checked. The record of that Allow must not
    /// name someone whose password was never accepted.
    fn in_record(&self, credentials: Option<&Credentials>, reason: Reason) -> Option<Box<Signatory>> {
        match self {
            Self::Absent => None,
            Self::Invalid if reason.allows() => None,
            _ => credentials.map(|credentials| signatory(credentials, self.identity())),
        }
    }

    fn proof<'a>(&self, signer: &'a Option<Signer>) -> Proof<'a> {
        if matches!(self, Self::Absent) { Proof::Absent } else { signer.as_ref().map_or(Proof::Invalid, Proof::Valid) }
    }
}

/// A decision, and what is still to be noted of it.
struct Outcome {
    decision: Decision,
    /// Given where the cluster has a policy.
    cluster: Option<Name>,
    record: Option<AuditRecord>,
}

impl Service {
    /// Refuses a scope that is over a limit. `place` is where it stands in the request.
    pub(crate) fn check_scope(&self, place: &str, scope: &Scope) -> Result<(), Problem> {
        let limits = self.settings.limits.for_policies();
        let doubtful = scope.path().filter(|_| !limits.admits(scope));
        doubtful.map_or(Ok(()), |path| limits.check_path(path)).map_err(|error| problems::malformed(place, error))
    }

    /// Refuses more scopes or checks than one request may have.
    pub(crate) fn check_count(&self, what: &str, count: usize) -> Result<(), Problem> {
        let limit = self.settings.limits.scopes.get();
        let detail = || format!("the request has {count} {what}, over the limit of {limit} (limits.scopes)");
        if count > limit { Err(Problem::new(Code::TooLarge, detail())) } else { Ok(()) }
    }

    /// Step 1, and the refresh that step 2 may have to wait for.
    pub(crate) async fn fresh_session(self: &Arc<Self>, key: &Key, id: &str) -> Result<Option<Arc<Session>>, Problem> {
        let Some(session) = self.find_session(key, id, clock::now()).await? else { return Ok(None) };
        // Finding it may have taken a read of the store, in which its groups grew older.
        if self.freshen(&session, clock::now()).await {
            // It may have been closed during the wait.
            return self.find_session(key, id, clock::now()).await;
        }
        Ok(Some(session))
    }

    pub(crate) async fn authorize(self: &Arc<Self>, key: &Key, request: &Authorize) -> Result<Decision, Problem> {
        self.check_scope("scope", &request.scope)?;
        request.with.iter().try_for_each(|with| self.check_scope("with", with))?;
        let session = self.fresh_session(key, &request.session).await?;
        let mut outcome = self.decide(key, session.as_deref(), request, None);
        if let Some(session) = session
            && outcome.decision.answer.reason == Reason::SignatureRequired
            && request.signature.is_some()
        {
            outcome = Box::pin(self.decide_signed(key, &session, request)).await?;
        }
        let Outcome { decision, cluster, record } = outcome;
        record.into_iter().for_each(|record| self.auditor.record(record));
        self.metrics.decided(cluster.as_ref(), request.operation, decision.answer.reason, 1);
        Ok(decision)
    }

    /// Step 9, and the decision again with what came of it. An Allow is given only once its record is durable.
    async fn decide_signed(
        self: &Arc<Self>,
        key: &Key,
        session: &Session,
        request: &Authorize,
    ) -> Result<Outcome, Problem> {
        for (place, credentials) in [("signature", &request.signature), ("verifier", &request.verifier)] {
            if credentials.iter().flat_map(|it| &it.comment).any(|comment| comment.len() > MAX_TEXT_BYTES) {
                return Err(problems::malformed(place, format!("its comment is over {MAX_TEXT_BYTES} bytes")));
            }
        }
        let _place = self.place_to_wait()?;
        let verified = self.evaluate(session, |evaluation, _| {
            let enforced = evaluation.enforced;
            enforced.is_some_and(|it| it.generation.policy.needs_verifier(it.principal, &question(request)))
        });
        let verifier = request.verifier.as_ref().filter(|_| verified);
        // No password is tried where the answer does not depend on it.
        let mut checked = [Checked::Invalid, if verifier.is_some() { Checked::Invalid } else { Checked::Absent }];
        if verified == verifier.is_some() {
            for (credentials, slot) in request.signature.iter().chain(verifier).zip(&mut checked) {
                let signed_in = self.sign_in(&key.name, &credentials.user, Some(&credentials.password.0)).await;
                let signed_in =
                    signed_in.inspect_err(|problem| self.record_unchecked(session, credentials, problem))?;
                let Some(SignedIn { identity, .. }) = signed_in else { break };
                *slot = Checked::Valid(identity);
            }
        }
        // Checking took time, in which the session may have been closed or the policy changed.
        let session = self.fresh_session(key, &request.session).await?.filter(|again| again.token == session.token);
        let mut outcome = self.decide(key, session.as_deref(), request, Some(&checked));
        if let Some(mut record) = outcome.record.take_if(|_| outcome.decision.answer.reason.allows())
            && let Err(error) = self.auditor.record_durably(record.clone()).await
        {
            // The database may have taken the record without answering, so the trail must say that it came to nothing.
            (record.verdict, record.reason) = (Some(Verdict::NotGranted), Some(Code::AuditUnavailable.as_str().into()));
            self.auditor.record(record);
            return Err(Problem::new(Code::AuditUnavailable, format!("the write is not allowed: {error}")));
        }
        Ok(outcome)
    }

    /// A signature that was throttled, or that the directory could not check.
    fn record_unchecked(&self, session: &Session, credentials: &Credentials, problem: &Problem) {
        let mut record = AuditRecord::new(AuditKind::SignInFailed);
        self.evaluate(session, |evaluation, identity| session.sign(&mut record, evaluation, identity));
        (record.signer, record.reason) = (Some(signatory(credentials, None)), Some(problem.code.as_str().into()));
        self.auditor.record(record);
    }

    fn decide(
        &self,
        key: &Key,
        session: Option<&Session>,
        request: &Authorize,
        signed: Option<&[Checked; 2]>,
    ) -> Outcome {
        let Some(session) = session else {
            let (reason, provenance) = (Reason::UnknownSession, vec![Evidence::refusal(Reason::UnknownSession)]);
            let mut record = decision_record(request.operation, reason, None, &request.scope, request.with.as_ref());
            (record.key_name, record.session) =
                (Some(key.name.as_str().into()), Some(clipped(&request.session).into()));
            let decision = Decision { answer: reason.into(), stamp: None, valid_for_ms: None, provenance };
            return Outcome { decision, cluster: None, record: Some(record) };
        };
        self.evaluate(session, |evaluation, identity| {
            let (began, policy) = (Instant::now(), evaluation.enforced.map(|enforced| &enforced.generation.policy));
            let (reason, provenance) = match signed.zip(policy) {
                None => evaluation.decide_with_provenance(&question(request)),
                Some((checked, policy)) => {
                    let signers = checked.each_ref().map(|it| Some(policy.signer(it.identity()?, &session.channel)));
                    let ([signature, verifier], [first, second]) = (checked, &signers);
                    let question = question(request).signed(signature.proof(first), verifier.proof(second));
                    evaluation.decide_with_provenance(&question)
                }
            };
            self.metrics.decision_seconds.observe(began.elapsed().as_secs_f64());
            let record = self.is_recorded(request.operation, reason).then(|| {
                let mut record =
                    decision_record(request.operation, reason, policy, &request.scope, request.with.as_ref());
                session.sign(&mut record, evaluation, identity);
                if let Some([signature, verifier]) = signed {
                    record.signer = signature.in_record(request.signature.as_ref(), reason);
                    record.verifier = verifier.in_record(request.verifier.as_ref(), reason);
                }
                record
            });
            let (stamp, valid_for_ms) = (evaluation.stamp(), evaluation.valid_for().map(clock::millis));
            let decision = Decision { answer: reason.into(), stamp, valid_for_ms, provenance };
            Outcome { decision, cluster: policy.map(|_| session.cluster.clone()), record }
        })
    }

    /// Whether such a decision goes into the audit trail.
    pub(crate) fn is_recorded(&self, operation: Operation, reason: Reason) -> bool {
        !reason.allows() || operation.class() == Class::Write || self.settings.audit.allowed_reads
    }
}

fn question(request: &Authorize) -> Question<'_> {
    Question::new(request.operation, &request.scope).with(request.with.as_ref())
}

/// The account's own name where the directory accepted it, and otherwise what was typed.
fn signatory(credentials: &Credentials, identity: Option<&Identity>) -> Box<Signatory> {
    let user = identity.map_or_else(|| clipped(&credentials.user), |identity| identity.user.as_str());
    Box::new(Signatory { user: user.to_owned(), comment: credentials.comment.clone() })
}

/// A node that was named by id is recorded by its path, so that a search by prefix finds it.
pub(crate) fn scope_text(policy: Option<&Policy>, scope: &Scope) -> String {
    let path = scope.id().and_then(|id| policy?.path_of(id));
    let mut text = path.as_ref().or(scope.path()).map_or_else(|| scope.to_string(), Path::to_string);
    text.truncate(clipped(&text).len());
    text
}

pub(crate) fn decision_record(
    operation: Operation,
    reason: Reason,
    policy: Option<&Policy>,
    scope: &Scope,
    with: Option<&Scope>,
) -> AuditRecord {
    let text = |scope: &Scope| scope_text(policy, scope);
    AuditRecord { scope: Some(text(scope)), with: with.map(text), ..AuditRecord::decision(operation, reason) }
}
