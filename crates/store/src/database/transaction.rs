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
use tokio::sync::OwnedSemaphorePermit;

use super::{
    Pool, Row, Value, placeholders,
    pool::{Connection, within},
    value::bind,
};
use crate::{Error, SCHEMA_VERSION, error::Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// Reads one snapshot.
    Read,
    Write,
    /// Like `Read` and `Write`, with the deadline for bulk work.
    BulkRead,
    BulkWrite,
}

/// Dropping it unfinished closes its connection, which rolls it back.
pub(crate) struct Transaction {
    pub(super) connection: Connection,
    pub(super) deadline: Duration,
    /// The database's clock when it began, to the millisecond.
    pub(crate) now: Timestamp,
    /// How long it took to begin.
    pub(crate) waited: Duration,
    changed: bool,
    pool: Arc<Pool>,
    _slot: OwnedSemaphorePermit,
}

impl Transaction {
    pub(crate) async fn begin(pool: Arc<Pool>, access: Access) -> Result<Self> {
        let called = Instant::now();
        let bulk = matches!(access, Access::BulkRead | Access::BulkWrite);
        let deadline = if bulk { pool.options.bulk_deadline } else { pool.options.deadline };
        let starting = async {
            let slot = pool.slots.clone().acquire_owned().await.map_err(|_| sqlx::Error::PoolClosed)?;
            if let Some(mut connection) = pool.take_idle() {
                // Nothing has been done yet, so a connection that died while idle can safely be replaced.
                match start(&pool, &mut connection, access, deadline).await {
                    Ok(now) => return Ok((slot, connection, now)),
                    Err(_) => pool.drop_idle(),
                }
            }
            let mut connection = pool.connect().await?;
            let now = start(&pool, &mut connection, access, deadline).await?;
            Ok((slot, connection, now))
        };
        // On SQLite, beginning includes waiting for the previous writer.
        let begin_timeout =
            if matches!(pool.target, super::Target::Sqlite(_)) { deadline } else { pool.options.deadline };
        let (slot, connection, now) = within(begin_timeout, starting).await.inspect_err(|_| pool.drop_idle())?;
        let now = Timestamp::from_millisecond(now).map_err(Error::failed)?;
        Ok(Self { connection, deadline, now, waited: called.elapsed(), changed: false, pool, _slot: slot })
    }

    pub(crate) fn is_postgres(&self) -> bool {
        matches!(self.connection, Connection::Postgres(_))
    }

    /// Runs statements that take no values.
    pub(crate) async fn script(&mut self, sql: &'static str) -> Result<()> {
        match &mut self.connection {
            Connection::Postgres(connection) => within(self.deadline, connection.execute(sql)).await.map(drop),
            Connection::Sqlite(connection) => within(self.deadline, connection.execute(sql)).await.map(drop),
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
                collect_rows(self.deadline, connection.fetch(query), Row::postgres).await?
            }
            Connection::Sqlite(connection) => {
                let query = bind!(sqlx::query(sql), values);
                match collect_rows(self.deadline, connection.fetch(query), Row::sqlite).await {
                    Err(Error::Failed(_)) if within(self.deadline, is_behind(connection)).await == Ok(true) => {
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

    /// Takes the lock for changing keys, sessions or memberships. Always taking it first prevents deadlocks.
    pub(crate) async fn lock_change_counter(&mut self) -> Result<()> {
        // SQLite allows only one writer anyway.
        if self.is_postgres() { self.script("SELECT FROM change_counter FOR UPDATE").await } else { Ok(()) }
    }

    /// Locks the change counter and takes the next number in the change feed. Replicas are notified on commit.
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
        self.pool.give_back(self.connection);
        Ok(())
    }
}

/// Reads all rows. The deadline restarts for each, or a poll with a large backlog would time out on every try.
async fn collect_rows<R>(
    deadline: Duration,
    mut rows: BoxStream<'_, sqlx::Result<R>>,
    wrap: fn(R) -> Row,
) -> Result<Vec<Row>> {
    let mut gathered = Vec::new();
    while let Some(row) = within(deadline, rows.try_next()).await? {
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

fn milliseconds(duration: Duration) -> u128 {
    duration.as_millis().clamp(1, i32::MAX as u128)
}

/// Begins a transaction, and reads the clock after the snapshot is taken, so no visible row is newer than that time.
async fn start(pool: &Pool, connection: &mut Connection, access: Access, deadline: Duration) -> sqlx::Result<i64> {
    let reading = matches!(access, Access::Read | Access::BulkRead);
    match connection {
        Connection::Postgres(connection) => {
            let mode = if reading { "REPEATABLE READ READ ONLY" } else { "READ COMMITTED" };
            // Set the timeouts on the server too, so that a disconnected replica does not keep its locks. A reader has
            // no locks, so it gets the longer limit.
            let limit = milliseconds(if reading { deadline.max(pool.options.bulk_deadline) } else { deadline });
            let sql = format!(
                "BEGIN ISOLATION LEVEL {mode}; SET LOCAL search_path = public; SET LOCAL statement_timeout = {limit}; \
                 SET LOCAL idle_in_transaction_session_timeout = {limit}; \
                 SELECT floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint"
            );
            let rows = connection.fetch_all(AssertSqlSafe(sql)).await?;
            sqlx::Row::try_get(rows.first().ok_or(sqlx::Error::RowNotFound)?, 0)
        }
        Connection::Sqlite(connection) => {
            let sql = if reading { "BEGIN; SELECT 1 FROM sqlite_schema LIMIT 1" } else { "BEGIN IMMEDIATE" };
            // Limit the wait for a lock, so that SQLite's thread stops when the caller's deadline has passed.
            connection
                .execute(AssertSqlSafe(format!("PRAGMA busy_timeout = {}; {sql}", milliseconds(deadline))))
                .await?;
            Ok(Timestamp::now().as_millisecond())
        }
    }
}
