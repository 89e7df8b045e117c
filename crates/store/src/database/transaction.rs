//! A transaction on either database, with a deadline on every step.
//!
//! Even a single read uses a transaction, which makes PgBouncer keep its round trips on one server connection.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{TryStreamExt as _, stream::BoxStream};
use jiff::Timestamp;
use sqlx::{AssertSqlSafe, Executor as _, SqliteConnection};

use super::{
    begin::{Access, Start, begin, milliseconds},
    pool::{Connection, Pool},
    primary::Timeline,
    slots::{Priority, Slot},
    value::{Row, Value, bind, placeholders},
    watchdog::Watchdog,
};
use crate::{Error, SCHEMA_VERSION, error::Result};

/// Dropping it unfinished closes its connection, which rolls it back.
pub(crate) struct Transaction {
    pub(super) connection: Connection,
    pub(super) watchdog: Watchdog,
    /// The database's clock when it began, to the millisecond.
    pub(crate) now: Timestamp,
    /// How long it took to begin.
    pub(crate) waited: Duration,
    /// The timeline of its server, if that is PostgreSQL and gives it.
    pub(crate) timeline: Option<Timeline>,
    /// Whether the server has been given the settings for COPY.
    pub(super) is_ready_to_copy: bool,
    changed: bool,
    pub(super) pool: Arc<Pool>,
    slot: Slot<Connection>,
}

impl Transaction {
    pub(crate) async fn begin(pool: Arc<Pool>, priority: Priority, access: Access) -> Result<Self> {
        let called = Instant::now();
        let (slot, connection, Start { now, backend, timeline, .. }) = begin(&pool, priority, access, "").await?;
        let (watchdog, waited) = (Watchdog::new(Arc::clone(&pool), access, backend), called.elapsed());
        Ok(Self { connection, watchdog, now, waited, timeline, is_ready_to_copy: false, changed: false, pool, slot })
    }

    pub(crate) fn is_postgres(&self) -> bool {
        matches!(self.connection, Connection::Postgres(_))
    }

    /// Runs statements that take no values.
    pub(crate) async fn script(&mut self, sql: &'static str) -> Result<()> {
        match &mut self.connection {
            Connection::Postgres(connection) => self.watchdog.step(connection.execute(sql)).await.map(drop),
            Connection::Sqlite(connection) => self.watchdog.step(connection.execute(sql)).await.map(drop),
        }
    }

    /// Runs one statement. `sql` must be this crate's own text: all outside input goes in `values`.
    pub(crate) async fn fetch(&mut self, sql: &str, values: &[Value]) -> Result<Vec<Row>> {
        values.iter().try_for_each(Value::check)?;
        let sql = AssertSqlSafe(sql.to_owned());
        Ok(match &mut self.connection {
            Connection::Postgres(connection) => {
                // A named statement would stay on a server connection that PgBouncer gives to someone else.
                let query = bind!(sqlx::query(sql).persistent(false), values);
                collect_rows(&self.watchdog, connection.fetch(query), Row::postgres).await?
            }
            Connection::Sqlite(connection) => {
                let query = bind!(sqlx::query(sql), values);
                match collect_rows(&self.watchdog, connection.fetch(query), Row::sqlite).await {
                    Err(Error::Failed(_)) if self.watchdog.step(is_behind(connection)).await == Ok(true) => {
                        return Err(Error::SchemaBehind);
                    }
                    rows => rows?,
                }
            }
        })
    }

    pub(crate) async fn fetch_optional(&mut self, sql: &str, values: &[Value]) -> Result<Option<Row>> {
        Ok(self.fetch(sql, values).await?.into_iter().next())
    }

    pub(crate) async fn fetch_one(&mut self, sql: &str, values: &[Value]) -> Result<Row> {
        self.fetch_optional(sql, values).await?.ok_or_else(|| Error::Failed(format!("no row for {sql}")))
    }

    pub(crate) async fn execute(&mut self, sql: &str, values: &[Value]) -> Result<()> {
        self.fetch(sql, values).await.map(drop)
    }

    /// Calls a function of the schema, which on SQLite is a view with a trigger.
    pub(crate) async fn call(&mut self, function: &str, values: &[Value]) -> Result<()> {
        let arguments = placeholders(1, values.len());
        let sql = match self.is_postgres() {
            true => format!("SELECT 1 FROM {function}({arguments})"),
            false if values.is_empty() => format!("INSERT INTO {function} VALUES (NULL)"),
            false => format!("INSERT INTO {function} VALUES ({arguments})"),
        };
        self.changed |= matches!(function, "count_change" | "publish_generation");
        self.execute(&sql, values).await
    }

    /// Call this before bulk work takes a shared lock, so that the lock is soon released if this replica is cut off.
    pub(crate) async fn shorten_idle_timeout(&mut self) -> Result<()> {
        if !self.is_postgres() {
            return Ok(());
        }
        let limit = milliseconds(self.pool.options.deadline).to_string();
        self.execute("SELECT set_config('idle_in_transaction_session_timeout', $1, true)", &[limit.into()]).await
    }

    /// Locks the change counter and takes the next number in the change feed. Replicas are notified on commit.
    /// Every writer of keys, sessions or memberships takes that lock first, which prevents deadlocks.
    pub(crate) async fn count_change(&mut self) -> Result<i64> {
        self.call("count_change", &[]).await?;
        self.fetch_one("SELECT value FROM change_counter", &[]).await?.take()
    }

    pub(crate) async fn commit(self) -> Result<()> {
        self.finish("COMMIT").await
    }

    /// Rolls back, and returns `outcome`.
    pub(crate) async fn roll_back<T>(mut self, outcome: Result<T>) -> Result<T> {
        self.changed = false;
        // If this fails the connection closes, which rolls back too.
        let _ = self.finish("ROLLBACK").await;
        outcome
    }

    async fn finish(mut self, sql: &'static str) -> Result<()> {
        self.script(sql).await?;
        if self.changed {
            self.pool.changed.send_replace(());
        }
        self.slot.give_back(self.connection);
        Ok(())
    }
}

/// Reads all rows. The deadline restarts for each, or a poll with a large backlog would time out on every try.
async fn collect_rows<R>(
    watchdog: &Watchdog,
    mut rows: BoxStream<'_, sqlx::Result<R>>,
    wrap: fn(R) -> Row,
) -> Result<Vec<Row>> {
    let mut gathered = Vec::new();
    while let Some(row) = watchdog.step(rows.try_next()).await? {
        gathered.push(wrap(row));
    }
    Ok(gathered)
}

/// Whether the schema is missing or old. SQLite has no error code for a missing table, so we ask after a failure.
async fn is_behind(connection: &mut SqliteConnection) -> sqlx::Result<bool> {
    if connection.fetch_optional("SELECT 1 FROM sqlite_schema WHERE name = 'schema_version'").await?.is_none() {
        return Ok(true);
    }
    let version: i64 = sqlx::query_scalar("SELECT version FROM schema_version").fetch_one(connection).await?;
    Ok(version < SCHEMA_VERSION as i64)
}
