//! Many scopes in one request: answered from one generation, and counted and recorded by the lot.

use std::sync::{Arc, LazyLock};

use foldhash::HashMap;
use serde::{Deserialize, Deserializer, de::IgnoredAny};
use serde_json::value::RawValue;
use tagward_api::{Answer, AskPermissions, AuthorizeBatch, Batch, Permitted, Problem, Report};
use tagward_core::{Class, Evaluation, Identity, Operation, Question, Reason, Rights, Scope};
use tagward_store::{AuditRecord, Key};
use tokio::sync::Semaphore;

use crate::{
    clock,
    decisions::{clipped, scope_text},
    problems,
    service::{Service, off_thread},
    sessions::Session,
};

/// So many decisions take well under a millisecond. More would hold up the requests that share the thread.
const QUICK_DECISIONS: usize = 2048;

/// Each answer in JSON, by its reason.
static ANSWERS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    Reason::ALL.iter().map(|reason| serde_json::to_vec(&Answer::from(*reason)).unwrap_or_default()).collect()
});

/// A scope, unless it is malformed.
pub(crate) struct Item(Option<Scope>);

impl<'de> Deserialize<'de> for Item {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = <&RawValue>::deserialize(deserializer)?.get();
        let plain = json.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).filter(|text| !text.contains('\\'));
        Ok(Self(plain.map_or_else(|| serde_json::from_str(json).ok(), |path| path.parse().ok())))
    }
}

/// Counts a body's scopes, and keeps none.
#[derive(Deserialize)]
pub(crate) struct Counted {
    pub(crate) scopes: Vec<IgnoredAny>,
}

/// Runs `work` here if it is `quick`. Otherwise it takes its turn on another thread.
pub(crate) async fn in_turn<T: Send + 'static>(
    service: &Arc<Service>,
    quick: bool,
    work: impl FnOnce(&Service) -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    static TURNS: LazyLock<Semaphore> =
        LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));
    if quick {
        return work(service);
    }
    let _place = service.place_to_wait()?;
    let (turn, service) = (TURNS.acquire().await, Arc::clone(service));
    off_thread(move || (work(&service), turn).0).await?
}

/// The answer in JSON, with each result already in that form.
fn written<'a>(evaluation: Option<&Evaluation<'_>>, results: impl Iterator<Item = &'a [u8]> + Clone) -> Vec<u8> {
    let head = Batch::<()> {
        stamp: evaluation.and_then(Evaluation::stamp),
        valid_for_ms: evaluation.and_then(Evaluation::valid_for).map(clock::millis),
        refusal: evaluation.map_or(Some(Reason::UnknownSession), Evaluation::refusal),
        results: Vec::new(),
    };
    let mut json = Vec::with_capacity(256 + results.clone().map(|result| result.len() + 1).sum::<usize>());
    // Writing numbers and words to memory cannot fail. The last key is the empty list, which is opened again.
    let _ = serde_json::to_writer(&mut json, &head);
    json.truncate(json.len().saturating_sub("]}".len()));
    for result in results {
        json.extend_from_slice(result);
        json.push(b',');
    }
    json.pop_if(|last| *last == b',');
    json.extend_from_slice(b"]}");
    json
}

impl Service {
    fn within_limits<'a>(&self, items: &'a [Item]) -> impl Iterator<Item = Option<&'a Scope>> + use<'a> {
        let limits = self.settings.limits.for_policies();
        items.iter().map(move |Item(scope)| scope.as_ref().filter(|scope| limits.admits(scope)))
    }

    /// Runs `ask` on the session, or on nothing where there is none.
    fn evaluate_found<T>(
        &self,
        session: Option<&Session>,
        ask: impl FnOnce(Option<&Evaluation<'_>>, Option<&Identity>) -> T,
    ) -> T {
        match session {
            Some(session) => self.evaluate(session, |evaluation, identity| ask(Some(evaluation), identity)),
            None => ask(None, None),
        }
    }

    /// Gives a [`Batch`] of answers, in JSON.
    pub(crate) async fn authorize_batch(
        self: &Arc<Self>,
        key: Arc<Key>,
        request: AuthorizeBatch<Item>,
    ) -> Result<Vec<u8>, Problem> {
        let AuthorizeBatch { session: id, operation, scopes } = request;
        self.check_count("scopes", scopes.len())?;
        let session = self.fresh_session(&key, &id).await?;
        // A record for each costs several times what the decision does.
        let cost = if self.is_recorded(operation, Reason::Granted) { 8 } else { 1 };
        let quick = scopes.len() * cost <= QUICK_DECISIONS;
        let decide = move |service: &Self| {
            Ok(service.evaluate_found(session.as_deref(), |evaluation, identity| {
                let decide = |scope: Option<&Scope>| match (scope, evaluation) {
                    (None, _) => Reason::InvalidScope,
                    (Some(_), None) => Reason::UnknownSession,
                    (Some(scope), Some(evaluation)) => evaluation.decide(&Question::new(operation, scope)),
                };
                let reasons: Vec<Reason> = service.within_limits(&scopes).map(decide).collect();
                let record = |reason| {
                    let mut record = AuditRecord::decision(operation, reason);
                    (record.key_name, record.session) = (Some(key.name.as_str().into()), Some(clipped(&id).into()));
                    if let Some((session, evaluation)) = session.as_ref().zip(evaluation) {
                        session.sign(&mut record, evaluation, identity);
                    }
                    record
                };
                service.note_batch(evaluation, operation, &scopes, &reasons, record);
                written(evaluation, reasons.iter().map(|reason| ANSWERS.get(*reason as usize).map_or(&[][..], |it| it)))
            }))
        };
        in_turn(self, quick, decide).await
    }

    /// Counts a batch by reason. Each Allow that is recorded, and each write that the policy refuses, has a record of
    /// its own. Other refusals make one for each reason.
    fn note_batch(
        &self,
        evaluation: Option<&Evaluation<'_>>,
        operation: Operation,
        items: &[Item],
        reasons: &[Reason],
        record: impl Fn(Reason) -> AuditRecord,
    ) {
        let policy = evaluation.and_then(|it| it.enforced).map(|enforced| &enforced.generation.policy);
        let mut counts = [0_u64; Reason::ALL.len()];
        reasons.iter().for_each(|reason| counts.get_mut(*reason as usize).into_iter().for_each(|count| *count += 1));
        for (&reason, count) in Reason::ALL.iter().zip(counts).filter(|(_, count)| *count > 0) {
            self.metrics.decided(policy.map(|policy| policy.cluster()), operation, reason, count);
            if !self.is_recorded(operation, reason) {
                continue;
            }
            let alike = items.iter().zip(reasons).filter(|(_, given)| **given == reason);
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

    /// Gives a [`Batch`] of [`Permitted`], in JSON. Nothing is attempted, so nothing is recorded.
    pub(crate) async fn permissions(
        self: &Arc<Self>,
        key: &Key,
        AskPermissions { session, scopes }: AskPermissions<Item>,
    ) -> Result<Vec<u8>, Problem> {
        self.check_count("scopes", scopes.len())?;
        let session = self.fresh_session(key, &session).await?;
        let quick = scopes.len() * Operation::ALL.len() <= QUICK_DECISIONS;
        let decide = move |service: &Self| {
            service.evaluate_found(session.as_deref(), |evaluation, _| {
                let rights = |scope: Option<&Scope>| Some(evaluation?.rights(scope?));
                let all: Vec<Rights> =
                    service.within_limits(&scopes).map(|it| rights(it).unwrap_or_default()).collect();
                // A screen's thousand nodes have only a few different answers.
                let mut texts: HashMap<Rights, Vec<u8>> = all.iter().map(|rights| (*rights, Vec::new())).collect();
                for (rights, text) in &mut texts {
                    *text = serde_json::to_vec(&Permitted::from(*rights)).map_err(problems::internal)?;
                }
                Ok(written(evaluation, all.iter().map(|rights| texts.get(rights).map_or(&[][..], |it| it))))
            })
        };
        in_turn(self, quick, decide).await
    }
}
