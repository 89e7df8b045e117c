//! Lists and closes a cluster's sessions, through the store, so that it is the same on every replica.

use tagward_api::{Code, Problem, Roster, RosterEntry, RosterQuery};
use tagward_core::{Group, Name, Policy, Quoted};
use tagward_store::{AuditRecord, Session, SessionFilter};

use crate::{
    problems,
    service::{Service, off_thread},
};

const MAX_PAGE: usize = 1000;

impl Service {
    pub(crate) async fn roster(&self, cluster: &Name, query: RosterQuery) -> Result<Roster, Problem> {
        let RosterQuery { user, gateway, limit, after, .. } = query;
        let limit = limit.unwrap_or(100);
        if !(1..=MAX_PAGE).contains(&limit) {
            return Err(problems::malformed("limit", format!("it must be from 1 to {MAX_PAGE}")));
        }
        let wrong = || problems::malformed("after", "it must be the `next` of the page before");
        let after = after.map(|text| position(&text).ok_or_else(wrong)).transpose()?;
        let (_place, idle) = (self.place_to_wait()?, self.stored_idle_expiry());
        let mut filter = SessionFilter { key_name: gateway, clusters: Some(vec![cluster.clone()]), user, after: None };
        let total = self.query("count_sessions", self.store.count_sessions(&filter, idle)).await;
        let total = total.map_err(problems::store)?;
        filter.after = after;
        let page = self.query("list_sessions", self.store.list_sessions(&filter, idle, limit + 1)).await;
        let mut page = page.map_err(problems::store)?;
        let more = page.len() > limit;
        page.truncate(limit);
        let next = page.last().filter(|_| more).map(|last| hex::encode(format!("{}\n{}", last.key_name, last.id)));
        let generation = self.in_force(cluster);
        let entries = move || page.into_iter().map(|it| entry(it, generation.as_ref().map(|it| &it.policy))).collect();
        Ok(Roster { sessions: off_thread(entries).await?, total, next })
    }

    /// Closes a gateway's session and records who did, in one transaction. The other replicas hear of it at once.
    pub(crate) async fn evict(&self, by: &str, cluster: &Name, gateway: &Name, id: &str) -> Result<(), Problem> {
        let _place = self.place_to_wait()?;
        let unknown = || {
            let detail = format!("{} has no open session {} in this cluster", Quoted(gateway.as_str()), Quoted(id));
            Problem::new(Code::UnknownSession, detail)
        };
        let session = self.query("get_session", self.store.get_session(gateway, id, self.stored_idle_expiry())).await;
        let session = session.map_err(problems::store)?.filter(|it| it.cluster == *cluster).ok_or_else(unknown)?;
        let record = AuditRecord {
            cluster: Some(session.cluster),
            session: Some(id.into()),
            user: session.membership.map(|membership| membership.identity.user.as_str().into()),
            ..AuditRecord::admin(by, "close_session", format!("opened by {}", session.key_name))
        };
        let closed = self.query("close_session", self.store.close_session(gateway, id, Some(record))).await;
        self.sessions.follow(&[], &[closed.map_err(problems::store)?.ok_or_else(unknown)?], None);
        Ok(())
    }
}

/// Neither a key's name nor an id can hold a line break.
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
