//! One server: its idle connections, whether it is up, and the task that reconnects after a failure.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::fault::{Fault, without_panic};
use crate::Step;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// The longest pause while requests are failing because every server is down.
const URGENT_PAUSE: Duration = Duration::from_millis(400);

/// What is known of one LDAP server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerHealth {
    /// Its URL.
    pub url: String,
    /// Why it is considered down, if it is.
    pub failure: Option<String>,
}

pub(super) struct Server {
    pub endpoint: Endpoint,
    pub page_size: i32,
    timeout: Duration,
    max_idle: usize,
    state: Mutex<State>,
    /// Notified when a request finds every server down.
    retry_requested: Arc<Notify>,
    /// Notifies the pool after each reconnection attempt, successful or not.
    tried: Arc<Notify>,
}

#[derive(Default)]
struct State {
    idle: Vec<Connection>,
    failure: Option<String>,
    /// Failures since the last successful request, so a server that binds but cannot search is retried less often.
    failures: u32,
    /// The server rejected the service account. Faster retries would only get that account locked out.
    bind_refused: bool,
}

impl Server {
    pub(super) fn new(
        endpoint: Endpoint,
        page_size: i32,
        timeout: Duration,
        max_idle: usize,
        tried: Arc<Notify>,
    ) -> Self {
        Self { endpoint, page_size, timeout, max_idle, state: Mutex::default(), retry_requested: Arc::default(), tried }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_up(&self) -> bool {
        self.state().failure.is_none()
    }

    pub(super) fn health(&self) -> ServerHealth {
        ServerHealth { url: self.endpoint.url.to_string(), failure: self.state().failure.clone() }
    }

    pub(super) fn take_idle(&self) -> Option<Connection> {
        let mut state = self.state();
        state.idle.retain(|connection| !connection.should_retire());
        state.idle.pop()
    }

    /// Drops all idle connections: whatever broke one has probably broken the others.
    pub(super) fn drop_idle(&self) {
        self.state().idle.clear();
    }

    /// Returns a connection to the pool after a successful request.
    pub(super) fn give_back(&self, connection: Connection) {
        let mut state = self.state();
        state.failures = 0;
        if state.idle.len() < self.max_idle {
            state.idle.push(connection);
        }
    }

    /// Tests and prepares the idle connection if one is given, or else opens a new one.
    pub(super) async fn connect(&self, idle: Option<Connection>) -> Result<Connection, String> {
        if let Some(mut connection) = idle {
            without_panic(connection.make_ready(&self.endpoint)).await.map_err(Fault::into_cause)?;
            return Ok(connection);
        }
        let mut step = Step::Connect;
        let opened = Connection::open(&self.endpoint, self.page_size, &mut step).await;
        self.state().bind_refused = step == Step::Bind && matches!(opened, Err(Fault::Answer(_)));
        opened.map_err(|fault| format!("{step}: {}", fault.into_cause()))
    }

    /// Marks the server as down until [`reconnect`] succeeds, so that no more requests wait for it.
    pub(super) fn fail(self: &Arc<Self>, cause: String) {
        let mut state = self.state();
        state.idle.clear();
        if state.failure.is_none() {
            tracing::warn!(url = %self.endpoint.url, ?cause, "an LDAP server is out of use");
            state.failure = Some(cause);
            state.failures = state.failures.saturating_add(1);
            tokio::spawn(reconnect(Arc::downgrade(self)));
        }
    }

    pub(super) fn request_retry(&self) {
        if !self.state().bind_refused {
            self.retry_requested.notify_one();
        }
    }

    /// Tries to connect once, and returns whether the server is up again.
    async fn try_again(&self) -> bool {
        let outcome = timeout(self.timeout, self.connect(None)).await;
        let mut state = self.state();
        match outcome.unwrap_or_else(|_| Err(no_answer())) {
            Ok(connection) => {
                tracing::info!(url = %self.endpoint.url, "an LDAP server is back in use");
                state.failure = None;
                state.idle = vec![connection];
            }
            Err(cause) => {
                tracing::debug!(url = %self.endpoint.url, ?cause, "an LDAP server is still out of use");
                state.failure = Some(cause);
                state.failures = state.failures.saturating_add(1);
            }
        }
        self.tried.notify_waiters();
        state.failure.is_none()
    }
}

pub(super) fn no_answer() -> String {
    "no answer in time (ldap.timeout)".to_owned()
}

/// Retries a failed server, in one task however many requests there are. It stops when the directory is dropped.
async fn reconnect(server: Weak<Server>) {
    while let Some((failures, retry_requested)) =
        server.upgrade().map(|it| (it.state().failures, Arc::clone(&it.retry_requested)))
    {
        let random = getrandom::u32().unwrap_or(u32::MAX);
        let (least, most) = (pause(failures, URGENT_PAUSE, random), pause(failures, MAX_PAUSE, random));
        sleep(least).await;
        let _ = timeout(most.saturating_sub(least), retry_requested.notified()).await;
        match server.upgrade() {
            Some(server) if !server.try_again().await => {}
            _ => return,
        }
    }
}

/// The pause doubles with each failure. Up to half is subtracted at random, so that replicas do not retry together.
fn pause(failures: u32, longest: Duration, random: u32) -> Duration {
    let full = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1))).min(longest);
    full.mul_f64(1.0 - f64::from(random) / f64::from(u32::MAX) / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_bound_with_jitter() {
        let millis = |failures, random| pause(failures, MAX_PAUSE, random).as_millis();
        assert_eq!(
            [1, 2, 3, 10, 11, u32::MAX].map(|failures| millis(failures, 0)),
            [50, 100, 200, 25_600, 30_000, 30_000]
        );
        assert_eq!(millis(11, u32::MAX), 15_000);
    }
}
