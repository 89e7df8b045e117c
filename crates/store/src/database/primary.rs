//! Tells the primary from other servers, whose answers may be out of date and must never confirm a policy or a key.

use std::{
    collections::HashMap,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
};

use serde::{Deserialize, Serialize};
use sqlx::{AssertSqlSafe, Executor as _, PgConnection, Row as _, postgres::PgRow};

use crate::Error;

const ROLE: &str =
    "pg_is_in_recovery() AS standby, current_setting('default_transaction_read_only') = 'on' AS read_only";
/// The name of a WAL file begins with its timeline, in hexadecimal.
const TIMELINE: &str = "(SELECT system_identifier FROM pg_control_system()) AS system, CASE WHEN NOT pg_is_in_recovery() \
                        THEN ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::bigint END AS timeline";
const NO_TIMELINE: &str = "NULL::bigint AS system, NULL::bigint AS timeline";

/// A branch of a PostgreSQL server's history. Each promotion begins a new one, with a higher number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeline {
    /// The system identifier, which a primary shares with its standbys.
    system: i64,
    number: i64,
}

impl Timeline {
    /// Whether a promotion lies between `earlier` and this.
    pub fn follows(self, earlier: Self) -> bool {
        self.system == earlier.system && self.number > earlier.number
    }
}

/// Why a server that answers is not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NotPrimary {
    /// It is in recovery.
    #[error("the server is a standby, and only the primary can confirm policies and keys")]
    Standby,
    /// It refuses writes, so any revocation has gone elsewhere.
    #[error("the server is read-only (default_transaction_read_only), so it is not taken for the primary")]
    ReadOnly,
    /// It accepts writes, but one of its standbys has been promoted.
    #[error(
        "the server is a former primary: it is on timeline {timeline}, and a promotion has begun timeline {latest}"
    )]
    Superseded {
        /// The server's timeline.
        timeline: i64,
        /// The highest that has been seen.
        latest: i64,
    },
}

impl From<NotPrimary> for Error {
    fn from(cause: NotPrimary) -> Self {
        Self::Unavailable(cause.to_string())
    }
}

/// What a server says that it is.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Role {
    standby: bool,
    read_only: bool,
    pub(super) timeline: Option<Timeline>,
}

impl Role {
    /// Reads the columns of [`PrimaryCheck::columns`].
    pub(crate) fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let system: Option<i64> = row.try_get("system")?;
        let timeline = system.zip(row.try_get("timeline")?).map(|(system, number)| Timeline { system, number });
        Ok(Self { standby: row.try_get("standby")?, read_only: row.try_get("read_only")?, timeline })
    }
}

/// Remembers the highest timeline of each system that it has seen.
#[derive(Default)]
pub(crate) struct PrimaryCheck {
    latest: Mutex<HashMap<i64, i64>>,
    /// Whether the server refuses the functions that give the timeline, as a hardened or hosted one may.
    hides_timeline: AtomicBool,
}

impl PrimaryCheck {
    /// The columns to add to a query, so that its answer says what the server is.
    pub(crate) fn columns(&self) -> String {
        format!("{ROLE}, {}", if self.hides_timeline.load(Ordering::Relaxed) { NO_TIMELINE } else { TIMELINE })
    }

    /// Asks a new connection what its server is.
    pub(super) async fn ask(&self, connection: &mut PgConnection) -> sqlx::Result<Role> {
        let query = |timeline| AssertSqlSafe(format!("SELECT {ROLE}, {timeline}"));
        // The classes: not supported, no privilege or no such function, and a setting that the function needs.
        let is_refusal = |code: &str| ["0A", "42", "55"].iter().any(|class| code.starts_with(class));
        let (rows, hidden) = match connection.fetch_all(query(TIMELINE)).await {
            Err(sqlx::Error::Database(error)) if error.code().is_some_and(|code| is_refusal(&code)) => {
                (connection.fetch_all(query(NO_TIMELINE)).await?, true)
            }
            rows => (rows?, false),
        };
        let role = Role::from_row(rows.first().ok_or(sqlx::Error::RowNotFound)?)?;
        if !role.standby {
            self.hides_timeline.store(hidden, Ordering::Relaxed);
        }
        Ok(role)
    }

    /// Notes a timeline, and returns the highest number that its system has had.
    pub(crate) fn remember(&self, Timeline { system, number }: Timeline) -> i64 {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        *latest.entry(system).and_modify(|latest| *latest = number.max(*latest)).or_insert(number)
    }

    /// Fails unless this is the primary, as far as can be told.
    pub(crate) fn check(&self, role: Role) -> Result<(), NotPrimary> {
        match role.timeline.map(|timeline| (timeline.number, self.remember(timeline))) {
            _ if role.standby => Err(NotPrimary::Standby),
            Some((timeline, latest)) if timeline < latest => Err(NotPrimary::Superseded { timeline, latest }),
            _ if role.read_only => Err(NotPrimary::ReadOnly),
            _ => Ok(()),
        }
    }
}
