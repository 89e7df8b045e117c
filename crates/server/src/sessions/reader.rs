//! Reads sessions from the store into memory: those of other replicas, and those that have been idle here.

use std::sync::Arc;

use tagward_core::Name;
use tagward_store::NewSession;

use super::{
    accounts::Accounts,
    miss_limit::MissLimit,
    session::Session,
    table::{SessionTable, Slot},
};
use crate::{
    batcher::Batcher,
    clock,
    concurrency::WaitLimit,
    database::Database,
    error::{ReplicaError, Result},
    resources::Resources,
};

pub(super) struct SessionReader {
    lookups: Batcher<(Name, String), Option<Arc<Session>>>,
    misses: MissLimit,
    table: Arc<SessionTable>,
    database: Arc<Database>,
    waiting: Arc<WaitLimit>,
}

impl SessionReader {
    pub(super) fn new(from: &Resources, table: Arc<SessionTable>, accounts: Arc<Accounts>) -> Self {
        let (parts, idle) =
            ((from.database.clone(), table.clone(), accounts), from.settings.sessions.stored_idle_expiry());
        let lookups = Batcher::start(move |ids: Vec<(Name, String)>| {
            let (database, table, accounts) = parts.clone();
            async move {
                database.require_online()?;
                let read = clock::now();
                let found = database.query("get_session", |store| store.get_sessions(&ids, idle)).await?;
                let insert = |stored| {
                    let tagward_store::Session { key_name, id, token, cluster, channel, membership, .. } = stored;
                    let account = membership.map(|membership| accounts.stored(membership, read));
                    let opening = NewSession { key_name, id, token, cluster, channel, membership: None };
                    table.insert_stored(Session::new(opening, account, read).into())
                };
                Ok(found.into_iter().map(|stored| Ok(stored?.and_then(insert))).collect())
            }
        });
        let (database, waiting) = (from.database.clone(), from.waiting.clone());
        Self { lookups, misses: MissLimit::default(), table, database, waiting }
    }

    /// Asks the store, with no limit.
    pub(super) async fn read(&self, gateway: &Name, id: &str) -> Result<Option<Arc<Session>>> {
        Ok(self.lookups.call((gateway.clone(), id.to_owned())).await?)
    }

    /// Finds a session that is not in memory, for a request. `known` is what the table holds for its id.
    pub(super) async fn fetch(&self, gateway: &Name, id: &str, known: Option<Slot>) -> Result<Option<Arc<Session>>> {
        let is_closed = known.as_ref().is_some_and(|slot| !slot.is_open());
        let may_miss = self.misses.allows(gateway, is_closed, clock::now());
        if !self.database.is_online() || is_closed && !may_miss {
            return Ok(None);
        }
        let _permit = self.waiting.acquire_permit()?;
        if known.is_none() && !may_miss {
            // All such requests share one poll, after which the table knows of every session that was open before.
            if !self.database.catch_up().await {
                return Err(ReplicaError::Overloaded("the database is too slow to tell if the session is open").into());
            }
            if !self.database.is_online() || !self.table.slot(gateway, id).is_some_and(|slot| slot.is_open()) {
                return Ok(None);
            }
        }
        let found = self.read(gateway, id).await;
        if matches!(found, Ok(None)) && (known.is_none() || is_closed) {
            self.misses.count(gateway, is_closed, clock::now());
        }
        found
    }
}
