//! All of one gateway's sessions, whichever replica opened them.

use std::sync::Arc;

use tagward_api::{Code, ListedSession, Problem, SessionPage, SessionQuery};
use tagward_core::{Moment, Name};
use tagward_store::{Key, NewSession, SessionFilter};

use super::{Session, table::State};
use crate::{clock, problems, service::Service};

const PAGE: usize = 1000;
const LARGEST_PAGE: usize = 10_000;
/// More than so many are read by listing them all.
const READ_SINGLY: usize = 16;

/// What a replica knows of a session without asking the store.
pub(crate) enum Known {
    Open(Arc<Session>),
    /// It is not in memory, or it is idle here and may be in use elsewhere.
    AskTheStore,
    Closed,
}

impl Service {
    pub(crate) fn known_session(&self, gateway: &Name, id: &str, now: Moment) -> Known {
        match self.sessions.slot(gateway, id).map(|slot| slot.state) {
            Some(State::Here(session)) if !self.is_idle(&session, now) => Known::Open(session),
            Some(State::Here(_) | State::Elsewhere) => Known::AskTheStore,
            Some(State::Closed) | None => Known::Closed,
        }
    }

    /// Brings into memory, as in use, those of these sessions that are open in that cluster.
    pub(crate) async fn load_sessions(
        self: &Arc<Self>,
        gateway: &Name,
        cluster: &Name,
        ids: &[Arc<str>],
    ) -> Result<(), tagward_store::Error> {
        let idle = self.stored_idle_expiry();
        let take_up = |stored: tagward_store::Session, read: Moment| {
            let tagward_store::Session { key_name, id, token, cluster, channel, membership, .. } = stored;
            let account = membership.map(|membership| self.stored_account(membership, read));
            let opening = NewSession { key_name, id, token, cluster, channel, membership: None };
            self.hold(Session::new(opening, account, read)).inspect(|session| session.touch(read));
        };
        if ids.len() <= READ_SINGLY {
            for id in ids {
                let read = clock::now();
                let stored = self.query("get_session", self.store.get_session(gateway, id, idle)).await?;
                stored.into_iter().filter(|stored| stored.cluster == *cluster).for_each(|stored| take_up(stored, read));
            }
            return Ok(());
        }
        let (key_name, clusters) = (Some(gateway.clone()), Some(vec![cluster.clone()]));
        let mut filter = SessionFilter { key_name, clusters, ..SessionFilter::default() };
        loop {
            let read = clock::now();
            let page = self.query("list_sessions", self.store.list_sessions(&filter, idle, PAGE)).await?;
            filter.after = page.get(PAGE - 1).map(|last| (gateway.clone(), last.id.clone()));
            page.into_iter().for_each(|stored| take_up(stored, read));
            if filter.after.is_none() {
                return Ok(());
            }
        }
    }

    /// One page of a key's sessions. Being listed does not keep a session from idling.
    pub(crate) async fn list_sessions(&self, key: &Key, query: SessionQuery) -> Result<SessionPage, Problem> {
        let SessionQuery { cluster, limit, after, .. } = query;
        let limit = limit.unwrap_or(PAGE);
        if !(1..=LARGEST_PAGE).contains(&limit) {
            return Err(problems::malformed("limit", format!("it must be from 1 to {LARGEST_PAGE}")));
        }
        if after.as_ref().is_some_and(|after| after.contains(char::is_control)) {
            return Err(problems::malformed("after", "it must be the `next` of the page before"));
        }
        if let Some(error) = self.link.status().error {
            return Err(Problem::new(Code::StoreUnavailable, format!("only the database knows them all, and {error}")));
        }
        let filter = SessionFilter {
            key_name: Some(key.name.clone()),
            clusters: cluster.map(|one| vec![one]).or_else(|| Some(key.clusters.clone()).filter(|all| !all.is_empty())),
            user: None,
            after: after.map(|id| (key.name.clone(), id)),
        };
        let (_place, listing) =
            (self.place_to_wait()?, self.store.list_sessions(&filter, self.stored_idle_expiry(), limit + 1));
        let mut stored = self.query("list_sessions", listing).await.map_err(problems::store)?;
        let next = stored.get(limit - 1).filter(|_| stored.len() > limit).map(|last| last.id.clone());
        stored.truncate(limit);
        // The store may not have heard yet of a close on this replica.
        let closed = |it: &tagward_store::Session| {
            self.sessions.slot(&key.name, &it.id).is_some_and(|slot| slot.token == it.token && !slot.is_open())
        };
        let listed = |it: tagward_store::Session| ListedSession {
            id: it.id,
            cluster: it.cluster,
            user: it.membership.map(|membership| membership.identity.user),
            opened_at: it.opened,
        };
        Ok(SessionPage { sessions: stored.into_iter().filter(|it| !closed(it)).map(listed).collect(), next })
    }
}
