//! Lists and closes a cluster's sessions, through the store, so that it is the same on every replica.

use std::{sync::Arc, time::Duration};

use tagward_api::{Roster, RosterEntry, RosterQuery};
use tagward_core::{Group, Name, Policy};
use tagward_store::{AuditRecord, Session, SessionFilter};

use crate::{
    concurrency::off_thread,
    database::Database,
    error::{Error, Result, SessionError},
    limits::page_size,
    policies::PolicyRegistry,
    resources::Resources,
    sessions::SessionTable,
};

pub(crate) struct SessionAdmin {
    idle: Duration,
    table: Arc<SessionTable>,
    policies: Arc<PolicyRegistry>,
    database: Arc<Database>,
}

impl SessionAdmin {
    pub(crate) fn new(from: &Resources, table: Arc<SessionTable>, policies: Arc<PolicyRegistry>) -> Self {
        Self { idle: from.settings.sessions.stored_idle_expiry(), table, policies, database: from.database.clone() }
    }

    pub(crate) async fn count(&self, filter: &SessionFilter) -> Result<u64> {
        self.database.query_for_request("count_sessions", |store| store.count_sessions(filter, self.idle)).await
    }

    /// A gateway's open session, if it is in that cluster.
    pub(crate) async fn get(&self, cluster: &Name, gateway: &Name, id: &str) -> Result<Option<Session>> {
        let session = self.database.query_for_request("get_session", |store| store.get_session(gateway, id, self.idle));
        Ok(session.await?.filter(|session| session.cluster == *cluster))
    }

    pub(crate) async fn list(&self, cluster: &Name, query: RosterQuery) -> Result<Roster> {
        let RosterQuery { user, gateway, limit, after, .. } = query;
        let limit = page_size(limit, 100, 1000)?;
        let wrong = || Error::malformed("after", "it must be the `next` of the page before");
        let after = after.map(|text| position(&text).ok_or_else(wrong)).transpose()?;
        let mut filter = SessionFilter { key_name: gateway, clusters: Some(vec![cluster.clone()]), user, after: None };
        let total = self.count(&filter).await?;
        filter.after = after;
        let page =
            self.database.query_for_request("list_sessions", |it| it.list_sessions(&filter, self.idle, limit + 1));
        let mut page = page.await?;
        let more = page.len() > limit;
        page.truncate(limit);
        let next = page.last().filter(|_| more).map(|last| hex::encode(format!("{}\n{}", last.key_name, last.id)));
        let generation = self.policies.current(cluster);
        let entries = move || page.into_iter().map(|it| entry(it, generation.as_ref().map(|it| &it.policy))).collect();
        Ok(Roster { sessions: off_thread(entries).await?, total, next })
    }

    /// Closes a gateway's session and records who did, in one transaction. The other replicas hear of it at once.
    pub(crate) async fn close(&self, by: &str, cluster: &Name, gateway: &Name, id: &str) -> Result<()> {
        let unknown = || SessionError::UnknownInCluster { gateway: gateway.clone(), id: id.into() };
        let session = self.get(cluster, gateway, id).await?.ok_or_else(unknown)?;
        let record = AuditRecord {
            cluster: Some(session.cluster),
            session: Some(id.into()),
            user: session.membership.map(|membership| membership.identity.user.as_str().into()),
            ..AuditRecord::admin(by, "close_session", format!("opened by {}", session.key_name))
        };
        let closed = self.database.query_for_request("close_session", |it| it.close_session(gateway, id, Some(record)));
        self.table.mark_closed(&closed.await?.ok_or_else(unknown)?);
        Ok(())
    }
}

/// Reads the `next` of a page. Neither a key's name nor an id can hold a line break.
fn position(next: &str) -> Option<(Name, String)> {
    let text = String::from_utf8(hex::decode(next).ok()?).ok()?;
    let (gateway, id) = text.split_once('\n').filter(|(_, id)| !id.contains(char::is_control))?;
    Some((gateway.parse().ok()?, id.to_owned()))
}

fn entry(session: Session, policy: Option<&Policy>) -> RosterEntry {
    let Session { key_name, id, channel, opened, last_seen, membership, .. } = session;
    let identity = membership.as_ref().map(|membership| &membership.identity);
    RosterEntry {
        gateway: key_name,
        id,
        user: identity.map(|it| it.user.clone()),
        groups: identity.into_iter().flat_map(|it| &it.groups).map(Group::to_string).collect(),
        roles: policy.map_or_else(Vec::new, |policy| policy.principal_of(identity, &channel).roles().to_vec()),
        disabled: membership.as_ref().is_some_and(|membership| membership.disabled),
        channel,
        opened_at: opened,
        seen_at: last_seen,
    }
}
