//! The handle on a database, and how it is opened.

use std::{fmt, path::Path, sync::Arc};

use futures_util::{FutureExt as _, future::BoxFuture};
use jiff::Timestamp;
use secrecy::{ExposeSecret as _, SecretString};

use crate::{
    database::{
        Access, Answer, DatabaseClock, HostReport, Options, Pool, Priority, Row, Script, Servers, Target, Timeline,
        Transaction, Value,
    },
    error::Result,
};

/// A PostgreSQL or SQLite database. Clones share their connections.
#[derive(Clone)]
pub struct Store {
    pub(crate) pool: Arc<Pool>,
}

impl Store {
    /// Opens a `postgres://` or `sqlite:` URL. It connects only when first used.
    pub fn open(url: &SecretString, options: Options) -> Result<Self> {
        Ok(Self { pool: Pool::new(Target::parse(url.expose_secret(), &options)?, options) })
    }

    /// Opens a SQLite file, which is created when first used.
    pub fn open_sqlite(file: &Path, options: Options) -> Self {
        Self { pool: Pool::new(Target::Sqlite(file.to_owned()), options) }
    }

    /// Whether this is SQLite.
    pub fn is_embedded(&self) -> bool {
        matches!(self.pool.target, Target::Sqlite(_))
    }

    pub(crate) fn servers(&self) -> Option<&Arc<Servers>> {
        if let Target::Postgres(servers) = &self.pool.target { Some(servers) } else { None }
    }

    /// What the URL asks for and does not get.
    pub fn url_warnings(&self) -> &[String] {
        self.servers().map_or(&[], |servers| &servers.warnings)
    }

    /// Asks each host of the URL what it is, on a new connection. SQLite has no hosts.
    pub async fn survey_hosts(&self) -> Vec<HostReport> {
        if let Some(servers) = self.servers() { servers.survey().await } else { Vec::new() }
    }

    /// Tells it of a timeline that an earlier process saw, so that it refuses a server which is still on a lower one.
    pub fn remember_timeline(&self, timeline: Timeline) {
        if let Some(servers) = self.servers() {
            servers.primary.remember(timeline);
        }
    }

    /// The database's clock, as this process has last read it.
    pub fn clock(&self) -> &DatabaseClock {
        &self.pool.clock
    }

    /// Closes the idle connections cleanly. Call it before the process ends.
    pub async fn close(&self) {
        self.pool.close().await;
    }

    /// Begins a transaction. The future is boxed, because it is large and would otherwise enlarge every caller's.
    pub(crate) fn begin(&self, access: Access) -> BoxFuture<'static, Result<Transaction>> {
        self.begin_as(if access == Access::BulkRead { Priority::Report } else { Priority::Ordinary }, access)
    }

    /// Like [`Self::begin`], for work that a crowd must not delay.
    pub(crate) fn begin_as(&self, priority: Priority, access: Access) -> BoxFuture<'static, Result<Transaction>> {
        Transaction::begin(self.pool.clone(), priority, access).boxed()
    }

    pub(crate) fn run(&self, script: Script) -> BoxFuture<'_, Result<Answer>> {
        script.run(&self.pool).boxed()
    }

    /// The database's time or a little earlier, for the values of a script. It seldom needs a round trip.
    pub(crate) async fn now(&self) -> Result<Timestamp> {
        if self.is_embedded() {
            return Ok(Timestamp::now());
        }
        if let Some(now) = self.pool.clock.recent() {
            return Ok(now);
        }
        self.run(Script::new(Access::Read)).await.map(|_| self.pool.clock.now())
    }

    /// Runs one query in a transaction of its own.
    pub(crate) async fn read<T>(&self, sql: &str, values: &[Value], decode: fn(Row) -> Result<T>) -> Result<Vec<T>> {
        let mut script = Script::new(Access::Read);
        script.add(sql, values);
        self.run(script).await?.rows.into_iter().map(decode).collect()
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("embedded", &self.is_embedded()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    #[tokio::test]
    async fn a_failure_on_sqlite_blames_the_schema_only_if_that_is_missing_or_old() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open_sqlite(&folder.path().join("store"), Options::default());
        let bad_query = async || store.read("SELECT nothing FROM users", &[], |_| Ok(())).await;
        assert_eq!(store.list_keys().await, Err(Error::SchemaBehind));
        store.migrate().await.unwrap();
        assert!(matches!(bad_query().await, Err(Error::Failed(_))));

        let mut transaction = store.begin(Access::Write).await.unwrap();
        transaction.script("UPDATE schema_version SET version = version - 1").await.unwrap();
        transaction.commit().await.unwrap();
        assert_eq!(bad_query().await, Err(Error::SchemaBehind));
    }
}
