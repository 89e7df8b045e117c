//! Limits how long a step of a transaction is waited for.
//!
//! An ordinary step has a plain deadline. A step of bulk work may rightly be silent for longer: the server is working,
//! or the link is narrow. So after each silent deadline the server is asked, on another connection, how the step is doing.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::FutureExt as _;
use sqlx::{AssertSqlSafe, Executor as _, Row as _, postgres::PgRow};
use tokio::time::{Instant, sleep, timeout};

use super::{
    begin::{Access, Backend, begin},
    pool::{Connection, Pool, no_answer, within},
    slots::Priority,
};
use crate::{Error, error::Result};

pub(super) struct Watchdog {
    pool: Arc<Pool>,
    /// The longest that a step may go without progress.
    deadline: Duration,
    /// Set for bulk work on PostgreSQL.
    backend: Option<Backend>,
    received: AtomicBool,
}

/// What the server says of a transaction.
#[derive(PartialEq)]
struct Activity {
    /// Whether it is doing anything but wait for us.
    is_working: bool,
    /// When its last statement began or ended.
    changed: Option<String>,
    bytes_copied_in: Option<i64>,
}

impl Watchdog {
    pub(super) fn new(pool: Arc<Pool>, access: Access, backend: Option<Backend>) -> Self {
        let (deadline, backend) = (access.deadline(&pool), backend.filter(|_| access.is_bulk()));
        Self { pool, deadline, backend, received: false.into() }
    }

    pub(super) fn is_watching(&self) -> bool {
        self.backend.is_some()
    }

    /// Notes that part of the present step's answer has arrived.
    pub(super) fn note_progress(&self) {
        self.received.store(true, Ordering::Relaxed);
    }

    /// Runs one step of the driver's work.
    pub(super) async fn step<T>(&self, step: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
        let Some(backend) = self.backend else { return within(self.deadline, step).await };
        let mut step = pin!(step);
        // Most steps are rows that have arrived already.
        if let Some(result) = futures_util::future::poll_immediate(&mut step).await {
            return result.map_err(Error::from_driver);
        }
        tokio::select! {
            biased;
            result = step => result.map_err(Error::from_driver),
            error = self.until_stuck(backend).boxed() => {
                tokio::spawn(terminate(Arc::clone(&self.pool), backend));
                Err(error)
            }
        }
    }

    async fn until_stuck(&self, backend: Backend) -> Error {
        let (interval, mut progressed, mut before) = (self.pool.options.deadline, Instant::now(), None);
        while progressed.elapsed() < self.deadline {
            sleep(interval).await;
            if self.received.swap(false, Ordering::Relaxed) {
                (progressed, before) = (Instant::now(), None);
                continue;
            }
            // In a task of its own, so that the end of the step does not cancel it and close the poll's connection.
            let asked = tokio::spawn(activity(Arc::clone(&self.pool), backend)).await;
            match asked.unwrap_or_else(|error| Err(Error::failed(error))) {
                _ if self.received.load(Ordering::Relaxed) => {}
                Ok(None) => return Error::Unavailable("the connection was lost without notice".into()),
                Ok(Some(now)) if !now.is_working && before.as_ref() == Some(&now) => return no_answer(interval * 2),
                Ok(Some(now)) => {
                    if before.is_some_and(|before: Activity| before.bytes_copied_in != now.bytes_copied_in) {
                        progressed = Instant::now();
                    }
                    before = Some(now);
                }
                Err(error @ Error::Unavailable(_)) => return error,
                // No connection is free, or the server is older than PostgreSQL 14. Only the long deadline is left.
                Err(_) => {}
            }
        }
        no_answer(self.deadline)
    }
}

/// `None` if the transaction has ended.
async fn activity(pool: Arc<Pool>, backend: Backend) -> Result<Option<Activity>> {
    // Where `track_activities` is off, the state is `disabled` and the step is taken to be working.
    let select = "SELECT state NOT LIKE 'idle%' AND (state <> 'active' OR wait_event_type IS DISTINCT FROM 'Client'), \
                  state_change::text, (SELECT bytes_processed FROM pg_stat_progress_copy AS copy \
                  WHERE copy.pid = activity.pid AND command = 'COPY FROM')";
    let read = |row: PgRow| {
        Ok(Activity { is_working: row.try_get(0)?, changed: row.try_get(1)?, bytes_copied_in: row.try_get(2)? })
    };
    let row = ask(&pool, Priority::Poll, select, backend, "OR state = 'disabled'").await?;
    row.map(read).transpose().map_err(Error::from_driver)
}

/// Ends a transaction that was given up. The server may not have noticed, and the next try would wait for its locks.
async fn terminate(pool: Arc<Pool>, backend: Backend) {
    let trying = async {
        let select = "SELECT pg_terminate_backend(pid)";
        while let Err(Error::Unavailable(_) | Error::Busy(_)) =
            ask(&pool, Priority::Revocation, select, backend, "").await
        {
            sleep(pool.options.deadline / 3).await;
        }
    };
    let _ = timeout(pool.options.bulk_deadline, trying).await;
}

/// Runs `select` on the transaction's row of `pg_stat_activity`. `or` accepts further rows of the same process.
async fn ask(pool: &Pool, priority: Priority, select: &str, backend: Backend, or: &str) -> Result<Option<PgRow>> {
    let (slot, mut connection, _) = begin(pool, priority, Access::Read, "").await?;
    let Connection::Postgres(postgres) = &mut connection else { return Ok(None) };
    let Backend { pid, began } = backend;
    let sql = format!(
        "{select} FROM pg_stat_activity AS activity \
         WHERE pid = {pid} AND ((extract(epoch FROM xact_start) * 1000000)::bigint = {began} {or}); COMMIT"
    );
    let mut rows = within(pool.options.deadline, postgres.fetch_all(AssertSqlSafe(sql))).await?;
    slot.give_back(connection);
    Ok(rows.pop())
}
