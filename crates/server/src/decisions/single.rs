//! Answers one question of a gateway: finds the session, decides, and counts and records the answer.

use std::{sync::Arc, time::Instant};

use tagward_api::{AuthorizeRequest, Decision, SignedBy, WriteDetails};
use tagward_core::{Class, Evidence, Name, Question, Reason, Verdict};
use tagward_store::{AuditKind, AuditRecord, Key};

use super::signature::{Checked, refuse_password_in_record, signatory};
use crate::{
    audit::{Auditor, MAX_TEXT_BYTES, attach_write_details, clipped, decision_record},
    clock,
    concurrency::WaitLimit,
    error::{Error, ReplicaError, Result},
    metrics::Metrics,
    resources::Resources,
    sessions::{Authenticator, Session, SessionManager},
    settings::Settings,
};

/// A decision that has not been counted or recorded yet.
struct Outcome {
    decision: Decision,
    /// `None` unless the cluster has a policy.
    cluster: Option<Name>,
    record: Option<AuditRecord>,
}

pub(crate) struct Authorizer {
    sessions: Arc<SessionManager>,
    authenticator: Arc<Authenticator>,
    settings: Arc<Settings>,
    waiting: Arc<WaitLimit>,
    metrics: Arc<Metrics>,
    auditor: Auditor,
}

impl Authorizer {
    pub(crate) fn new(from: &Resources, sessions: Arc<SessionManager>, authenticator: Arc<Authenticator>) -> Self {
        let Resources { settings, waiting, metrics, auditor, .. } = from.clone();
        Self { sessions, authenticator, settings, waiting, metrics, auditor }
    }

    pub(crate) async fn authorize(&self, key: &Key, request: &AuthorizeRequest) -> Result<Decision> {
        self.settings.limits.check_scope("scope", &request.scope)?;
        request.with.iter().try_for_each(|with| self.settings.limits.check_scope("with", with))?;
        refuse_password_in_record(request)?;
        let session = self.sessions.find_fresh(key, &request.session).await?;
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

    /// `signed` holds the results for the signer and the verifier, once their credentials have been checked.
    fn decide(
        &self,
        key: &Key,
        session: Option<&Session>,
        request: &AuthorizeRequest,
        signed: Option<&[Checked; 2]>,
    ) -> Outcome {
        let AuthorizeRequest { operation, scope, with, .. } = request;
        let Some(session) = session else {
            let (reason, provenance) = (Reason::UnknownSession, vec![Evidence::refusal(Reason::UnknownSession)]);
            let mut record = decision_record(*operation, reason, None, scope, with.as_ref());
            record.key_name = Some(key.name.as_str().into());
            record.session = Some(clipped(&request.session).into());
            describe_write(&mut record, request, None);
            let decision = Decision { answer: reason.into(), stamp: None, valid_for_ms: None, provenance };
            return Outcome { decision, cluster: None, record: Some(record) };
        };
        let view = self.sessions.view(session);
        let evaluation = view.evaluation();
        let (began, policy) = (Instant::now(), evaluation.enforced.map(|enforced| &enforced.generation.policy));
        let (reason, provenance) = match signed.zip(policy) {
            None => evaluation.decide_with_provenance(&question(request)),
            Some((checked, policy)) => {
                let signers = checked.each_ref().map(|it| Some(policy.signer(it.identity()?, &session.channel)));
                let ([signature, verifier], [first, second]) = (checked, &signers);
                evaluation
                    .decide_with_provenance(&question(request).signed(signature.proof(first), verifier.proof(second)))
            }
        };
        self.metrics.decision_seconds.observe(began.elapsed().as_secs_f64());
        let record = self.settings.audit.records(*operation, reason).then(|| {
            let mut record = decision_record(*operation, reason, policy, scope, with.as_ref());
            session.annotate(&mut record, &evaluation, view.identity());
            if let Some([signature, verifier]) = signed {
                record.signer = signature.in_record(request.signature.as_ref(), reason);
                record.verifier = verifier.in_record(request.verifier.as_ref(), reason);
                let refused = [("signer", signature), ("verifier", verifier)].into_iter().filter(|_| !reason.allows());
                let causes = refused.filter_map(|(who, checked)| Some(format!("{who}: {}", checked.refusal()?)));
                record.detail = causes.chain(record.detail.take()).next();
            }
            describe_write(&mut record, request, signed);
            record
        });
        let (stamp, valid_for_ms) = (evaluation.stamp(), evaluation.valid_for().map(clock::millis));
        let decision = Decision { answer: reason.into(), stamp, valid_for_ms, provenance };
        Outcome { decision, cluster: policy.map(|_| session.cluster.clone()), record }
    }

    /// Checks the signatures and decides again. An Allow is returned only once its audit record is durable.
    async fn decide_signed(&self, key: &Key, session: &Session, request: &AuthorizeRequest) -> Result<Outcome> {
        for (place, credentials) in [("signature", &request.signature), ("verifier", &request.verifier)] {
            if credentials.iter().flat_map(|it| &it.comment).any(|comment| comment.len() > MAX_TEXT_BYTES) {
                return Err(Error::malformed(place, format!("its comment is over {MAX_TEXT_BYTES} bytes")));
            }
        }
        let _permit = self.waiting.acquire_permit()?;
        let needs_verifier =
            self.sessions.view(session).evaluation().enforced.is_some_and(|enforced| {
                enforced.generation.policy.needs_verifier(enforced.principal, &question(request))
            });
        let verifier = request.verifier.as_ref().filter(|_| needs_verifier);
        let mut checked =
            [Checked::Invalid(None), if verifier.is_some() { Checked::Invalid(None) } else { Checked::Absent }];
        // Without a verifier who is needed, the answer is a refusal anyway, so no password is tried.
        if needs_verifier == verifier.is_some() {
            for (credentials, slot) in request.signature.iter().chain(verifier).zip(&mut checked) {
                let result = self.authenticator.sign_in(&key.name, &credentials.user, Some(&credentials.password.0));
                match result.await.inspect_err(|error| self.record_unchecked(session, credentials, error))? {
                    Ok(signed_in) => *slot = Checked::Valid(signed_in),
                    Err(cause) => {
                        *slot = Checked::Invalid(Some(cause));
                        break;
                    }
                }
            }
        }
        // During the check, the session may have been closed or the policy changed.
        let again = self.sessions.find_fresh(key, &request.session).await?.filter(|it| it.token == session.token);
        let mut outcome = self.decide(key, again.as_deref(), request, Some(&checked));
        if let Some(mut record) = outcome.record.take_if(|_| outcome.decision.answer.reason.allows())
            && let Err(cause) = self.auditor.record_durably(record.clone()).await
        {
            let error = Error::from(ReplicaError::AuditNotDurable(cause.to_string()));
            // The database may have stored the record without answering, so a second one says that the write was refused.
            (record.verdict, record.reason) = (Some(Verdict::NotGranted), Some(error.code().as_str().into()));
            self.auditor.record(record);
            return Err(error);
        }
        Ok(outcome)
    }

    /// Records a signature that was throttled, or that the directory could not check.
    fn record_unchecked(&self, session: &Session, credentials: &SignedBy, error: &Error) {
        let (mut record, view) = (AuditRecord::new(AuditKind::SignInFailed), self.sessions.view(session));
        session.annotate(&mut record, &view.evaluation(), view.identity());
        (record.signer, record.reason) = (Some(signatory(credentials, None)), Some(error.code().as_str().into()));
        self.auditor.record(record);
    }
}

/// Adds the request's value to its record, and the meaning and full name of each signature that the record names.
fn describe_write(record: &mut AuditRecord, request: &AuthorizeRequest, signed: Option<&[Checked; 2]>) {
    let has_details = request.value.is_some() || request.write_id.is_some() || signed.is_some();
    if !has_details || request.operation.class() != Class::Write {
        return;
    }
    let mut write = WriteDetails::default();
    (write.value, write.write_id) = (request.value.as_ref().map(WriteDetails::value_text), request.write_id.clone());
    if let Some([signature, verifier]) = signed {
        write.signer_meaning = record.signer.as_ref().and(request.signature.as_ref()).and_then(|by| by.meaning.clone());
        write.verifier_meaning =
            record.verifier.as_ref().and(request.verifier.as_ref()).and_then(|by| by.meaning.clone());
        (write.signer_full_name, write.verifier_full_name) = (signature.full_name(), verifier.full_name());
    }
    attach_write_details(record, write);
}

fn question(request: &AuthorizeRequest) -> Question<'_> {
    Question::new(request.operation, &request.scope).with(request.with.as_ref())
}

#[cfg(test)]
mod tests {
    use tagward_core::Operation;

    use super::*;
    use crate::testing::{Fixture, PASSWORD, policy_for};

    async fn ask(fixture: &Fixture, operation: Operation, path: &str, password: Option<&str>) -> Result<Reason> {
        let (sessions, mut request) =
            (fixture.sessions.clone(), AuthorizeRequest::new("s", operation, path.parse().unwrap()));
        request.signature = password.map(|password| SignedBy::new("alice", password));
        let authorizer = Authorizer::new(&fixture.resources, sessions.manager, sessions.authenticator);
        Ok(authorizer.authorize(&fixture.key, &request).await?.answer.reason)
    }

    #[tokio::test]
    async fn a_session_follows_the_generation_and_all_but_allowed_reads_are_recorded() {
        let fixture = Fixture::with_policy().await;
        assert_eq!(ask(&fixture, Operation::Write, "uns/line/a", None).await, Ok(Reason::UnknownSession));
        fixture.open("s").await;
        assert_eq!(ask(&fixture, Operation::Read, "uns/line/b", None).await, Ok(Reason::Granted));
        assert_eq!(ask(&fixture, Operation::Write, "uns/line/c", None).await, Ok(Reason::Granted));
        fixture.enforce(policy_for("others")).await;
        assert!(!ask(&fixture, Operation::Write, "uns/line/d", None).await.unwrap().allows());
        let recorded = fixture.records(AuditKind::Decision).await.into_iter().flat_map(|record| record.scope);
        assert_eq!(Vec::from_iter(recorded), ["uns/line/a", "uns/line/c", "uns/line/d"]);
    }

    #[tokio::test]
    async fn a_signed_write_needs_the_password_and_a_durable_record() {
        let fixture = Fixture::with_policy().await;
        fixture.open("s").await;
        let write = async |password| ask(&fixture, Operation::Write, "uns/line/valve", password).await;
        assert_eq!(write(None).await, Ok(Reason::SignatureRequired));
        assert_eq!(write(Some("wrong")).await, Ok(Reason::InvalidSignature));
        assert_eq!(write(Some(PASSWORD)).await, Ok(Reason::Granted));
        fixture.resources.auditor.shutdown().await.unwrap();
        assert!(matches!(write(Some(PASSWORD)).await, Err(Error::Replica(ReplicaError::AuditNotDurable(_)))));
    }
}
