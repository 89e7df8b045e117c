//! The store's error type, and the classification of the drivers' errors.

use sqlx::sqlite::SqliteError;

/// Why a call on the store failed. No message holds the database's URL or password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database cannot be reached, or did not answer in time. A write may still have committed.
    #[error("the database is unavailable: {0}")]
    Unavailable(String),
    /// No connection became free in time. This is overload and not an outage, and nothing was sent to the database.
    #[error("no connection to the database is free: {0}")]
    Busy(&'static str),
    /// The database has no room to write.
    #[error("the database's disk is full: {0}")]
    DiskFull(String),
    /// A name or id is already in use.
    #[error("{0}")]
    Conflict(String),
    /// An install expected another generation to be current. 0 means none.
    #[error("the current generation is {current}, not {expected}")]
    Superseded {
        /// What the install expected.
        expected: u64,
        /// What it found.
        current: u64,
    },
    /// There is no such generation, key or user.
    #[error("{0}")]
    NotFound(String),
    /// The URL, or a value to be stored, cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The schema is missing or older than this binary's.
    #[error("the database's schema is missing or out of date: run `tagward migrate`")]
    SchemaBehind,
    /// A newer binary has changed the schema in a way that this one cannot work with.
    #[error(
        "the database's schema (version {version}) needs a tagward built for version {oldest_binary} or later, \
         and this one is built for version {}: upgrade tagward",
        crate::SCHEMA_VERSION
    )]
    SchemaTooNew {
        /// The database's schema.
        version: u64,
        /// The oldest schema that a binary may be built for.
        oldest_binary: u64,
    },
    /// A generation holds a row that cannot be understood. Trying again will not help.
    #[error("generation {generation} cannot be read: table {table}, row with id {row}: {cause}")]
    Unreadable {
        /// The generation's number.
        generation: u64,
        /// The table that holds the row.
        table: &'static str,
        /// The row's `id`.
        row: i64,
        /// The column, and what is wrong with it.
        cause: String,
    },
    /// Anything else, such as a missing privilege.
    #[error("the database failed: {0}")]
    Failed(String),
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn failed(cause: impl ToString) -> Self {
        Self::Failed(cause.to_string())
    }

    /// This is not a `From` impl, which would make the driver's version part of this crate's interface.
    pub(crate) fn from_driver(error: sqlx::Error) -> Self {
        use sqlx::Error::{ColumnDecode, Database, Decode, Encode};
        let error = match error {
            Database(error) => error,
            ColumnDecode { .. } | Decode(_) | Encode(_) => return Self::failed(error),
            _ => return Self::Unavailable(error.to_string()),
        };
        let (code, message) = (error.code().unwrap_or_default(), error.message().to_owned());
        if error.try_downcast_ref::<SqliteError>().is_some() {
            return match code.parse::<u32>().unwrap_or_default() & 0xff {
                13 => Self::DiskFull(message),
                // Busy, locked, read-only, an I/O error, or the file cannot be opened.
                5 | 6 | 8 | 10 | 14 => Self::Unavailable(message),
                _ => Self::Failed(message),
            };
        }
        match (&*code, code.get(..2).unwrap_or_default()) {
            ("53100", _) => Self::DiskFull(message),
            ("42P01", _) => Self::SchemaBehind,
            // The SQLSTATE classes, in order: connection, read-only standby or idle timeout, authentication, unknown
            // database, deadlock, resources, lock, shutdown or timeout, and I/O.
            (_, "08" | "25" | "28" | "3D" | "40" | "53" | "55" | "57" | "58") => Self::Unavailable(message),
            _ => Self::Failed(message),
        }
    }
}
