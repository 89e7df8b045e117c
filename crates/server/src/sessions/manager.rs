//! Finds a gateway's sessions, in memory or else in the store, and describes them.

use std::sync::Arc;

use futures_util::future::join_all;
use tagward_api::{ListedSession, MembershipInfo, SessionInfo, SessionPage, SessionQuery};
use tagward_core::{Group, Moment, Name};
use tagward_store::{Key, SessionFilter};

use super::{
    accounts::Accounts,
    reader::SessionReader,
    session::{MAX_ID_BYTES, Session, SessionView},
    table::{SessionTable, Slot, State},
};
use crate::{
    clock,
    concurrency::WaitLimit,
    database::Database,
    error::{Error, ReplicaError, Result, SessionError},
    limits::page_size,
    metrics::Metrics,
    policies::PolicyRegistry,
    resources::Resources,
    settings::SessionSettings,
};

const PAGE: usize = 1000;
const LARGEST_PAGE: usize = 10_000;
const LOADED_AT_ONCE: usize = 500;

/// What a replica knows of a session without asking the store.
pub(crate) enum Known {
    Open(Arc<Session>),
    /// It is not in memory, or it is idle here and may be in use elsewhere.
    AskTheStore,
    Closed,
}

pub(crate) struct SessionManager {
    reader: SessionReader,
    settings: SessionSettings,
    table: Arc<SessionTable>,
    accounts: Arc<Accounts>,
    policies: Arc<PolicyRegistry>,
    database: Arc<Database>,
    waiting: Arc<WaitLimit>,
}

impl SessionManager {
    pub(crate) fn new(
        from: &Resources,
        table: Arc<SessionTable>,
        accounts: Arc<Accounts>,
        policies: Arc<PolicyRegistry>,
    ) -> Self {
        let (settings, database, waiting) =
            (from.settings.sessions.clone(), from.database.clone(), from.waiting.clone());
        Self {
            reader: SessionReader::new(from, table.clone(), accounts.clone()),
            settings,
            table,
            accounts,
            policies,
            database,
            waiting,
        }
    }

    /// Like [`Self::find`], but if the user's groups are too old it first waits for them to be refreshed.
    pub(crate) async fn find_fresh(&self, key: &Key, id: &str) -> Result<Option<Arc<Session>>> {
        let Some(session) = self.find(key, id).await? else { return Ok(None) };
        // The session may have been closed during the wait.
        if self.ensure_fresh(&session).await { self.find(key, id).await } else { Ok(Some(session)) }
    }

    /// The open session with this id, if a key of this name opened it and this key covers its cluster.
    pub(crate) async fn find(&self, key: &Key, id: &str) -> Result<Option<Arc<Session>>> {
        if id.len() > MAX_ID_BYTES {
            return Ok(None);
        }
        let now = clock::now();
        let session = match self.table.slot(&key.name, id) {
            Some(Slot { state: State::Here(session), .. }) if !session.is_idle(now, self.settings.idle_expiry) => {
                Some(session)
            }
            slot => Box::pin(self.reader.fetch(&key.name, id, slot)).await?,
        };
        Ok(session.filter(|session| key.covers(&session.cluster)).inspect(|session| session.touch(now)))
    }

    /// Like [`Self::find`], but a session that is not found is an error.
    pub(crate) async fn require(&self, key: &Key, id: String) -> Result<Arc<Session>> {
        self.find(key, &id).await?.ok_or_else(|| match self.database.health().error {
            // It may be open on another replica, and "unknown" would tell the gateway that there is nothing to close.
            Some(error) => {
                ReplicaError::NeedsDatabase(format!("this replica does not hold the session, and {error}")).into()
            }
            None => SessionError::Unknown(id).into(),
        })
    }

    /// Starts a refresh of the user's groups if one is due. Returns whether it had to wait for that.
    pub(crate) async fn ensure_fresh(&self, session: &Session) -> bool {
        let Some(account) = &session.account else { return false };
        self.accounts.ensure_fresh(account, clock::now()).await
    }

    /// Refreshes the user's groups now, however old they are.
    pub(crate) async fn refresh(&self, session: &Session) -> Result<()> {
        let Some(account) = &session.account else { return Ok(()) };
        let _permit = self.waiting.acquire_permit()?;
        Ok(self.accounts.refresh(account).await?)
    }

    pub(crate) fn view<'a>(&self, session: &'a Session) -> SessionView<'a> {
        session.view(self.policies.view(&session.cluster), self.settings.freshness())
    }

    pub(crate) fn known(&self, gateway: &Name, id: &str, now: Moment) -> Known {
        match self.table.slot(gateway, id).map(|slot| slot.state) {
            Some(State::Here(session)) if !session.is_idle(now, self.settings.idle_expiry) => Known::Open(session),
            Some(State::Here(_) | State::Elsewhere) => Known::AskTheStore,
            Some(State::Closed) | None => Known::Closed,
        }
    }

    /// Reads into memory those of these sessions that are open in that cluster, and marks them as in use.
    pub(crate) async fn load(&self, gateway: &Name, cluster: &Name, ids: &[Arc<str>]) -> Result<()> {
        // In parts, so that the lookups of requests do not wait behind all of them.
        for ids in ids.chunks(LOADED_AT_ONCE) {
            for session in join_all(ids.iter().map(|id| self.reader.read(gateway, id))).await {
                session?.iter().filter(|it| it.cluster == *cluster).for_each(|session| session.touch(clock::now()));
            }
        }
        Ok(())
    }

    /// One page of a key's sessions, whichever replica opened them. Being listed does not count as use.
    pub(crate) async fn list(&self, key: &Key, query: SessionQuery) -> Result<SessionPage> {
        let SessionQuery { cluster, limit, after, .. } = query;
        let limit = page_size(limit, PAGE, LARGEST_PAGE)?;
        if after.as_ref().is_some_and(|after| after.contains(char::is_control)) {
            return Err(Error::malformed("after", "it must be the `next` of the page before"));
        }
        if let Some(error) = self.database.health().error {
            return Err(ReplicaError::NeedsDatabase(format!("only the database knows them all, and {error}")).into());
        }
        let filter = SessionFilter {
            key_name: Some(key.name.clone()),
            clusters: cluster.map(|one| vec![one]).or_else(|| Some(key.clusters.clone()).filter(|all| !all.is_empty())),
            user: None,
            after: after.map(|id| (key.name.clone(), id)),
        };
        let (_permit, idle) = (self.waiting.acquire_permit()?, self.settings.stored_idle_expiry());
        let mut page =
            self.database.query("list_sessions", |store| store.list_sessions(&filter, idle, limit + 1)).await?;
        let next = page.get(limit - 1).filter(|_| page.len() > limit).map(|last| last.id.clone());
        page.truncate(limit);
        // The store may not know yet of a close on this replica.
        page.retain(|it| {
            self.table.slot(&key.name, &it.id).is_none_or(|slot| slot.token != it.token || slot.is_open())
        });
        let listed = |it: tagward_store::Session| ListedSession {
            id: it.id,
            cluster: it.cluster,
            user: it.membership.map(|membership| membership.identity.user),
            opened_at: it.opened,
        };
        Ok(SessionPage { sessions: page.into_iter().map(listed).collect(), next })
    }

    pub(crate) fn describe(&self, session: &Session) -> SessionInfo {
        let view = self.view(session);
        let (evaluation, identity) = (view.evaluation(), view.identity());
        let (membership, now) = (evaluation.membership, evaluation.now);
        let groups = identity.map_or(&[][..], |identity| &identity.groups);
        SessionInfo {
            id: session.id.to_string(),
            opening: session.token.to_string(),
            cluster: session.cluster.clone(),
            user: identity.map(|identity| identity.user.clone()),
            groups: groups.iter().map(Group::to_string).collect(),
            group_names: groups.to_vec(),
            roles: evaluation.enforced.map_or_else(Vec::new, |enforced| enforced.principal.roles().to_vec()),
            channel: session.channel.clone(),
            provisional: self.table.is_pending(session.token),
            membership: MembershipInfo {
                version: membership.version,
                refusal: membership.refusal(now),
                valid_for_ms: identity.map(|_| clock::millis(membership.fresh_until.since(now))),
            },
            stamp: evaluation.stamp(),
            valid_for_ms: evaluation.valid_for().map(clock::millis),
        }
    }

    pub(crate) fn set_gauges(&self, metrics: &Metrics) {
        let (sessions, now) = (self.table.in_memory(), clock::now());
        let accounts = sessions.iter().flat_map(|session| &session.account);
        metrics.sessions_open.set(sessions.len() as i64);
        metrics.sessions_stale.set(accounts.filter(|account| self.accounts.is_stuck(account, now)).count() as i64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        sessions::Sessions,
        testing::{Fixture, name},
    };

    #[tokio::test]
    async fn another_replicas_session_is_found_in_the_store_but_only_for_its_own_key() {
        let fixture = Fixture::with_policy().await;
        let (opened, other) = (fixture.open("s").await, Sessions::new(&fixture.resources, &fixture.policies).manager);
        fixture.set_online(false);
        assert_eq!(other.require(&fixture.key, "s".into()).await.unwrap_err().code().as_str(), "store_unavailable");
        fixture.set_online(true);
        let found = other.require(&fixture.key, "s".into()).await.unwrap();
        assert_eq!((found.token, other.describe(&found).groups), (opened.token, vec!["operators".into()]));
        let key = || Key::clone(&fixture.key);
        for key in [Key { name: name("another"), ..key() }, Key { clusters: vec![name("elsewhere")], ..key() }] {
            assert_eq!(other.require(&key, "s".into()).await.unwrap_err(), SessionError::Unknown("s".into()).into());
        }
    }
}
