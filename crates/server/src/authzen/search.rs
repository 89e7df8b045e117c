//! AuthZEN's three searches. Each chooses candidates, and keeps those that the evaluator allows.
//!
//! A page's token is the last candidate that it looked at, so any replica can go on from it, under any generation.

use std::{collections::BTreeSet, sync::Arc};

use tagward_api::{
    SessionQuery,
    authzen::{Action, Context, Entity, Found, NextPage, Paging, Request},
};
use tagward_core::{
    Evaluation, GroupName, Name, Operation, Scope,
    review::{Who, who_can},
};
use tagward_store::Key;

use super::{
    subjects::{SESSION, Subject, SubjectCache, SubjectResolver, USER, decide},
    terms::{Terms, resource_id},
};
use crate::{
    concurrency::WaitLimit,
    database::Database,
    directory::DirectoryClient,
    error::{Error, Result},
    resources::Resources,
    sessions::SessionManager,
    settings::Settings,
};

const PAGE: usize = 1000;
const LARGEST_PAGE: usize = 10_000;
/// Each may cost questions to the directory or the database.
const SUBJECTS_PER_PAGE: usize = 200;

struct Page {
    after: Option<String>,
    limit: usize,
    asked_for: bool,
}

impl Page {
    fn of(paging: Paging) -> Result<Self> {
        let (asked_for, page) = (paging.page.is_some(), paging.page.unwrap_or_default());
        let decode = |token: String| {
            let text = hex::decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
            text.ok_or_else(|| Error::malformed("page.token", "it must be the `next_token` of the page before"))
        };
        let after = page.token.filter(|token| !token.is_empty()).map(decode).transpose()?;
        Ok(Self { after, limit: page.limit.filter(|limit| *limit > 0).unwrap_or(PAGE).min(LARGEST_PAGE), asked_for })
    }

    fn is_before(&self, candidate: &str) -> bool {
        self.after.as_deref().is_none_or(|after| after < candidate)
    }

    /// `last` is the last candidate that was checked, if there are more after it.
    fn found<T>(&self, results: Vec<T>, last: Option<String>) -> Found<T> {
        let next = NextPage { next_token: last.map(hex::encode).unwrap_or_default(), count: results.len() };
        Found { page: (self.asked_for || !next.next_token.is_empty()).then_some(next), results }
    }

    /// This page of what was found, in the order of the names. It holds no more than a page at a time.
    fn select<T>(&self, names: impl Iterator<Item = String>, result: impl Fn(String) -> Option<T>) -> Found<T> {
        let (mut least, mut more) = (BTreeSet::new(), false);
        for name in names.filter(|name| self.is_before(name)) {
            least.insert(name);
            more |= least.len() > self.limit && least.pop_last().is_some();
        }
        let last = least.last().filter(|_| more).cloned();
        self.found(least.into_iter().filter_map(result).collect(), last)
    }
}

/// The users and groups through which someone may be allowed, and whether anyone at all may be.
fn possible_holders(
    evaluation: &Evaluation<'_>,
    operation: Operation,
    scope: &Scope,
) -> (Vec<Name>, Vec<GroupName>, bool) {
    let Some(policy) = evaluation.enforced.map(|enforced| &enforced.generation.policy) else {
        return Default::default();
    };
    let Ok(answer) = who_can(policy, operation, scope) else { return Default::default() };
    let (mut users, mut groups, mut anyone) = (Vec::new(), Vec::new(), answer.incomplete);
    for who in answer.allowed.into_iter().flat_map(|holder| holder.who) {
        match who {
            Who::User(user) => users.push(user),
            Who::Group(group) if !groups.contains(&group) => groups.push(group),
            Who::Group(_) => {}
            _ => anyone = true,
        }
    }
    if anyone {
        (users, groups) = (policy.users().into_iter().cloned().collect(), policy.groups().cloned().collect());
    }
    (users, groups, anyone)
}

pub(crate) struct AuthZenSearch {
    subjects: SubjectResolver,
    sessions: Arc<SessionManager>,
    directory: Arc<DirectoryClient>,
    database: Arc<Database>,
    waiting: Arc<WaitLimit>,
    settings: Arc<Settings>,
}

impl AuthZenSearch {
    pub(crate) fn new(from: &Resources, subjects: SubjectResolver, sessions: Arc<SessionManager>) -> Self {
        let Resources { directory, database, waiting, settings, .. } = from.clone();
        Self { subjects, sessions, directory, database, waiting, settings }
    }

    pub(crate) async fn actions(&self, key: &Key, request: &Request, paging: Paging) -> Result<Found<Action>> {
        let (terms, page, limits) = (Terms::of(request, request), Page::of(paging)?, &self.settings.limits);
        let (named, scope, context) = (terms.subject()?, terms.scope(limits)?, terms.context(limits)?);
        let subject = self.subjects.find(key, named, context, &mut SubjectCache::default()).await?;
        let Some((subject, scope)) = subject.zip(scope) else { return Ok(page.found(Vec::new(), None)) };
        let view = self.subjects.view(&subject, context);
        let evaluation = view.evaluation();
        let allowed = Operation::ALL.iter().filter(|it| decide(&evaluation, **it, &scope, context).allows());
        Ok(page
            .select(allowed.map(|it| Action::from(*it).name), |name| name.parse::<Operation>().ok().map(Action::from)))
    }

    /// Searches the nodes that the policy mentions. A gateway may have others below them.
    pub(crate) async fn resources(&self, key: &Key, request: &Request, paging: Paging) -> Result<Found<Entity>> {
        let (terms, page) = (Terms::of(request, request), Page::of(paging)?);
        let (named, operation, kind) = (terms.subject()?, terms.operation()?, terms.namespace()?.to_owned());
        let (context, subjects) = (terms.context(&self.settings.limits)?.clone(), self.subjects.clone());
        let subject = subjects.find(key, named, &context, &mut SubjectCache::default()).await?;
        let (Some(subject), Some(operation), Ok(namespace)) = (subject, operation, kind.parse::<Name>()) else {
            return Ok(page.found(Vec::new(), None));
        };
        let search = move || {
            let view = subjects.view(&subject, &context);
            let evaluation = view.evaluation();
            let paths = evaluation.enforced.into_iter().flat_map(|it| it.generation.policy.paths_below(&namespace));
            let allowed = paths.map(Scope::from).filter(|it| decide(&evaluation, operation, it, &context).allows());
            page.select(allowed.filter_map(|scope| resource_id(scope.path()?)), |id| Some(Entity::new(&kind, id)))
        };
        self.waiting.compute(false, search).await
    }

    pub(crate) async fn subjects(&self, key: &Key, request: &Request, paging: Paging) -> Result<Found<Entity>> {
        let (terms, page, limits) = (Terms::of(request, request), Page::of(paging)?, &self.settings.limits);
        let (kind, operation, scope) = (terms.subject_type()?, terms.operation()?, terms.scope(limits)?);
        let (context, mut results, mut last) = (terms.context(limits)?, Vec::new(), None);
        let Some((operation, scope)) = operation.zip(scope) else { return Ok(page.found(results, None)) };
        let candidates = match kind {
            USER => self.candidate_users(key, operation, &scope, context).await?,
            SESSION => self.candidate_sessions(key, context, &page).await?,
            _ => Vec::new(),
        };
        let mut candidates = candidates.into_iter().filter(|(order, _)| kind == SESSION || page.is_before(order));
        for (order, id) in candidates.by_ref().take(SUBJECTS_PER_PAGE) {
            let subject = self.subjects.find(key, (kind, &id), context, &mut SubjectCache::default()).await?;
            let allows =
                |it| decide(&self.subjects.view(&it, context).evaluation(), operation, &scope, context).allows();
            if subject.is_some_and(allows) {
                results.push(Entity::new(kind, id));
            }
            last = Some(order);
            if results.len() == page.limit {
                break;
            }
        }
        Ok(page.found(results, candidates.next().and(last)))
    }

    /// The key's own sessions that come after the previous page, in the store's order.
    async fn candidate_sessions(&self, key: &Key, context: &Context, page: &Page) -> Result<Vec<(String, String)>> {
        let mut query = SessionQuery::default();
        (query.cluster, query.after) = (Some(self.subjects.cluster(key, context)?), page.after.clone());
        let listed = self.sessions.list(key, query).await?;
        Ok(listed.sessions.into_iter().map(|session| (session.id.clone(), session.id)).collect())
    }

    /// Each user's folded name and name, in that order. LDAP is asked for groups' members, and never listed whole.
    async fn candidate_users(
        &self,
        key: &Key,
        operation: Operation,
        scope: &Scope,
        context: &Context,
    ) -> Result<Vec<(String, String)>> {
        let anonymous = Subject::User(Arc::default(), self.subjects.cluster_for_user(key, context)?);
        let (subjects, scope) = (self.subjects.clone(), scope.clone());
        let find =
            move || possible_holders(&subjects.view(&anonymous, &Context::default()).evaluation(), operation, &scope);
        let (mut users, groups, anyone) = self.waiting.compute(false, find).await?;
        let _permit = self.waiting.acquire_permit()?;
        if anyone && !self.directory.backend().is_ldap() {
            let all = self.database.query("list_users", |store| store.list_users()).await?;
            users = all.into_iter().map(|user| user.name).collect();
        } else {
            for group in &groups {
                users.extend(self.directory.members(group).await?);
            }
        }
        let by_key = users.iter().map(|user| (user.key().to_owned(), user.as_str().to_owned()));
        Ok(by_key.collect::<std::collections::BTreeMap<_, _>>().into_iter().collect())
    }
}
