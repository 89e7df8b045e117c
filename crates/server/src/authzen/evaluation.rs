//! Decides, counts and records AuthZEN's evaluations.

use std::sync::Arc;

use serde_json::value::RawValue;
use tagward_api::{
    Code,
    authzen::{Decision, Grounds, Request, Semantic},
};
use tagward_core::{Evaluation, Reason};
use tagward_store::{AuditRecord, Key};

use super::{
    subjects::{SESSION, Subject, SubjectCache, SubjectResolver, decide},
    terms::Terms,
};
use crate::{
    audit::{Auditor, decision_record},
    body, clock,
    error::Result,
    metrics::Metrics,
    resources::Resources,
    settings::Settings,
};

pub(crate) fn refused(reason: &'static str) -> Decision {
    Decision { decision: false, context: Grounds { reason, ..Grounds::default() } }
}

pub(crate) struct AuthZenEvaluator {
    subjects: SubjectResolver,
    settings: Arc<Settings>,
    metrics: Arc<Metrics>,
    auditor: Auditor,
}

impl AuthZenEvaluator {
    pub(crate) fn new(from: &Resources, subjects: SubjectResolver) -> Self {
        let Resources { settings, metrics, auditor, .. } = from.clone();
        Self { subjects, settings, metrics, auditor }
    }

    pub(crate) async fn evaluate(&self, key: &Key, request: &Request) -> Result<Decision> {
        self.decide(key, Terms::of(request, request), &mut SubjectCache::default()).await
    }

    /// An item that fails counts as a refusal, and the rest are answered. An unavailable directory fails them all.
    pub(crate) async fn evaluate_all(
        &self,
        key: &Key,
        defaults: &Request,
        items: Vec<Box<RawValue>>,
        semantic: Semantic,
    ) -> Result<Vec<Result<Decision>>> {
        self.settings.limits.check_count("evaluations", items.len())?;
        let stop_at = match semantic {
            Semantic::ExecuteAll => None,
            Semantic::DenyOnFirstDeny => Some(false),
            Semantic::PermitOnFirstPermit => Some(true),
        };
        let (mut results, mut cache) = (Vec::with_capacity(items.len()), SubjectCache::default());
        for item in items {
            let result = match body::parse::<Request>(item.get().as_bytes()) {
                Ok(item) => self.decide(key, Terms::of(&item, defaults), &mut cache).await,
                Err(error) => Err(error),
            };
            let allowed = match &result {
                Err(outage) if outage.code() == Code::DirectoryUnavailable => return Err(outage.clone()),
                result => result.as_ref().is_ok_and(|answer| answer.decision),
            };
            results.push(result);
            if Some(allowed) == stop_at {
                break;
            }
            // Lets other requests have the thread.
            tokio::task::coop::consume_budget().await;
        }
        Ok(results)
    }

    async fn decide(&self, key: &Key, terms: Terms<'_>, cache: &mut SubjectCache) -> Result<Decision> {
        let limits = &self.settings.limits;
        let (named, operation, scope) = (terms.subject()?, terms.operation()?, terms.scope(limits)?);
        let context = terms.context(limits)?;
        let subject = self.subjects.find(key, named, context, cache).await?;
        let Some(operation) = operation else { return Ok(refused("unknown_action")) };
        let key_name = || Some(key.name.as_str().into());
        let Some((subject, scope)) = subject.zip(scope.as_ref()) else {
            let reason = if scope.is_some() { Reason::UnknownSession } else { Reason::InvalidScope };
            let mut record = scope.as_ref().map_or_else(
                || AuditRecord::decision(operation, reason),
                |scope| decision_record(operation, reason, None, scope, context.with.as_ref()),
            );
            let word = if named.0 == SESSION || scope.is_none() { reason.as_str() } else { "unknown_subject" };
            (record.key_name, record.reason) = (key_name(), Some(word.into()));
            *(if named.0 == SESSION { &mut record.session } else { &mut record.user }) = Some(named.1.into());
            self.auditor.record(record);
            self.metrics.decided(None, operation, reason, 1);
            return Ok(refused(word));
        };
        let view = self.subjects.view(&subject, context);
        let evaluation = view.evaluation();
        let reason = decide(&evaluation, operation, scope, context);
        let policy = evaluation.enforced.map(|enforced| &enforced.generation.policy);
        self.metrics.decided(policy.map(|policy| policy.cluster()), operation, reason, 1);
        if self.settings.audit.records(operation, reason) {
            let mut record = decision_record(operation, reason, policy, scope, context.with.as_ref());
            match &subject {
                Subject::Session(session) => session.annotate(&mut record, &evaluation, view.identity()),
                Subject::User(who, cluster) => {
                    (record.key_name, record.cluster) = (key_name(), Some(cluster.clone()));
                    record.user = who.user.as_ref().map(|user| user.as_str().into());
                    record.stamp = evaluation.stamp().map(Into::into);
                    record.detail = Some("asserted by the gateway".into());
                }
            }
            self.auditor.record(record);
        }
        // The groups of a user without a session are not kept fresh, so an answer about one must not be cached.
        let cacheable = Some(&evaluation).filter(|_| matches!(subject, Subject::Session(_)));
        let (stamp, valid_for) = (cacheable.and_then(Evaluation::stamp), cacheable.and_then(Evaluation::valid_for));
        let context =
            Grounds { reason: reason.as_str(), stamp, valid_for_ms: valid_for.map(clock::millis), error: None };
        Ok(Decision { decision: reason.allows(), context })
    }
}
