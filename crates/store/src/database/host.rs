//! One host of a PostgreSQL URL, and how a connection to it is opened.

use std::{
    net::IpAddr,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use futures_util::{StreamExt as _, stream::FuturesUnordered};
use sqlx::{ConnectOptions as _, Connection as _, PgConnection, postgres::PgConnectOptions};

use super::{
    primary::{NotPrimary, PrimaryCheck, Role},
    tls::{Pems, TlsFiles},
};
use crate::Error;

/// Why a host gave no connection to the primary.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum HostFault {
    /// It did not answer, or refused the connection.
    #[error("{0}")]
    Unreachable(String),
    /// It has room for no more connections.
    #[error("{0}")]
    Full(String),
    /// It answers, and is something else.
    #[error(transparent)]
    NotPrimary(#[from] NotPrimary),
}

impl HostFault {
    fn from_driver(error: sqlx::Error) -> Self {
        match error {
            // PostgreSQL's too_many_connections, and the one code that PgBouncer has, for max_client_conn too.
            sqlx::Error::Database(error) if matches!(error.code().as_deref(), Some("53300" | "08P01")) => {
                Self::Full(error.message().into())
            }
            sqlx::Error::Database(error) => Self::Unreachable(error.message().into()),
            error => Self::Unreachable(error.to_string()),
        }
    }
}

impl From<HostFault> for Error {
    fn from(fault: HostFault) -> Self {
        Self::Unavailable(fault.to_string())
    }
}

/// A connection to a server that was the primary when it answered.
pub(crate) struct Connected {
    pub(super) connection: PgConnection,
    /// What leads to this same server.
    pub(crate) options: PgConnectOptions,
    pub(super) role: Role,
}

impl Connected {
    /// Says goodbye, or the server would log that it has lost a client.
    pub(crate) async fn close(self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.connection.close()).await;
    }
}

pub(super) struct Host {
    plain: PgConnectOptions,
    /// The options with the TLS files in them. They are kept, since they cache the driver's costly TLS set-up.
    with_files: Mutex<Option<(Pems, PgConnectOptions)>>,
    /// Whether the URL gives the address or the socket, so that there is no name to look up.
    has_address: bool,
}

impl Host {
    pub(super) fn new(plain: PgConnectOptions, has_hostaddr: bool) -> Self {
        let has_address = has_hostaddr || plain.get_socket().is_some() || plain.get_host().starts_with('/');
        Self { plain, with_files: Mutex::default(), has_address }
    }

    pub(super) fn name(&self) -> String {
        let socket = self.plain.get_socket().map(|folder| folder.display().to_string());
        format!("{}:{}", socket.as_deref().unwrap_or(self.plain.get_host()), self.plain.get_port())
    }

    /// The files are read for each connection, so that a renewed certificate needs no restart.
    fn options(&self, files: &TlsFiles) -> Result<PgConnectOptions, HostFault> {
        let read = files.read(self.plain.get_ssl_mode());
        let mut kept = self.with_files.lock().unwrap_or_else(PoisonError::into_inner);
        match (read, &*kept) {
            (Ok(pems), Some((same, options))) if pems == *same => Ok(options.clone()),
            (Ok(pems), _) => {
                let options = files.apply(&pems, self.plain.clone());
                Ok(kept.insert((pems, options)).1.clone())
            }
            // A file that is just being replaced must not cause an outage.
            (Err(_), Some((_, options))) => Ok(options.clone()),
            (Err(cause), None) => Err(HostFault::Unreachable(cause)),
        }
    }

    /// Connects to the first of its addresses that leads to the primary. Each has `head_start` before the next is tried.
    pub(super) async fn connect(
        &self,
        files: &TlsFiles,
        primary: &PrimaryCheck,
        head_start: Duration,
    ) -> Result<Connected, HostFault> {
        let options = self.options(files)?;
        if self.has_address {
            return open(options, primary).await;
        }
        let found = tokio::net::lookup_host((options.get_host().trim_matches(['[', ']']), options.get_port())).await;
        let found = found.map_err(|error| HostFault::Unreachable(format!("cannot look up the host: {error}")))?;
        let addresses: Vec<IpAddr> = found.map(|address| address.ip()).collect();
        let attempts = match addresses.len() {
            // The driver looks it up again, and so keeps the zone of a link-local address.
            1 => vec![options],
            _ => addresses.into_iter().map(|address| options.clone().hostaddr(address)).collect(),
        };
        first_success(attempts.into_iter().map(|options| open(options, primary)).collect(), head_start).await
    }
}

async fn open(options: PgConnectOptions, primary: &PrimaryCheck) -> Result<Connected, HostFault> {
    let mut connection = options.connect().await.map_err(HostFault::from_driver)?;
    let role = primary.ask(&mut connection).await.map_err(HostFault::from_driver)?;
    let connected = Connected { connection, options, role };
    match primary.check(role) {
        Ok(()) => Ok(connected),
        Err(cause) => {
            connected.close().await;
            Err(cause.into())
        }
    }
}

/// Starts each attempt when the one before has failed or has had its head start. The error is the most telling one.
async fn first_success<T>(
    attempts: Vec<impl Future<Output = Result<T, HostFault>>>,
    head_start: Duration,
) -> Result<T, HostFault> {
    let (mut attempts, mut running) = (attempts.into_iter(), FuturesUnordered::new());
    let mut fault = HostFault::Unreachable("the host has no address".into());
    loop {
        running.extend(attempts.next());
        match tokio::time::timeout(head_start, running.next()).await {
            Ok(Some(Ok(success))) => return Ok(success),
            Ok(Some(Err(new))) if matches!(fault, HostFault::Unreachable(_)) || matches!(new, HostFault::Full(_)) => {
                fault = new;
            }
            Ok(None) => return Err(fault),
            Ok(Some(Err(_))) | Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt as _, future};

    use super::*;

    #[tokio::test]
    async fn a_silent_address_or_a_standby_does_not_hide_the_next_address() {
        let (standby, refused) = (HostFault::from(NotPrimary::Standby), HostFault::Unreachable("refused".into()));
        let (fails, soon) = (|fault: &HostFault| future::err(fault.clone()).boxed(), Duration::from_millis(1));
        let attempts = vec![future::pending().boxed(), fails(&standby), future::ok(3).boxed()];
        assert_eq!(first_success(attempts, soon).await, Ok(3));
        assert_eq!(first_success(vec![fails(&standby), fails(&refused)], soon).await, Err(standby));
    }
}
