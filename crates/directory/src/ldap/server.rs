//! One server: its idle connections, whether it is up, and the task that reconnects after a failure.

use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tagward_core::Name;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::connection::{Connection, Purpose};
use super::endpoint::Endpoint;
use super::fault::{Fault, no_answer, without_panic};
use crate::Step;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// The longest pause while requests are failing because every server is down.
const URGENT_PAUSE: Duration = Duration::from_millis(400);
/// How often a request that waits for a connection looks whether any is left to wait for.
const RECOUNT: Duration = Duration::from_millis(50);

/// What is known of one LDAP server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerHealth {
    /// The further domain that it serves, if it is not the first.
    pub domain: Option<Name>,
    /// Its URL.
    pub url: String,
    /// Why it is considered down, if it is.
    pub failure: Option<String>,
    /// Whether it refuses the service account's password. It stays in use while an earlier bind or password serves.
    pub refuses_password: bool,
}

pub(super) struct Server {
    pub endpoint: Endpoint,
    pub page_size: i32,
    timeout: Duration,
    max_idle: usize,
    state: Mutex<State>,
    /// Each connection for searches holds a clone.
    search_connections: Arc<()>,
    given_back: Notify,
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
    /// When it last failed a request that another server could answer. It may well answer other requests.
    set_aside: Option<Instant>,
}

impl Server {
    pub(super) fn new(
        endpoint: Endpoint,
        page_size: i32,
        timeout: Duration,
        max_idle: usize,
        tried: Arc<Notify>,
    ) -> Self {
        Self {
            endpoint,
            page_size,
            timeout,
            max_idle,
            state: Mutex::default(),
            search_connections: Arc::default(),
            given_back: Notify::new(),
            retry_requested: Arc::default(),
            tried,
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_up(&self) -> bool {
        self.state().failure.is_none()
    }

    pub(super) fn health(&self) -> ServerHealth {
        let refuses_password = self.endpoint.password_refusal().is_some();
        ServerHealth {
            domain: None,
            url: self.endpoint.url.to_string(),
            failure: self.state().failure.clone(),
            refuses_password,
        }
    }

    pub(super) fn take_idle(&self, purpose: Purpose) -> Option<Connection> {
        let idle = &mut self.state().idle;
        Some(idle.remove(idle.iter().rposition(|connection| connection.purpose == purpose)?))
    }

    /// Whether it works only on the connections that were bound before the password was refused.
    pub(super) fn lives_on_old_binds(&self) -> bool {
        Arc::strong_count(&self.search_connections) > 1 && self.endpoint.pause().is_some()
    }

    /// Drops all idle connections: whatever broke one has probably broken the others. Those that cannot be replaced
    /// are kept until they fail themselves.
    pub(super) fn drop_idle(&self) {
        let keep = self.lives_on_old_binds();
        self.state().idle.retain(|connection| keep && connection.purpose == Purpose::Search);
    }

    /// Returns a connection to the pool after a successful request.
    pub(super) fn give_back(&self, connection: Connection) {
        let mut state = self.state();
        if state.set_aside.is_none_or(|at| at.elapsed() > 2 * MAX_PAUSE) {
            state.failures = 0;
        }
        if state.idle.iter().filter(|idle| idle.purpose == connection.purpose).count() < self.max_idle {
            state.idle.push(connection);
            self.given_back.notify_waiters();
        }
    }

    /// Tests the idle connection if one is given, or else opens a new one.
    pub(super) async fn connect(&self, mut idle: Option<Connection>, purpose: Purpose) -> Result<Connection, String> {
        loop {
            // An old connection is closed only once its successor is bound.
            if idle.as_ref().is_none_or(Connection::should_retire) {
                match self.open(purpose).await {
                    Err(_) if purpose == Purpose::Search && self.lives_on_old_binds() => {}
                    opened => return opened,
                }
            }
            if let Some(mut connection) = idle {
                return without_panic(connection.ping()).await.map(|()| connection).map_err(Fault::into_cause);
            }
            let given_back = pin!(self.given_back.notified());
            idle = self.take_idle(purpose);
            if idle.is_none() {
                let _ = timeout(RECOUNT, given_back).await;
                idle = self.take_idle(purpose);
            }
        }
    }

    async fn open(&self, purpose: Purpose) -> Result<Connection, String> {
        if let Some(cause) = self.endpoint.pause().filter(|_| purpose == Purpose::Search) {
            return Err(format!("{}: {cause}", Step::Bind));
        }
        let mut step = Step::Connect;
        let opened = Connection::open(&self.endpoint, self.page_size, purpose, &mut step).await;
        let mut connection = opened.map_err(|fault| format!("{step}: {}", fault.into_cause()))?;
        connection.counted = (purpose == Purpose::Search).then(|| Arc::clone(&self.search_connections));
        Ok(connection)
    }

    async fn open_in_time(&self) -> Result<Connection, String> {
        timeout(self.timeout, self.open(Purpose::Search)).await.unwrap_or_else(|_| Err(no_answer()))
    }

    /// Binds on a new connection. If that fails the server is down, unless only the password is at fault and earlier
    /// binds still serve.
    pub(super) async fn try_new_connection(self: &Arc<Self>) {
        match self.open_in_time().await {
            Ok(connection) => self.give_back(connection),
            Err(_) if self.lives_on_old_binds() => {}
            Err(cause) => self.fail(cause),
        }
    }

    /// Marks the server as down because another could answer what it could not.
    pub(super) fn set_aside(self: &Arc<Self>, cause: String) {
        if !self.lives_on_old_binds() {
            self.state().set_aside = Some(Instant::now());
            self.fail(cause);
        }
    }

    /// Marks the server as down until [`reconnect`] succeeds, so that no more requests wait for it.
    pub(super) fn fail(self: &Arc<Self>, cause: String) {
        self.endpoint.account.iter().for_each(|account| account.forget(self.endpoint.url.as_str()));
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
        self.retry_requested.notify_one();
    }

    /// Tries to connect once, and returns whether the server is up again.
    async fn try_again(&self) -> bool {
        let outcome = self.open_in_time().await;
        let mut state = self.state();
        match outcome {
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
