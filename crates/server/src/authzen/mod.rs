//! OpenID AuthZEN's questions, put to the one evaluator.

mod search;
mod terms;

use std::{collections::HashMap, sync::Arc};

use serde_json::value::RawValue;
use tagward_api::{
    Code, Problem,
    authzen::{Context, Decision, Decisions, Failure, Grounds, Items, Request, Semantic},
};
use tagward_core::{Channel, Evaluation, Identity, Name, Operation, Question, Quoted, Reason, Scope};
use tagward_store::{AuditRecord, Key};

use self::terms::Terms;
use crate::{
    clock, decisions::decision_record, http, problems, service::Service, sessions::Session, simulation::Persona,
};

const SESSION: &str = "session";
const USER: &str = "user";

/// A subject that exists.
#[derive(Clone)]
enum Subject {
    Session(Arc<Session>),
    User(Arc<Persona>, Name),
}

/// One request's questions. However many name a subject, it is looked up once.
pub(crate) struct Inquiry {
    service: Arc<Service>,
    key: Arc<Key>,
    sessions: HashMap<String, Result<Option<Arc<Session>>, Problem>>,
    users: HashMap<String, Result<Option<Arc<Persona>>, Problem>>,
}

fn refused(reason: &'static str) -> Decision {
    Decision { decision: false, context: Grounds { reason, ..Grounds::default() } }
}

fn failed(problem: Problem) -> Decision {
    let mut decision = refused(problem.code.as_str());
    decision.context.error = Some(Failure { status: problem.status, message: problem.detail });
    decision
}

/// The same answer as `/v1/authorize` gives, where the context's cluster stands for the scope's.
fn judge(evaluation: &Evaluation<'_>, operation: Operation, scope: &Scope, context: &Context) -> Reason {
    if context.cluster.as_ref().is_some_and(|named| named != evaluation.cluster) {
        return evaluation.membership.refusal(evaluation.now).unwrap_or(Reason::WrongCluster);
    }
    evaluation.decide(&Question::new(operation, scope).with(context.with.as_ref()))
}

impl Service {
    fn evaluate_subject<T>(
        &self,
        subject: &Subject,
        context: &Context,
        ask: impl FnOnce(&Evaluation<'_>, Option<&Identity>) -> T,
    ) -> T {
        match subject {
            Subject::Session(session) => self.evaluate(session, ask),
            Subject::User(persona, cluster) => {
                let plain = Channel::default();
                self.evaluate_as(persona, cluster, context.channel.as_ref().unwrap_or(&plain), |it| ask(it, None))
            }
        }
    }
}

impl Inquiry {
    pub(crate) fn new(service: Arc<Service>, key: Arc<Key>) -> Self {
        Self { service, key, sessions: HashMap::new(), users: HashMap::new() }
    }

    /// The context's cluster, or else the only one that the key sees.
    fn cluster(&self, context: &Context) -> Result<Name, Problem> {
        if let Some(named) = &context.cluster {
            let detail = || format!("the key is not for the cluster {}", Quoted(named.as_str()));
            return if self.key.covers(named) {
                Ok(named.clone())
            } else {
                Err(Problem::new(Code::Forbidden, detail()))
            };
        }
        let mut seen = self.key.clusters.clone();
        if seen.is_empty() {
            seen.extend(self.service.clusters(|_| true).into_iter().map(|cluster| cluster.name));
        }
        let needed = || problems::malformed("context.cluster", "it is needed unless the key sees exactly one cluster");
        seen.pop().filter(|_| seen.is_empty()).ok_or_else(needed)
    }

    fn require_assert_identity(&self) -> Result<(), Problem> {
        let detail = "a subject of the type `user` needs a key created with --assert-identity";
        if self.key.assert_identity { Ok(()) } else { Err(Problem::new(Code::Forbidden, detail)) }
    }

    /// None for a type or an id that is not known.
    async fn subject(&mut self, (kind, id): (&str, &str), context: &Context) -> Result<Option<Subject>, Problem> {
        if kind == SESSION {
            if !self.sessions.contains_key(id) {
                self.sessions.insert(id.to_owned(), self.service.fresh_session(&self.key, id).await);
            }
            return Ok(self.sessions.get(id).cloned().unwrap_or(Ok(None))?.map(Subject::Session));
        }
        if kind != USER {
            return Ok(None);
        }
        let cluster = self.require_assert_identity().and_then(|()| self.cluster(context))?;
        if !self.users.contains_key(id) && !id.trim().is_empty() {
            let persona = match self.service.persona(Some(id), None).await {
                Err(problem) if problem.code == Code::NotFound => Ok(None),
                found => found.map(|persona| Some(persona.into())),
            };
            self.users.insert(id.to_owned(), persona);
        }
        Ok(self.users.get(id).cloned().unwrap_or(Ok(None))?.map(|persona| Subject::User(persona, cluster)))
    }

    pub(crate) async fn evaluation(&mut self, request: &Request) -> Result<Decision, Problem> {
        self.decide(Terms::of(request, &Request::default())).await
    }

    /// Decides, counts and records one question.
    async fn decide(&mut self, terms: Terms<'_>) -> Result<Decision, Problem> {
        let (named, operation, scope) = (terms.subject()?, terms.operation()?, terms.scope(&self.service)?);
        let context = terms.context(&self.service)?;
        let subject = self.subject(named, context).await?;
        let Some(operation) = operation else { return Ok(refused("unknown_action")) };
        let (service, key_name) = (&self.service, || Some(self.key.name.as_str().into()));
        let Some((subject, scope)) = subject.zip(scope.as_ref()) else {
            let reason = if scope.is_some() { Reason::UnknownSession } else { Reason::InvalidScope };
            let mut record = scope.as_ref().map_or_else(
                || AuditRecord::decision(operation, reason),
                |scope| decision_record(operation, reason, None, scope, context.with.as_ref()),
            );
            let word = if named.0 == SESSION || scope.is_none() { reason.as_str() } else { "unknown_subject" };
            (record.key_name, record.reason) = (key_name(), Some(word.into()));
            *(if named.0 == SESSION { &mut record.session } else { &mut record.user }) = Some(named.1.into());
            service.auditor.record(record);
            service.metrics.decided(None, operation, reason, 1);
            return Ok(refused(word));
        };
        Ok(service.evaluate_subject(&subject, context, |evaluation, identity| {
            let reason = judge(evaluation, operation, scope, context);
            let policy = evaluation.enforced.map(|enforced| &enforced.generation.policy);
            service.metrics.decided(policy.map(|policy| policy.cluster()), operation, reason, 1);
            if service.is_recorded(operation, reason) {
                let mut record = decision_record(operation, reason, policy, scope, context.with.as_ref());
                match &subject {
                    Subject::Session(session) => session.sign(&mut record, evaluation, identity),
                    Subject::User(persona, cluster) => {
                        (record.key_name, record.cluster) = (key_name(), Some(cluster.clone()));
                        record.user = persona.user.as_ref().map(|user| user.as_str().into());
                        record.stamp = evaluation.stamp().map(Into::into);
                        record.detail = Some("asserted by the gateway".into());
                    }
                }
                service.auditor.record(record);
            }
            // Nothing follows a user's groups after this request, so such an answer has no time left.
            let followed = Some(evaluation).filter(|_| matches!(subject, Subject::Session(_)));
            let (stamp, valid_for) = (followed.and_then(Evaluation::stamp), followed.and_then(Evaluation::valid_for));
            let context =
                Grounds { reason: reason.as_str(), stamp, valid_for_ms: valid_for.map(clock::millis), error: None };
            Decision { decision: reason.allows(), context }
        }))
    }

    /// An item that is faulty is a `false`. A directory that is down fails the whole.
    pub(crate) async fn evaluations(
        &mut self,
        defaults: &Request,
        items: Items<Box<RawValue>>,
    ) -> Result<Decisions, Problem> {
        let Some(questions) = items.evaluations.filter(|questions| !questions.is_empty()) else {
            return self.evaluation(defaults).await.map(Decisions::One);
        };
        self.service.check_count("evaluations", questions.len())?;
        let last = match items.options.unwrap_or_default().evaluations_semantic {
            Semantic::ExecuteAll => None,
            Semantic::DenyOnFirstDeny => Some(false),
            Semantic::PermitOnFirstPermit => Some(true),
        };
        let mut evaluations: Vec<Decision> = Vec::with_capacity(questions.len());
        for question in questions {
            let decided = match http::parse::<Request>(question.get().as_bytes()) {
                Ok(item) => self.decide(Terms::of(&item, defaults)).await,
                Err(problem) => Err(problem),
            };
            let decision = match decided {
                Err(outage) if outage.code == Code::DirectoryUnavailable => return Err(outage),
                decided => decided.unwrap_or_else(failed),
            };
            let stops = Some(decision.decision) == last;
            evaluations.push(decision);
            if stops {
                break;
            }
            // Lets other requests have the thread.
            tokio::task::coop::consume_budget().await;
        }
        Ok(Decisions::Many { evaluations })
    }
}
