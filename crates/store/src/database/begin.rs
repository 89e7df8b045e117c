//! Gets a connection and begins a transaction on it. The same round trip shows whether the server is the primary.

use std::time::Duration;

use futures_util::TryStreamExt as _;
use jiff::Timestamp;
use sqlx::{AssertSqlSafe, Executor as _, Row as _, postgres::PgRow};
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    pool::{Connection, Pool, Target, no_answer, within},
    primary::{Role, Timeline},
    servers::Servers,
    slots::{Priority, Slot},
    value::Row,
};
use crate::{Error, error::Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// Reads one snapshot.
    Read,
    Write,
    /// Like `Read` and `Write`, for work that may take long. A step goes on while it makes progress.
    BulkRead,
    BulkWrite,
}

impl Access {
    pub(super) fn is_bulk(self) -> bool {
        matches!(self, Self::BulkRead | Self::BulkWrite)
    }

    fn is_read(self) -> bool {
        matches!(self, Self::Read | Self::BulkRead)
    }

    pub(super) fn deadline(self, pool: &Pool) -> Duration {
        if self.is_bulk() { pool.options.bulk_deadline } else { pool.options.deadline }
    }
}

/// Names a transaction in `pg_stat_activity`.
#[derive(Clone, Copy)]
pub(super) struct Backend {
    pub(super) pid: i32,
    /// When the transaction began, in microseconds since 1970.
    pub(super) began: i64,
}

/// What the database said as a transaction began.
pub(super) struct Start {
    /// Its clock, to the millisecond.
    pub(super) now: Timestamp,
    pub(super) backend: Option<Backend>,
    pub(super) timeline: Option<Timeline>,
    /// The result of the statements that were sent along.
    pub(super) rest: Result<Vec<Row>>,
}

/// Waits for a connection, and begins a transaction. A wait in vain is [`Error::Busy`].
///
/// On PostgreSQL, the statements in `rest` go in the same message.
pub(super) async fn begin(
    pool: &Pool,
    priority: Priority,
    access: Access,
    rest: &str,
) -> Result<(Slot<Connection>, Connection, Start)> {
    // On SQLite, beginning includes waiting for the previous writer.
    let deadline = if matches!(pool.target, Target::Sqlite(_)) { access.deadline(pool) } else { pool.options.deadline };
    let (ticket, until) = (pool.slots.ticket(priority), Instant::now() + deadline);
    let mut busy = "all are in use (database.pool_size)";
    loop {
        let (mut slot, idle) = timeout_at(until, pool.slots.take(ticket)).await.map_err(|_| Error::Busy(busy))?;
        let is_new = idle.is_none();
        let mut connection = match idle {
            Some(connection) => connection,
            None => match pool.connect(deadline).await? {
                Some(connection) => connection,
                None => {
                    busy = "all are in use, and the server allows no more (max_connections)";
                    continue;
                }
            },
        };
        slot.set_connected();
        match start(pool, &mut connection, access, rest, deadline).await {
            Ok(start) => return Ok((slot, connection, start)),
            // Nothing has been done yet that cannot be done again, so a connection that died while idle is replaced.
            Err(Failure::Error(_)) if !is_new && Instant::now() < until => {}
            Err(Failure::Error(error)) => return Err(error),
            Err(Failure::Silent) => {
                // What has silenced this one has probably silenced the others, and each would waste a deadline.
                drop(pool.slots.take_idle());
                return Err(no_answer(deadline));
            }
        }
    }
}

pub(super) fn milliseconds(duration: Duration) -> u128 {
    duration.as_millis().clamp(1, i32::MAX as u128)
}

enum Failure {
    Silent,
    Error(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

async fn answer<T>(deadline: Duration, step: impl Future<Output = sqlx::Result<T>>) -> Result<T, Failure> {
    Ok(timeout(deadline, step).await.map_err(|_| Failure::Silent)?.map_err(Error::from_driver)?)
}

async fn start(
    pool: &Pool,
    connection: &mut Connection,
    access: Access,
    rest: &str,
    deadline: Duration,
) -> Result<Start, Failure> {
    match (connection, &pool.target) {
        (Connection::Postgres(connection), Target::Postgres(servers)) => {
            let asked = Instant::now();
            let mut rows = connection.fetch(AssertSqlSafe(format!("{}; {rest}", prelude(pool, servers, access))));
            // If `rest` waits for a lock, the server's time-out must come first, or the wait would pass for silence.
            let first =
                answer(if rest.is_empty() { deadline } else { deadline + deadline / 4 }, rows.try_next()).await?;
            let row = first.ok_or_else(|| Error::failed("no row at the start of a transaction"))?;
            let mut start = read_prelude(servers, &row)?;
            pool.clock.record(start.now, asked.into_std(), Instant::now().into_std());
            let read_rest = async {
                let mut all = Vec::new();
                while let Some(row) = within(deadline, rows.try_next()).await? {
                    all.push(Row::postgres(row));
                }
                Ok(all)
            };
            start.rest = read_rest.await;
            if rest.is_empty()
                && let Err(error) = start.rest
            {
                Err(error.into())
            } else {
                Ok(start)
            }
        }
        (Connection::Sqlite(connection), _) => {
            let sql = if access.is_read() { "BEGIN; SELECT 1 FROM sqlite_schema LIMIT 1" } else { "BEGIN IMMEDIATE" };
            // Limit the wait for a lock, so that SQLite's thread stops when the caller's deadline has passed.
            let sql = format!("PRAGMA busy_timeout = {}; {sql}", milliseconds(access.deadline(pool)));
            answer(deadline, connection.execute(AssertSqlSafe(sql))).await?;
            let now = Timestamp::from_millisecond(Timestamp::now().as_millisecond()).map_err(Error::failed)?;
            Ok(Start { now, backend: None, timeline: None, rest: Ok(Vec::new()) })
        }
        (Connection::Postgres(_), Target::Sqlite(_)) => Err(Error::failed("a connection of another database").into()),
    }
}

/// The statements that begin a transaction on PostgreSQL, and give one row. The clock is read after the snapshot is
/// taken, so no visible row is newer than that time.
fn prelude(pool: &Pool, servers: &Servers, access: Access) -> String {
    let mode = if access.is_read() { "REPEATABLE READ READ ONLY" } else { "READ COMMITTED" };
    // Set the timeouts on the server too, so that a disconnected replica does not keep its locks. A reader has no
    // locks, so it gets the longer limit.
    let deadline = access.deadline(pool);
    let limit = milliseconds(if access.is_read() { deadline.max(pool.options.bulk_deadline) } else { deadline });
    format!(
        "BEGIN ISOLATION LEVEL {mode}; SET LOCAL search_path = public; SET LOCAL statement_timeout = {limit}; \
         SET LOCAL idle_in_transaction_session_timeout = {limit}; \
         SELECT floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint, pg_backend_pid(), \
         (extract(epoch FROM now()) * 1000000)::bigint, {}",
        servers.primary.columns()
    )
}

/// Reads the row of [`prelude`]. It fails unless the server is the primary: behind a pooler, the same connection can
/// lead to another server in each transaction.
fn read_prelude(servers: &Servers, row: &PgRow) -> Result<Start> {
    let columns =
        || Ok((row.try_get(0)?, Backend { pid: row.try_get(1)?, began: row.try_get(2)? }, Role::from_row(row)?));
    let (now, backend, role) = columns().map_err(Error::from_driver)?;
    servers.primary.check(role)?;
    let now = Timestamp::from_millisecond(now).map_err(Error::failed)?;
    Ok(Start { now, backend: Some(backend), timeline: role.timeline, rest: Ok(Vec::new()) })
}
