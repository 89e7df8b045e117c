//! Writes to the store what has happened to sessions on this replica: opens, closes, new groups, and which are in use.

use std::{
    sync::{Arc, Mutex, atomic::Ordering},
    time::Duration,
};

use futures_util::future::join_all;
use tagward_core::Moment;
use tagward_store::{Error, SessionRef, Token};

use super::{
    close_files::CloseFiles, commits::SessionCommits, pending::PendingWrites, session::Session, table::SessionTable,
};
use crate::{
    clock,
    concurrency::{Workers, lock},
    database::Database,
    error::{self, ReplicaError},
    keys::KeyRing,
    resources::Resources,
    settings::Settings,
};

const RETRY: Duration = Duration::from_millis(250);
/// The pause between writes, in which the refreshes of a busy moment gather into one.
const PAUSE: Duration = Duration::from_millis(10);
/// A backlog is written in parts of this many, so that new opens and closes do not wait behind all of it.
const AT_ONCE: usize = 200;
/// For how many times `database.timeout` writes may fail before that counts as an outage.
const PATIENCE: u32 = 10;

pub(crate) struct SessionWriter {
    /// Since when every write in the background has failed.
    failing_since: Mutex<Option<Moment>>,
    files: CloseFiles,
    file_writers: Workers,
    commits: Arc<SessionCommits>,
    table: Arc<SessionTable>,
    pending: Arc<PendingWrites>,
    database: Arc<Database>,
    keys: Arc<KeyRing>,
    settings: Arc<Settings>,
}

impl SessionWriter {
    /// Takes over the closes that an earlier process could not write.
    pub(crate) fn new(
        from: &Resources,
        table: Arc<SessionTable>,
        pending: Arc<PendingWrites>,
        commits: Arc<SessionCommits>,
    ) -> Self {
        let Resources { database, keys, settings, .. } = from.clone();
        let (files, file_writers) = (CloseFiles::new(&from.data_dir), Workers::new(8));
        for session in files.read_all() {
            table.mark_closed(&session);
            pending.add_close(session);
        }
        Self { failing_since: Mutex::default(), files, file_writers, commits, table, pending, database, keys, settings }
    }

    /// Stores a new session, so that every replica can use it. Returns `None` if its id is taken.
    ///
    /// In an outage the session is provisional: it works on this replica, and is stored later. A database that is only
    /// slow or busy gives an error instead, since the gateway's next request may go to another replica.
    pub(super) async fn open(&self, session: Arc<Session>) -> error::Result<Option<Arc<Session>>> {
        if self.table.slot(&session.gateway, &session.id).is_some_and(|slot| self.table.is_pending(slot.token)) {
            return Ok(None);
        }
        // The second try is for a connection that broke, in a database that is well.
        for is_last_try in [false, true] {
            if !self.database.is_online() || self.refuses_writes() {
                break;
            }
            let began = clock::now();
            let error = match self.commits.open(&session).await {
                Ok(opened) => return Ok(opened.then(|| self.table.insert_stored(session)).flatten()),
                Err(Error::DiskFull(_)) => break,
                Err(error) => error,
            };
            if matches!(error, Error::Unavailable(_)) {
                let timeout = self.settings.database.timeout;
                if !self.database.catch_up_within(timeout * 2).await || !self.database.is_online() {
                    break;
                }
                if !is_last_try && clock::now().since(began) < timeout {
                    continue;
                }
            }
            self.pending.add_abandoned(session.reference());
            return Err(match error {
                Error::Unavailable(_) => ReplicaError::Overloaded("the database is too slow to store sessions").into(),
                error => error.into(),
            });
        }
        Ok(self.table.insert_provisional(session))
    }

    /// Whether the database has taken no write for so long that it counts as an outage, although it answers polls. That
    /// is what it does when it has lost its synchronous standby.
    fn refuses_writes(&self) -> bool {
        let patience = self.settings.database.timeout * PATIENCE;
        lock(&self.failing_since).is_some_and(|since| clock::now().since(since) > patience)
            && self.pending.has_abandoned()
    }

    /// Closes a session on this replica at once, and on the others as soon as the store answers. It succeeds once the
    /// close is in the store or in a file.
    pub(crate) async fn close(&self, session: &Session) -> error::Result<()> {
        let session = session.reference();
        self.table.mark_closed(&session);
        // Queued first, so that it is written in the background if this write fails.
        self.pending.add_close(session.clone());
        // A session that the store lacks is opened there before it is closed, which shows if its id was used twice.
        if !self.pending.has_open(session.token) && self.write_close(&session).await.is_ok() {
            return Ok(());
        }
        let (files, token) = (self.files.clone(), session.token);
        let written = self.file_writers.run(move || files.write(&session)).await?;
        if !self.pending.contains(token) {
            // The store has taken it meanwhile.
            self.files.remove(token);
            return Ok(());
        }
        written.map_err(|error| {
            let cause = format!("the session is closed on this replica, but data_dir cannot keep that either: {error}");
            ReplicaError::NeedsDatabase(format!("the database has not stored the close; {cause}")).into()
        })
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
        if result.is_err() {
            self.report(result);
        }
    }

    /// Logs the first failure in a row, and returns whether the write succeeded.
    fn report(&self, result: Result<(), Error>) -> bool {
        let mut since = lock(&self.failing_since);
        let was_failing = since.is_some();
        *since = since.or(Some(clock::now())).filter(|_| result.is_err());
        if let Some(error) = result.as_ref().err().filter(|_| !was_failing) {
            tracing::warn!(%error, "cannot write sessions to the database yet");
        }
        result.is_ok()
    }

    async fn write_pending(&self) -> Result<(), Error> {
        // Closes go first, since they take access away.
        let mut closes = self.pending.closes();
        closes.retain(|session| !self.pending.has_open(session.token));
        for closes in closes.chunks(AT_ONCE) {
            join_all(closes.iter().map(|it| self.write_pending_close(it))).await.into_iter().try_for_each(|it| it)?;
        }
        while self.pending.has_abandoned() {
            self.commits.flush_abandoned().await?;
        }
        for opens in self.pending.opens().chunks(AT_ONCE) {
            join_all(opens.iter().map(|session| self.write_open(session))).await.into_iter().try_for_each(|it| it)?;
        }
        let accounts = self.pending.take_accounts();
        for (done, chunk) in accounts.chunks(AT_ONCE).enumerate() {
            let memberships: Vec<_> = chunk.iter().map(|account| account.latest().for_store()).collect();
            let written = self.database.query("put_memberships", |store| store.put_memberships(&memberships)).await;
            written
                .inspect_err(|_| accounts.iter().skip(done * AT_ONCE).for_each(|it| self.pending.add_account(it)))?;
        }
        Ok(())
    }

    async fn write_close(&self, session: &SessionRef) -> Result<(), Error> {
        self.commits.close(session).await.map(|_| self.pending.close_written(session.token))
    }

    async fn write_pending_close(&self, session: &SessionRef) -> Result<(), Error> {
        self.write_close(session).await.map(|()| self.files.remove(session.token))
    }

    async fn write_open(&self, session: &Arc<Session>) -> Result<(), Error> {
        let Session { gateway, id, token, .. } = &**session;
        let revoked = !self.keys.all().iter().any(|key| key.name == *gateway);
        if revoked || session.is_idle(clock::now(), self.settings.sessions.idle_expiry) {
            // An earlier write whose answer was lost may have stored it.
            self.table.mark_closed(&session.reference());
            self.pending.add_close(session.reference());
        } else if !self.commits.open(session).await? {
            tracing::error!(?gateway, session = ?id, "a session id was used twice during an outage: closing both");
            self.table.mark_closed(&session.reference());
            let other = self.database.query("close_session", |store| store.close_session(gateway, id, None)).await?;
            // A read may be bringing the other session into memory.
            other.iter().for_each(|other| self.table.mark_closed(other));
        }
        self.pending.open_written(*token);
        if self.pending.contains(*token) { self.write_pending_close(&session.reference()).await } else { Ok(()) }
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
        tokio::try_join!(writer.close(&before), writer.close(&brief)).unwrap();
        assert_eq!([stored("before").await, stored("kept").await], [true, false]);
        fixture.set_online(true);
        writer.flush().await;
        assert_eq!([stored("before").await, stored("kept").await, stored("brief").await], [false, true, false]);
        assert!(writer.pending.opens().is_empty() && writer.pending.closes().is_empty());
        assert_eq!(writer.files.read_all(), []);
    }
}
