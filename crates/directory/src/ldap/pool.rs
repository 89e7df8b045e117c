//! Sends a request to the first server that works, within a deadline and a limit on concurrency.
//!
//! A connection is tested before it is used. If the test is slow, the next candidate is tested in parallel, and the
//! first to answer is used. So a hanging server costs only part of the deadline, a slow one still gets the full time,
//! and a password is never sent to two servers at once.
//!
//! A server that fails is marked as down. One that only cannot answer the request is passed over, and is marked as down
//! if another server can: otherwise the fault may be in one user's entry, and must not affect other users.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use secrecy::SecretString;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::connection::{Connection, Purpose};
use super::endpoint::Endpoint;
use super::fault::{Fault, code, no_answer, without_panic};
use super::server::Server;
use super::user_bind;
use super::watcher::watch_password;
use crate::{Error, LdapSettings, Refusal, SettingsError};

/// How many requests may wait for a connection.
const MAX_WAITING: usize = 4096;
/// How long a request waits for a reconnection attempt when every server is down.
const RECOVERY_WAIT: Duration = Duration::from_millis(500);

pub(super) struct Pool {
    pub servers: Vec<Arc<Server>>,
    pub timeout: Duration,
    /// How long a candidate has before the next is started.
    stagger: Duration,
    running: Semaphore,
    /// One permit for each request that is running or waiting.
    queue_slots: Semaphore,
    tried: Arc<Notify>,
}

impl Pool {
    pub(super) fn new(settings: &LdapSettings) -> Result<Self, SettingsError> {
        let LdapSettings { timeout, pool_size, page_size, .. } = *settings;
        if timeout.is_zero() || timeout > Duration::from_secs(600) {
            return Err(SettingsError::new("timeout", "must be above zero, and at most 10m"));
        }
        if !(1..=1000).contains(&pool_size) {
            return Err(SettingsError::new("pool_size", "must be from 1 to 1000"));
        }
        let page_size = i32::try_from(page_size).ok().filter(|size| (1..=100_000).contains(size));
        let page_size = page_size.ok_or_else(|| SettingsError::new("page_size", "must be from 1 to 100000"))?;
        let tried = Arc::new(Notify::new());
        let server = |endpoint| Arc::new(Server::new(endpoint, page_size, timeout, pool_size, Arc::clone(&tried)));
        // Each server has two candidates, an idle connection and a new one. The request itself needs one more share.
        let shares = u32::try_from(2 * settings.urls.len() + 1).unwrap_or(u32::MAX);
        let stagger = (timeout / shares).min(Duration::from_secs(1));
        let servers: Vec<_> = Endpoint::all(settings, stagger)?.into_iter().map(server).collect();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(watch_password(servers.iter().map(Arc::downgrade).collect()));
        }
        Ok(Self {
            servers,
            timeout,
            stagger,
            running: Semaphore::new(pool_size),
            queue_slots: Semaphore::new(pool_size + MAX_WAITING),
            tried,
        })
    }

    /// Runs searches as the service account.
    pub(super) async fn run<T, F>(&self, deadline: Instant, request: impl Fn(Connection) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<(T, Connection), Fault>>,
    {
        self.run_for(Purpose::Search, deadline, request).await
    }

    /// Runs `request`, and retries on the next server if one cannot answer it. A connection is reused only after a
    /// successful request, so never in an unknown state.
    async fn run_for<T, F>(
        &self,
        purpose: Purpose,
        deadline: Instant,
        request: impl Fn(Connection) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<(T, Connection), Fault>>,
    {
        const BUSY: Error = Error::Busy("an LDAP connection (ldap.pool_size)");
        let _slot = self.queue_slots.try_acquire().map_err(|_| BUSY)?;
        self.await_any_server(deadline).await?;
        // Stop waiting early: with no time left, a working server would look like a hanging one.
        let last_start = deadline.checked_sub(self.stagger).unwrap_or(deadline);
        let Ok(Ok(_permit)) = timeout_at(last_start, self.running.acquire()).await else { return Err(BUSY) };

        let mut untried = self.servers.as_slice();
        let mut passed_over: Vec<(&Arc<Server>, Error)> = Vec::new();
        while let Some((index, connection)) = self.connect(untried, purpose, deadline).await
            && let Some([server, rest @ ..]) = untried.get(index..)
        {
            let began = Instant::now();
            match timeout_at(deadline, without_panic(request(connection))).await {
                Ok(Ok((answer, connection))) => {
                    server.give_back(connection);
                    for (server, error) in passed_over {
                        // A size limit, or a lock-out that one server keeps to itself, concerns one user.
                        if let (Purpose::Search, Error::Unavailable(cause)) = (purpose, error) {
                            server.set_aside(cause);
                        }
                    }
                    return Ok(answer);
                }
                Ok(Err(Fault::Answer(error @ (Error::Unavailable(_) | Error::Limit(_))))) => {
                    passed_over.push((server, error))
                }
                Ok(Err(Fault::Answer(error))) => return Err(error),
                Ok(Err(Fault::Referral(cause))) => passed_over.push((server, Error::Unavailable(cause))),
                Ok(Err(fault)) => server.fail(fault.into_cause()),
                Err(_) => {
                    self.fail_if_silent(server, began);
                    break;
                }
            }
            untried = rest;
        }
        Err(passed_over.into_iter().next().map_or_else(|| self.unavailable(), |(_, error)| error))
    }

    /// Checks a user's password. The first server that judges it decides, so a wrong one is counted once.
    pub(super) async fn bind_user(
        &self,
        dn: &str,
        password: &SecretString,
        deadline: Instant,
    ) -> Result<Result<(), Refusal>, Error> {
        let unwilling = &AtomicBool::new(false);
        let bind = |mut connection: Connection| async move {
            let result = connection.bind_user(dn, password).await?;
            unwilling.fetch_or(result.rc == code::UNWILLING, Ordering::Relaxed);
            Ok((user_bind::verdict(&result).ok_or_else(|| Fault::of_result("the user's bind", &result))?, connection))
        };
        let outcome = self.run_for(Purpose::UserBind, deadline, bind).await;
        if outcome.is_err() && unwilling.load(Ordering::Relaxed) {
            // That answer comes for an inactive account, and also from a server that takes no binds at all.
            let up = || self.servers.iter().filter(|server| server.is_up());
            let tested = timeout_at(deadline, join_all(up().map(Server::try_new_connection))).await;
            if tested.is_ok() && up().next().is_some() {
                return Ok(Err(Refusal::Unwilling));
            }
        }
        outcome
    }

    async fn await_any_server(&self, deadline: Instant) -> Result<(), Error> {
        let until = deadline.min(Instant::now() + RECOVERY_WAIT);
        // Wait for one attempt for each server, so that one that fails quickly does not hide another's recovery.
        for _ in &self.servers {
            let tried = pin!(self.tried.notified());
            if self.servers.iter().any(|server| server.is_up()) {
                return Ok(());
            }
            self.servers.iter().for_each(|server| server.request_retry());
            let _ = timeout_at(until, tried).await;
        }
        if self.servers.iter().any(|server| server.is_up()) { Ok(()) } else { Err(self.unavailable()) }
    }

    /// A live connection, and the index of its server.
    async fn connect(
        &self,
        servers: &[Arc<Server>],
        purpose: Purpose,
        deadline: Instant,
    ) -> Option<(usize, Connection)> {
        // Lazy, so that each candidate is chosen from the servers' state at the moment when it is started.
        let mut candidates = (0..2 * servers.len()).filter_map(|number| {
            let server = servers.get(number / 2).filter(|server| server.is_up())?;
            let idle = if number % 2 == 0 { Some(server.take_idle(purpose)?) } else { None };
            Some((number, server, idle))
        });
        let mut started = Vec::new();
        let mut running = FuturesUnordered::new();
        while Instant::now() < deadline {
            let mut until = deadline;
            if let Some((number, server, idle)) = candidates.next() {
                until = until.min(Instant::now() + self.stagger);
                started.push((number, server, Instant::now()));
                running.push(async move { (number, server, server.connect(idle, purpose).await) });
            }
            let Ok(finished) = timeout_at(until, running.next()).await else { continue };
            let (number, server, outcome) = finished?;
            started.retain(|&(other, ..)| other != number);
            match outcome {
                Ok(connection) => {
                    for (_, overtaken, began) in started.into_iter().filter(|&(other, ..)| other < number) {
                        if Arc::ptr_eq(overtaken, server) {
                            server.drop_idle();
                        } else {
                            self.fail_if_silent(overtaken, began);
                        }
                    }
                    return Some((number / 2, connection));
                }
                Err(_) if number % 2 == 0 => server.drop_idle(),
                Err(cause) => server.fail(cause),
            }
        }
        started.into_iter().for_each(|(_, server, began)| self.fail_if_silent(server, began));
        None
    }

    /// Marks a silent server as down, unless it had too little time because the deadline was used up elsewhere, or the
    /// request may only have been waiting for one of its last connections.
    fn fail_if_silent(&self, server: &Arc<Server>, since: Instant) {
        if since.elapsed() >= self.stagger / 2 && !server.lives_on_old_binds() {
            server.fail(no_answer());
        }
    }

    fn unavailable(&self) -> Error {
        let failures = self.servers.iter().map(|server| server.health());
        let causes: Vec<_> =
            failures.filter_map(|health| Some(format!("{}: {}", health.url, health.failure?))).collect();
        Error::Unavailable(if causes.is_empty() { no_answer() } else { causes.join("; ") })
    }
}
