//! Writes to the store what has happened to sessions on this replica: closes, pending writes, and which are in use.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tagward_store::{Error, SessionRef, Token};

use super::{pending::PendingWrites, session::Session, table::SessionTable};
use crate::{clock, database::Database, keys::KeyRing, resources::Resources, settings::Settings};

const RETRY: Duration = Duration::from_millis(250);
/// The pause between writes, in which the refreshes of a busy moment gather into one.
const PAUSE: Duration = Duration::from_millis(10);

pub(crate) struct SessionWriter {
    /// Whether the last write failed, so that a database which answers polls but takes no writes is logged only once.
    failing: AtomicBool,
    table: Arc<SessionTable>,
    pending: Arc<PendingWrites>,
    database: Arc<Database>,
    keys: Arc<KeyRing>,
    settings: Arc<Settings>,
}

impl SessionWriter {
    pub(crate) fn new(from: &Resources, table: Arc<SessionTable>, pending: Arc<PendingWrites>) -> Self {
        let Resources { database, keys, settings, .. } = from.clone();
        Self { failing: false.into(), table, pending, database, keys, settings }
    }

    /// Closes a session on this replica at once, and on the others as soon as the store answers.
    pub(crate) async fn close(&self, session: &Session) {
        let session = session.reference();
        self.table.mark_closed(&session);
        // Queued first, so that it is written in the background if this write fails or the caller hangs up.
        self.pending.add_close(session.clone());
        // A session that the store lacks is opened there before it is closed, so that its id cannot be used again.
        if !self.pending.has_open(session.token) && self.database.is_online() {
            let _ = self.write_close(&session).await;
        }
    }

    /// Writes what is pending, for ever.
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            let _ = tokio::time::timeout(RETRY, self.pending.until_account_added()).await;
            let written = self.database.is_online() && self.report(self.write_pending().await);
            tokio::time::sleep(if written { PAUSE } else { RETRY }).await;
        }
    }

    /// The last write, before the process ends.
    pub(crate) async fn flush(&self) {
        if self.database.is_online() && self.report(self.write_pending().await) {
            self.report(self.write_touches().await);
        }
    }

    /// Tells the store which sessions are in use here, and has it close those that no replica uses.
    pub(crate) async fn expire_idle(&self) {
        if !self.database.is_online() {
            return;
        }
        let (mut result, settings) = (self.write_touches().await, &self.settings.sessions);
        // After an outage, the other replicas need time to say which sessions they kept in use.
        let grace = (settings.touch_interval() + self.settings.poll_interval()) * 3;
        if result.is_ok() && self.database.health().online_since.is_some_and(|it| clock::now().since(it) > grace) {
            let idle = settings.stored_idle_expiry();
            result = self.database.query("expire_sessions", |store| store.expire_idle_sessions(idle)).await.map(drop);
        }
        self.report(result);
    }

    /// Logs the first failure in a row, and returns whether the write succeeded.
    fn report(&self, result: Result<(), Error>) -> bool {
        let was_failing = self.failing.swap(result.is_err(), Ordering::Relaxed);
        if let Some(error) = result.as_ref().err().filter(|_| !was_failing) {
            tracing::warn!(%error, "cannot write sessions to the database yet");
        }
        result.is_ok()
    }

    async fn write_pending(&self) -> Result<(), Error> {
        // Closes go first, since they take access away.
        for session in self.pending.closes().iter().filter(|session| !self.pending.has_open(session.token)) {
            self.write_close(session).await?;
        }
        for session in self.pending.opens() {
            self.write_open(&session).await?;
            if self.pending.contains(session.token) {
                self.write_close(&session.reference()).await?;
            }
        }
        let accounts = self.pending.take_accounts();
        for chunk in accounts.chunks(500) {
            let memberships: Vec<_> = chunk.iter().map(|account| account.latest().for_store()).collect();
            let written = self.database.query("put_memberships", |store| store.put_memberships(&memberships)).await;
            written.inspect_err(|_| accounts.iter().for_each(|account| self.pending.add_account(account)))?;
        }
        Ok(())
    }

    async fn write_close(&self, SessionRef { key_name, id, token }: &SessionRef) -> Result<(), Error> {
        let closed = self.database.query("close_session", |store| store.close_session(key_name, id, None)).await?;
        // If the id was used twice, the store has closed the other session, which a read may be bringing into memory.
        closed.iter().filter(|other| other.token != *token).for_each(|other| self.table.mark_closed(other));
        self.pending.close_written(*token);
        Ok(())
    }

    async fn write_open(&self, session: &Session) -> Result<(), Error> {
        let Session { gateway, id, token, .. } = session;
        let revoked = !self.keys.all().iter().any(|key| key.name == *gateway);
        let (opening, idle) = (session.for_store(), self.settings.sessions.idle_expiry);
        if revoked || clock::now().since(session.last_used()) > idle {
            self.table.mark_closed(&session.reference());
        } else {
            match self.database.query("open_session", |store| store.open_session(&opening, idle)).await {
                Err(Error::Conflict(_) | Error::Invalid(_)) => {
                    tracing::error!(?gateway, session = ?id, "a session id was used twice during an outage: closing both");
                    self.table.mark_closed(&session.reference());
                    self.write_close(&session.reference()).await?;
                }
                written => written?,
            }
        }
        self.pending.open_written(*token);
        Ok(())
    }

    async fn write_touches(&self) -> Result<(), Error> {
        let mut sessions = self.table.in_memory();
        sessions.retain(|session| session.used.swap(false, Ordering::Relaxed));
        let tokens: Vec<Token> = sessions.iter().map(|session| session.token).collect();
        let written = self.database.query("touch_sessions", |store| store.touch_sessions(&tokens)).await;
        written.inspect_err(|_| sessions.iter().for_each(|session| session.used.store(true, Ordering::Relaxed)))
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::Fixture;

    #[tokio::test]
    async fn opens_and_closes_of_an_outage_reach_the_store_afterwards() {
        let fixture = Fixture::new(|_| {}).await;
        let (writer, idle) = (&fixture.sessions.writer, fixture.resources.settings.sessions.idle_expiry);
        let stored = async |id| fixture.store().get_session(&fixture.key.name, id, idle).await.unwrap().is_some();
        let before = fixture.open("before").await;
        fixture.set_online(false);
        let (_kept, brief) = (fixture.open("kept").await, fixture.open("brief").await);
        tokio::join!(writer.close(&before), writer.close(&brief));
        assert_eq!([stored("before").await, stored("kept").await], [true, false]);
        fixture.set_online(true);
        writer.flush().await;
        assert_eq!([stored("before").await, stored("kept").await, stored("brief").await], [false, true, false]);
        assert!(writer.pending.opens().is_empty() && writer.pending.closes().is_empty());
    }
}
