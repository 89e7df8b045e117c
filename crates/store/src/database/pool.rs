//! Connections, and a pool that takes one back only after a finished transaction.
//!
//! The driver's own pool pings a connection that is handed back, with no deadline, so a silent socket keeps its slot.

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

use crate::{Error, Options, error::Result};

/// Firewalls forget idle connections, and each forgotten one would cost a deadline.
const MAX_IDLE: Duration = Duration::from_secs(60);

const SQLITE_BUSY: &str = "5";

pub(crate) enum Target {
    Postgres(Box<PgConnectOptions>),
    Sqlite(PathBuf),
}

impl Target {
    pub(crate) fn parse(url: &str) -> Result<Self> {
        let invalid = |cause: &str| Error::Invalid(format!("the database URL is not valid: {cause}"));
        match url.split_once(':') {
            Some(("postgres" | "postgresql", rest)) => {
                // Otherwise a piece of the password is read as a host or parameter, which messages and logs repeat.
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

    /// What broke one connection has probably broken the others.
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
                // Two that open a new file at once both switch it to WAL, and SQLite refuses one without waiting.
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
    // Closing a second handle on the file would release SQLite's locks, so none may connect while this one is open.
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
