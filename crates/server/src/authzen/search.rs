//! AuthZEN's three searches. Each chooses candidates, and keeps those that the evaluator allows.
//!
//! A page's token is the last candidate that it looked at, so any replica can go on from it, under any generation.

use std::{collections::BTreeSet, sync::Arc};

use tagward_api::{
    Problem, SessionQuery,
    authzen::{Action, Context, Entity, Found, NextPage, Paging, Request},
};
use tagward_core::{
    Evaluation, GroupName, Name, Operation, Scope,
    review::{Who, who_can},
};

use super::{
    Inquiry, SESSION, USER, judge,
    terms::{Terms, resource_id},
};
use crate::{batches::in_turn, problems, service::Service};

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
    fn of(paging: Paging) -> Result<Self, Problem> {
        let (asked_for, page) = (paging.page.is_some(), paging.page.unwrap_or_default());
        let decode = |token: String| {
            let text = hex::decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
            text.ok_or_else(|| problems::malformed("page.token", "it must be the `next_token` of the page before"))
        };
        let after = page.token.filter(|token| !token.is_empty()).map(decode).transpose()?;
        Ok(Self { after, limit: page.limit.filter(|limit| *limit > 0).unwrap_or(PAGE).min(LARGEST_PAGE), asked_for })
    }

    fn is_before(&self, candidate: &str) -> bool {
        self.after.as_deref().is_none_or(|after| after < candidate)
    }

    /// `last` is given if there is more to look at after it.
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
fn leads(evaluation: &Evaluation<'_>, operation: Operation, scope: &Scope) -> (Vec<Name>, Vec<GroupName>, bool) {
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

impl Inquiry {
    pub(crate) async fn search_actions(&mut self, request: &Request, paging: Paging) -> Result<Found<Action>, Problem> {
        let (terms, page) = (Terms::of(request, request), Page::of(paging)?);
        let (named, scope, context) = (terms.subject()?, terms.scope(&self.service)?, terms.context(&self.service)?);
        let Some((subject, scope)) = self.subject(named, context).await?.zip(scope) else {
            return Ok(page.found(Vec::new(), None));
        };
        Ok(self.service.evaluate_subject(&subject, context, |evaluation, _| {
            let allowed = Operation::ALL.iter().filter(|it| judge(evaluation, **it, &scope, context).allows());
            page.select(allowed.map(|it| Action::from(*it).name), |name| {
                name.parse::<Operation>().ok().map(Action::from)
            })
        }))
    }

    /// Among the nodes that the policy mentions: a gateway may have others below them.
    pub(crate) async fn search_resources(
        &mut self,
        request: &Request,
        paging: Paging,
    ) -> Result<Found<Entity>, Problem> {
        let (terms, page) = (Terms::of(request, request), Page::of(paging)?);
        let (named, operation, kind) = (terms.subject()?, terms.operation()?, terms.namespace()?.to_owned());
        let context = terms.context(&self.service)?.clone();
        let subject = self.subject(named, &context).await?;
        let (Some(subject), Some(operation), Ok(namespace)) = (subject, operation, kind.parse::<Name>()) else {
            return Ok(page.found(Vec::new(), None));
        };
        let search = move |service: &Service| {
            Ok(service.evaluate_subject(&subject, &context, |evaluation, _| {
                let paths = evaluation.enforced.into_iter().flat_map(|it| it.generation.policy.paths_below(&namespace));
                let allowed = paths.map(Scope::from).filter(|it| judge(evaluation, operation, it, &context).allows());
                page.select(allowed.filter_map(|scope| resource_id(scope.path()?)), |id| Some(Entity::new(&kind, id)))
            }))
        };
        in_turn(&self.service, false, search).await
    }

    pub(crate) async fn search_subjects(
        &mut self,
        request: &Request,
        paging: Paging,
    ) -> Result<Found<Entity>, Problem> {
        let (terms, page) = (Terms::of(request, request), Page::of(paging)?);
        let (kind, operation, scope) = (terms.subject_type()?, terms.operation()?, terms.scope(&self.service)?);
        let context = terms.context(&self.service)?;
        let (mut results, mut last) = (Vec::new(), None);
        let Some((operation, scope)) = operation.zip(scope) else { return Ok(page.found(results, None)) };
        let candidates = match kind {
            USER => self.candidate_users(operation, &scope, context).await?,
            SESSION => self.candidate_sessions(context, &page).await?,
            _ => Vec::new(),
        };
        let mut candidates = candidates.into_iter().filter(|(place, _)| kind == SESSION || page.is_before(place));
        for (place, id) in candidates.by_ref().take(SUBJECTS_PER_PAGE) {
            let allows = |it: &Evaluation<'_>, _: Option<&_>| judge(it, operation, &scope, context).allows();
            let subject = self.subject((kind, &id), context).await?;
            if subject.is_some_and(|subject| self.service.evaluate_subject(&subject, context, allows)) {
                results.push(Entity::new(kind, id));
            }
            last = Some(place);
            if results.len() == page.limit {
                break;
            }
        }
        Ok(page.found(results, candidates.next().and(last)))
    }

    /// The key's own sessions after the page before, in the store's order.
    async fn candidate_sessions(&self, context: &Context, page: &Page) -> Result<Vec<(String, String)>, Problem> {
        let mut query = SessionQuery::default();
        (query.cluster, query.after) = (Some(self.cluster(context)?), page.after.clone());
        let listed = self.service.list_sessions(&self.key, query).await?;
        Ok(listed.sessions.into_iter().map(|session| (session.id.clone(), session.id)).collect())
    }

    /// Each by its folded name, and in that order. LDAP is never listed whole.
    async fn candidate_users(
        &self,
        operation: Operation,
        scope: &Scope,
        context: &Context,
    ) -> Result<Vec<(String, String)>, Problem> {
        let (cluster, scope) = (self.require_assert_identity().and_then(|()| self.cluster(context))?, scope.clone());
        let find = move |service: &Service| {
            let (nobody, channel) = Default::default();
            Ok(service.evaluate_as(&nobody, &cluster, &channel, |evaluation| leads(evaluation, operation, &scope)))
        };
        let service: &Arc<Service> = &self.service;
        let ((mut users, groups, anyone), _place) = (in_turn(service, false, find).await?, service.place_to_wait()?);
        if anyone && !service.directory.is_ldap() {
            let all = service.query("list_users", service.store.list_users()).await.map_err(problems::store)?;
            users = all.into_iter().map(|user| user.name).collect();
        } else {
            for group in &groups {
                let members = service.ask("members", service.directory.inquiry().members(group)).await;
                users.extend(members.map_err(problems::directory)?);
            }
        }
        let by_key = users.iter().map(|user| (user.key().to_owned(), user.as_str().to_owned()));
        Ok(by_key.collect::<std::collections::BTreeMap<_, _>>().into_iter().collect())
    }
}
