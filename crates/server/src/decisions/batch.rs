//! Answers about many scopes in one request, all from one generation.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, de::IgnoredAny};
use serde_json::value::{RawValue, to_raw_value};
use tagward_api::{Answer, AskPermissions, AuthorizeBatch, Batch, Permitted, Report};
use tagward_core::{Class, Evaluation, Operation, Policy, Question, Reason, Rights, Scope};
use tagward_store::{AuditRecord, Key};

use crate::{
    audit::{Auditor, clipped, scope_text},
    clock,
    concurrency::WaitLimit,
    error::{Error, Result},
    metrics::Metrics,
    resources::Resources,
    sessions::{Session, SessionManager, SessionView},
    settings::Settings,
};

/// This many decisions take well under a millisecond. More would delay other requests, so they go to a worker.
const SMALL_BATCH: usize = 2048;

/// One scope of a request, or `None` if it is malformed.
pub(crate) struct Item(Option<Scope>);

impl<'de> Deserialize<'de> for Item {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = <&RawValue>::deserialize(deserializer)?.get();
        let plain = json.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).filter(|text| !text.contains('\\'));
        Ok(Self(plain.map_or_else(|| serde_json::from_str(json).ok(), |path| path.parse().ok())))
    }
}

/// Counts a body's scopes without keeping them.
#[derive(Deserialize)]
pub(crate) struct ScopeCount {
    pub(crate) scopes: Vec<IgnoredAny>,
}

/// A [`Batch`] of `T` in JSON. A thousand results have only a few different values, so each is serialised once.
fn batch_json<R, T>(evaluation: Option<&Evaluation<'_>>, results: &[R]) -> serde_json::Result<Vec<u8>>
where
    R: Copy + PartialEq,
    T: From<R> + Serialize,
{
    let mut texts: Vec<(R, Box<RawValue>)> = Vec::new();
    for result in results {
        if texts.iter().all(|(seen, _)| seen != result) {
            texts.push((*result, to_raw_value(&T::from(*result))?));
        }
    }
    let text = |result: &R| texts.iter().find(|(seen, _)| seen == result).map_or(RawValue::NULL, |(_, text)| &**text);
    let batch = Batch {
        stamp: evaluation.and_then(Evaluation::stamp),
        valid_for_ms: evaluation.and_then(Evaluation::valid_for).map(clock::millis),
        refusal: evaluation.map_or(Some(Reason::UnknownSession), Evaluation::refusal),
        results: results.iter().map(text).collect(),
    };
    let mut json = Vec::with_capacity(256 + batch.results.iter().map(|text| text.get().len() + 1).sum::<usize>());
    serde_json::to_writer(&mut json, &batch).map(|()| json)
}

pub(crate) struct BatchAuthorizer {
    sessions: Arc<SessionManager>,
    settings: Arc<Settings>,
    waiting: Arc<WaitLimit>,
    metrics: Arc<Metrics>,
    auditor: Auditor,
}

impl BatchAuthorizer {
    pub(crate) fn new(from: &Resources, sessions: Arc<SessionManager>) -> Self {
        let Resources { settings, waiting, metrics, auditor, .. } = from.clone();
        Self { sessions, settings, waiting, metrics, auditor }
    }

    /// Returns a [`Batch`] of [`Answer`], in JSON.
    pub(crate) async fn authorize(self: &Arc<Self>, key: Arc<Key>, request: AuthorizeBatch<Item>) -> Result<Vec<u8>> {
        self.settings.limits.check_count("scopes", request.scopes.len())?;
        let (session, this) = (self.sessions.find_fresh(&key, &request.session).await?, Arc::clone(self));
        // An audit record costs several times as much as a decision.
        let cost = if self.settings.audit.records(request.operation, Reason::Granted) { 8 } else { 1 };
        let small = request.scopes.len() * cost <= SMALL_BATCH;
        let json = self.waiting.compute(small, move || this.decide(&key, session.as_deref(), &request)).await?;
        json.map_err(Error::internal)
    }

    fn decide(
        &self,
        key: &Key,
        session: Option<&Session>,
        request: &AuthorizeBatch<Item>,
    ) -> serde_json::Result<Vec<u8>> {
        let view = session.map(|session| self.sessions.view(session));
        let (evaluation, operation) = (view.as_ref().map(SessionView::evaluation), request.operation);
        let decide = |scope: Option<&Scope>| match (scope, &evaluation) {
            (None, _) => Reason::InvalidScope,
            (Some(_), None) => Reason::UnknownSession,
            (Some(scope), Some(evaluation)) => evaluation.decide(&Question::new(operation, scope)),
        };
        let reasons: Vec<Reason> = self.within_limits(&request.scopes).map(decide).collect();
        let record = |reason| {
            let mut record = AuditRecord::decision(operation, reason);
            (record.key_name, record.session) =
                (Some(key.name.as_str().into()), Some(clipped(&request.session).into()));
            if let Some((session, evaluation)) = session.zip(evaluation.as_ref()) {
                session.annotate(&mut record, evaluation, view.as_ref().and_then(SessionView::identity));
            }
            record
        };
        let policy = evaluation.and_then(|it| it.enforced).map(|enforced| &enforced.generation.policy);
        self.count_and_record(policy, request, &reasons, record);
        batch_json::<_, Answer>(evaluation.as_ref(), &reasons)
    }

    fn within_limits<'a>(&self, items: &'a [Item]) -> impl Iterator<Item = Option<&'a Scope>> + use<'a> {
        let limits = self.settings.limits.for_policies();
        items.iter().map(move |Item(scope)| scope.as_ref().filter(|scope| limits.admits(scope)))
    }

    /// Counts a batch by reason. Each Allow that is recorded, and each write that the policy refuses, has a record of
    /// its own. Other refusals share one record for each reason.
    fn count_and_record(
        &self,
        policy: Option<&Policy>,
        AuthorizeBatch { operation, scopes, .. }: &AuthorizeBatch<Item>,
        reasons: &[Reason],
        record: impl Fn(Reason) -> AuditRecord,
    ) {
        let mut counts = [0_u64; Reason::ALL.len()];
        reasons.iter().for_each(|reason| counts.get_mut(*reason as usize).into_iter().for_each(|count| *count += 1));
        for (&reason, count) in Reason::ALL.iter().zip(counts).filter(|(_, count)| *count > 0) {
            self.metrics.decided(policy.map(Policy::cluster), *operation, reason, count);
            if !self.settings.audit.records(*operation, reason) {
                continue;
            }
            let alike = scopes.iter().zip(reasons).filter(|(_, given)| **given == reason);
            let texts = alike.map(|(Item(scope), _)| scope.as_ref().map(|scope| scope_text(policy, scope)));
            let record = record(reason);
            if reason.allows() || operation.class() == Class::Write && reason > Reason::PolicyStale {
                texts.for_each(|scope| self.auditor.record(AuditRecord { scope, ..record.clone() }));
            } else {
                let scopes: Vec<String> = texts.flatten().take(Report::MAX_SCOPES).collect();
                let (scope, scopes) = (scopes.first().cloned(), if count > 1 { scopes } else { Vec::new() });
                self.auditor.record(AuditRecord { scope, scopes, count, ..record });
            }
        }
    }

    /// Returns a [`Batch`] of [`Permitted`], in JSON. No operation is attempted, so nothing is recorded.
    pub(crate) async fn permissions(self: &Arc<Self>, key: &Key, request: AskPermissions<Item>) -> Result<Vec<u8>> {
        let AskPermissions { session, scopes } = request;
        self.settings.limits.check_count("scopes", scopes.len())?;
        let (session, this) = (self.sessions.find_fresh(key, &session).await?, Arc::clone(self));
        let small = scopes.len() * Operation::ALL.len() <= SMALL_BATCH;
        let decide = move || {
            let view = session.as_deref().map(|session| this.sessions.view(session));
            let evaluation = view.as_ref().map(SessionView::evaluation);
            let rights = |scope: Option<&Scope>| Some(evaluation.as_ref()?.rights(scope?));
            let all: Vec<Rights> = this.within_limits(&scopes).map(|it| rights(it).unwrap_or_default()).collect();
            batch_json::<_, Permitted>(evaluation.as_ref(), &all)
        };
        self.waiting.compute(small, decide).await?.map_err(Error::internal)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::testing::{Fixture, from_json};

    #[test]
    fn the_json_is_that_of_the_plain_batch() {
        for reasons in [&[][..], &[Reason::Granted, Reason::InvalidScope, Reason::Granted], Reason::ALL] {
            let results = reasons.iter().map(|reason| Answer::from(*reason)).collect();
            let plain = Batch { stamp: None, valid_for_ms: None, refusal: Some(Reason::UnknownSession), results };
            assert_eq!(batch_json::<_, Answer>(None, reasons).unwrap(), serde_json::to_vec(&plain).unwrap());
        }
    }

    #[tokio::test]
    async fn a_malformed_scope_is_refused_alone_on_either_thread() {
        let fixture = Fixture::with_policy().await;
        fixture.open("s").await;
        let batches = Arc::new(BatchAuthorizer::new(&fixture.resources, fixture.sessions.manager.clone()));
        for copies in [1, SMALL_BATCH] {
            let scopes = ["uns/line/a", "uns//a"].repeat(copies);
            let request = from_json(json!({"session": "s", "operation": "Read", "scopes": scopes}));
            let answer: Batch =
                serde_json::from_slice(&batches.authorize(fixture.key.clone(), request).await.unwrap()).unwrap();
            let reasons: Vec<Reason> = answer.results.iter().map(|answer| answer.reason).collect();
            assert_eq!(reasons, [Reason::Granted, Reason::InvalidScope].repeat(copies));
        }
    }
}
