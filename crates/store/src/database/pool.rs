//! Connections, and a pool that reuses one only after its transaction has finished.
//!
//! sqlx's pool is not used: it pings a returned connection with no deadline, so a dead one would keep its slot.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use sqlx::{
    ConnectOptions as _, Connection as _, PgConnection, SqliteConnection,
    postgres::PgConnectOptions,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};
use tokio::sync::{Semaphore, watch};

use crate::{Error, error::Result};

/// Firewalls silently drop idle connections, and using a dropped one would waste a whole deadline.
const MAX_IDLE: Duration = Duration::from_secs(60);

const SQLITE_BUSY: &str = "5";

/// The store's time limits, and how many connections it keeps.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long to wait for a connection, or for one ordinary statement.
    pub deadline: Duration,
    /// How long one step of bulk work may take: installing, loading, migrating, pruning, searching the audit trail.
    pub bulk_deadline: Duration,
    /// The most connections open at once, besides the one that listens.
    pub max_connections: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { deadline: Duration::from_secs(3), bulk_deadline: Duration::from_secs(120), max_connections: 10 }
    }
}

pub(crate) enum Target {
    Postgres(Box<PgConnectOptions>),
    Sqlite(PathBuf),
}

impl Target {
    pub(crate) fn parse(url: &str) -> Result<Self> {
        let invalid = |cause: &str| Error::Invalid(format!("the database URL is not valid: {cause}"));
        match url.split_once(':') {
            Some(("postgres" | "postgresql", rest)) => {
                // Otherwise part of the password would be read as a host or parameter, and appear in messages and logs.
                let after_host = rest.trim_start_matches('/').split_once(['/', '?', '#']);
                if after_host
                    .is_some_and(|(host, rest)| !host.contains('@') && host.contains(':') && rest.contains('@'))
                {
                    return Err(invalid("write /, ?, # and @ in a password as %2F, %3F, %23 and %40"));
                }
                let options: PgConnectOptions =
                    url.parse().map_err(|error: sqlx::Error| invalid(&error.to_string()))?;
                let name = options.get_application_name().unwrap_or("tagward").to_owned();
                // PgBouncer refuses a connection that sets extra_float_digits.
                let options = options.application_name(&name).extra_float_digits(None).disable_statement_logging();
                Ok(Self::Postgres(Box::new(options)))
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
    pub(super) slots: Arc<Semaphore>,
    idle: Mutex<Vec<(Connection, Instant)>>,
}

impl Pool {
    pub(crate) fn new(target: Target, options: Options) -> Arc<Self> {
        let slots = Arc::new(Semaphore::new(options.max_connections.clamp(1, 10_000)));
        Arc::new(Self { target, options, changed: watch::Sender::new(()), slots, idle: Mutex::default() })
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Connection, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle();
        idle.retain(|(_, since)| since.elapsed() < MAX_IDLE);
        idle.pop().map(|(connection, _)| connection)
    }

    pub(super) fn give_back(&self, connection: Connection) {
        self.idle().push((connection, Instant::now()));
    }

    /// Drops all idle connections: whatever broke one has probably broken the others.
    pub(super) fn drop_idle(&self) {
        self.idle().clear();
    }

    pub(super) async fn connect(&self) -> sqlx::Result<Connection> {
        match &self.target {
            Target::Postgres(options) => options.connect().await.map(Connection::Postgres),
            Target::Sqlite(file) => {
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
                        connected => return connected.map(Connection::Sqlite),
                    }
                }
            }
        }
    }

    pub(crate) async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle());
        let closing = async {
            for (connection, _) in idle {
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
        Err(_) => Err(Error::Unavailable(format!("no answer within {deadline:?}"))),
    }
}
