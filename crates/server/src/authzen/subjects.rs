//! Finds the subject that a question names: a session, or a user for whom the gateway vouches.

use std::{collections::HashMap, sync::Arc};

use tagward_api::authzen::Context;
use tagward_core::{Channel, Evaluation, Name, Operation, Question, Reason, Scope};
use tagward_store::Key;

use crate::{
    decisions::{SimulatedUser, Simulator},
    error::{AccessError, Error, RequestError, Result},
    key_check::require_cluster,
    policies::PolicyRegistry,
    sessions::{Session, SessionManager, SessionView},
};

pub(super) const SESSION: &str = "session";
pub(super) const USER: &str = "user";

pub(super) enum Subject {
    Session(Arc<Session>),
    /// With the cluster that the question is about.
    User(Arc<SimulatedUser>, Name),
}

/// The subjects that one request has looked up, so that each is looked up only once.
#[derive(Default)]
pub(super) struct SubjectCache {
    sessions: HashMap<String, Result<Option<Arc<Session>>>>,
    users: HashMap<String, Result<Option<Arc<SimulatedUser>>>>,
}

/// The same answer as `/v1/authorize` gives, with the context's cluster in place of the scope's.
pub(super) fn decide(evaluation: &Evaluation<'_>, operation: Operation, scope: &Scope, context: &Context) -> Reason {
    if context.cluster.as_ref().is_some_and(|named| named != evaluation.cluster) {
        return evaluation.membership.refusal(evaluation.now).unwrap_or(Reason::WrongCluster);
    }
    evaluation.decide(&Question::new(operation, scope).with(context.with.as_ref()))
}

#[derive(Clone)]
pub(crate) struct SubjectResolver {
    sessions: Arc<SessionManager>,
    simulator: Arc<Simulator>,
    policies: Arc<PolicyRegistry>,
}

impl SubjectResolver {
    pub(crate) fn new(sessions: Arc<SessionManager>, simulator: Arc<Simulator>, policies: Arc<PolicyRegistry>) -> Self {
        Self { sessions, simulator, policies }
    }

    /// The context's cluster, or else the only one that the key covers.
    pub(super) fn cluster(&self, key: &Key, context: &Context) -> Result<Name> {
        if let Some(named) = &context.cluster {
            return Ok(require_cluster(key, named).map(|()| named.clone())?);
        }
        let mut covered = key.clusters.clone();
        if covered.is_empty() {
            covered.extend(self.policies.clusters(|_| true).into_iter().map(|cluster| cluster.name));
        }
        let needed = || Error::malformed("context.cluster", "it is needed unless the key sees exactly one cluster");
        covered.pop().filter(|_| covered.is_empty()).ok_or_else(needed)
    }

    /// The cluster of a question about a user, which only some keys may ask.
    pub(super) fn cluster_for_user(&self, key: &Key, context: &Context) -> Result<Name> {
        let detail = "a subject of the type `user` needs a key created with --assert-identity";
        if key.assert_identity { self.cluster(key, context) } else { Err(AccessError::Forbidden(detail).into()) }
    }

    /// `None` for an unknown type or id.
    pub(super) async fn find(
        &self,
        key: &Key,
        (kind, id): (&str, &str),
        context: &Context,
        cache: &mut SubjectCache,
    ) -> Result<Option<Subject>> {
        if kind == SESSION {
            if !cache.sessions.contains_key(id) {
                cache.sessions.insert(id.to_owned(), self.sessions.find_fresh(key, id).await);
            }
            return Ok(cache.sessions.get(id).cloned().unwrap_or(Ok(None))?.map(Subject::Session));
        }
        if kind != USER {
            return Ok(None);
        }
        let cluster = self.cluster_for_user(key, context)?;
        if !cache.users.contains_key(id) && !id.trim().is_empty() {
            let user = match self.simulator.user(Some(id), None).await {
                Err(Error::Request(RequestError::UnknownUser(_))) => Ok(None),
                found => found.map(|user| Some(user.into())),
            };
            cache.users.insert(id.to_owned(), user);
        }
        Ok(cache.users.get(id).cloned().unwrap_or(Ok(None))?.map(|user| Subject::User(user, cluster)))
    }

    pub(super) fn view<'a>(&self, subject: &'a Subject, context: &Context) -> SessionView<'a> {
        match subject {
            Subject::Session(session) => self.sessions.view(session),
            Subject::User(user, cluster) => {
                self.simulator.view(user, cluster, context.channel.as_ref().unwrap_or(&Channel::default()))
            }
        }
    }
}
