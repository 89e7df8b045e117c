//! Connections, and a pool that reuses one only after its transaction has finished.
//!
//! sqlx's pool is not used: it pings a returned connection with no deadline, so a dead one would keep its slot.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use sqlx::{
    ConnectOptions as _, Connection as _, PgConnection, SqliteConnection,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};
use tokio::sync::watch;

use super::{
    clock::DatabaseClock,
    host::HostFault,
    servers::Servers,
    slots::Slots,
    url::{PostgresUrl, invalid},
};
use crate::{Error, error::Result};

const SQLITE_BUSY: &str = "5";

/// The store's time limits, and how many connections it keeps.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long to wait for a connection, or for one ordinary statement.
    pub deadline: Duration,
    /// How long one step of bulk work may keep the server busy: installing, loading, migrating, pruning,
    /// searching the audit trail.
    pub bulk_deadline: Duration,
    /// The most connections open at once, besides the one that polls and the one that listens.
    pub max_connections: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { deadline: Duration::from_secs(3), bulk_deadline: Duration::from_secs(120), max_connections: 10 }
    }
}

pub(crate) enum Target {
    Postgres(Arc<Servers>),
    Sqlite(PathBuf),
}

impl Target {
    pub(crate) fn parse(url: &str, options: &Options) -> Result<Self> {
        match url.split_once(':') {
            Some(("postgres" | "postgresql", rest)) => {
                Ok(Self::Postgres(Arc::new(Servers::new(PostgresUrl::parse(rest, options.deadline)?))))
            }
            Some(("sqlite", rest)) => match rest.strip_prefix("//").unwrap_or(rest).split('?').next() {
                None | Some("" | ":memory:") => Err(invalid("SQLite needs a file")),
                Some(file) => Ok(Self::Sqlite(file.into())),
            },
            _ => Err(invalid("it must begin with postgres:// or sqlite:")),
        }
    }
}

pub(super) enum Connection {
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

pub(crate) struct Pool {
    pub(crate) target: Target,
    pub(crate) options: Options,
    /// Signalled after each change that this process commits.
    pub(crate) changed: watch::Sender<()>,
    pub(crate) clock: DatabaseClock,
    pub(super) slots: Slots<Connection>,
}

impl Pool {
    pub(crate) fn new(target: Target, options: Options) -> Arc<Self> {
        let slots = Slots::new(options.max_connections);
        Arc::new(Self { target, options, changed: watch::Sender::new(()), clock: DatabaseClock::default(), slots })
    }

    /// Opens a connection. `None` says that the server is full, and that the caller should wait for an open one.
    pub(super) async fn connect(&self, deadline: Duration) -> Result<Option<Connection>> {
        match &self.target {
            Target::Postgres(servers) => match servers.connect().await {
                Ok(connected) => Ok(Some(Connection::Postgres(connected.connection))),
                Err(HostFault::Full(_)) if self.slots.server_is_full() => Ok(None),
                Err(fault) => Err(fault.into()),
            },
            Target::Sqlite(file) => within(deadline, open_sqlite(file)).await.map(Connection::Sqlite).map(Some),
        }
    }

    pub(crate) async fn close(&self) {
        let idle = self.slots.take_all();
        let closing = async {
            for connection in idle {
                match connection {
                    Connection::Postgres(connection) => connection.close().await?,
                    Connection::Sqlite(connection) => connection.close().await?,
                }
            }
            Ok(())
        };
        if let Err(error) = within(self.options.deadline, closing).await {
            tracing::debug!(%error, "a database connection did not close cleanly");
        }
    }
}

async fn open_sqlite(file: &Path) -> sqlx::Result<SqliteConnection> {
    create_private(file)?;
    let options = SqliteConnectOptions::new()
        .filename(file)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .row_buffer_size(1024)
        .disable_statement_logging();
    // If two connections switch a new file to WAL at once, SQLite refuses one without waiting. Retry.
    loop {
        match options.connect().await {
            Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some(SQLITE_BUSY) => {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            connected => return connected,
        }
    }
}

/// The file holds password hashes, and SQLite would create it readable by everyone.
fn create_private(file: &Path) -> std::io::Result<()> {
    // Closing another handle to the file would release SQLite's locks, so no connection may open during this.
    static CREATING: Mutex<()> = Mutex::new(());
    let _alone = CREATING.lock().unwrap_or_else(PoisonError::into_inner);
    let mut options = std::fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.write(true).create_new(true).open(file) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => {
            Err(std::io::Error::new(error.kind(), format!("cannot create {}: {error}", file.display())))
        }
        _ => Ok(()),
    }
}

/// Gives one step of the driver's work a deadline.
pub(crate) async fn within<T>(deadline: Duration, step: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    match tokio::time::timeout(deadline, step).await {
        Ok(result) => result.map_err(Error::from_driver),
        Err(_) => Err(no_answer(deadline)),
    }
}

pub(super) fn no_answer(deadline: Duration) -> Error {
    Error::Unavailable(format!("no answer within {deadline:?}"))
}
