//! The one way in which this replica's opens and closes reach the store. Those that wait together are one transaction.

use std::{sync::Arc, time::Duration};

use tagward_store::{Error, SessionRef, SessionWrites};

use super::{pending::PendingWrites, session::Session};
use crate::{batcher::Batcher, database::Database};

/// About what a group's name, DN and SID take in a stored membership.
const GROUP_BYTES: usize = 150;

enum Write {
    Open(Arc<Session>),
    Close(SessionRef),
    /// Only what goes with every batch.
    Abandoned,
}

pub(crate) struct SessionCommits(Batcher<Write, bool>);

impl SessionCommits {
    pub(super) fn start(database: Arc<Database>, pending: Arc<PendingWrites>, idle: Duration) -> Self {
        Self(Batcher::start(move |writes| commit(database.clone(), pending.clone(), idle, writes)))
    }

    /// Returns false if the session's id is taken.
    pub(super) fn open(&self, session: &Arc<Session>) -> impl Future<Output = Result<bool, Error>> + use<> {
        let groups = session.account.as_ref().map_or(0, |account| account.latest().identity.groups.len());
        self.0.call_with_size(Write::Open(session.clone()), groups * GROUP_BYTES)
    }

    pub(super) fn close(&self, session: &SessionRef) -> impl Future<Output = Result<bool, Error>> + use<> {
        self.0.call(Write::Close(session.clone()))
    }

    /// Writes the abandoned openings, without waiting for another open or close to take them along.
    pub(super) async fn flush_abandoned(&self) -> Result<(), Error> {
        self.0.call(Write::Abandoned).await.map(drop)
    }
}

async fn commit(
    database: Arc<Database>,
    pending: Arc<PendingWrites>,
    idle: Duration,
    batch: Vec<Write>,
) -> Result<Vec<Result<bool, Error>>, Error> {
    database.require_online()?;
    // Abandoned openings go with every batch, so that a gateway which tries again finds its id free.
    let mut writes = SessionWrites { abandoned: pending.abandoned(), ..SessionWrites::default() };
    for write in &batch {
        match write {
            Write::Open(session) => writes.opens.push(session.for_store()),
            Write::Close(session) => writes.closes.push(session.clone()),
            Write::Abandoned => {}
        }
    }
    let open = database.query("write_sessions", |store| store.write_sessions(&writes, idle)).await?;
    writes.abandoned.iter().for_each(|session| pending.abandoned_written(session.token));
    let succeeded = |write: &Write| if let Write::Open(session) = write { open.contains(&session.token) } else { true };
    Ok(batch.iter().map(succeeded).map(Ok).collect())
}
