//! Puts a question to the first server that works, within a deadline and a bound on concurrency.
//!
//! A connection proves that it lives before it is given a question. While one is slow to do so, the next candidate is
//! started beside it, and the first to answer wins. So a hanging server costs a fraction of the deadline, a slow one is
//! never cut short, and a password is not sent to two servers at once.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::fault::{Fault, without_panic};
use super::server::{Server, no_answer};
use crate::{Error, LdapSettings, SettingsError};

/// How many questions may wait for a connection.
const QUEUE: usize = 4096;
/// How long a request waits for the next try when no server is in use.
const RECOVERY_WAIT: Duration = Duration::from_millis(500);

pub(super) struct Pool {
    pub servers: Vec<Arc<Server>>,
    pub timeout: Duration,
    /// How long a candidate has before the next is started.
    patience: Duration,
    turns: Semaphore,
    /// One for each question that is running or waiting.
    places: Semaphore,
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
        let servers: Vec<_> = Endpoint::all(settings)?.into_iter().map(server).collect();
        // Each server has two candidates, an idle connection and a new one, and the question needs time as well.
        let shares = u32::try_from(2 * servers.len() + 1).unwrap_or(u32::MAX);
        Ok(Self {
            servers,
            timeout,
            patience: (timeout / shares).min(Duration::from_secs(1)),
            turns: Semaphore::new(pool_size),
            places: Semaphore::new(pool_size + QUEUE),
            tried,
        })
    }

    /// Runs `question`, again on the next server if one breaks in the middle of it. Only a question that was answered
    /// hands its connection back, so one in an unknown state is never used again.
    pub(super) async fn ask<T, F>(&self, deadline: Instant, question: impl Fn(Connection) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<(T, Connection), Fault>>,
    {
        const BUSY: Error = Error::Busy("an LDAP connection (ldap.pool_size)");
        let _place = self.places.try_acquire().map_err(|_| BUSY)?;
        self.await_any_server(deadline).await?;
        // A turn that came with no time left could not tell a hanging server from a working one.
        let last_start = deadline.checked_sub(self.patience).unwrap_or(deadline);
        let Ok(Ok(_turn)) = timeout_at(last_start, self.turns.acquire()).await else { return Err(BUSY) };

        let mut untried = self.servers.as_slice();
        loop {
            let (index, connection) = self.connect(untried, deadline).await.ok_or_else(|| self.unavailable())?;
            let Some([server, rest @ ..]) = untried.get(index..) else { return Err(self.unavailable()) };
            let began = Instant::now();
            match timeout_at(deadline, without_panic(question(connection))).await {
                Ok(Ok((answer, connection))) => {
                    server.answered(connection);
                    return Ok(answer);
                }
                Ok(Err(Fault::Answer(error))) => return Err(error),
                Ok(Err(Fault::Server(cause))) => server.fail(cause),
                Err(_) => {
                    self.blame_silence(server, began);
                    return Err(self.unavailable());
                }
            }
            untried = rest;
        }
    }

    async fn await_any_server(&self, deadline: Instant) -> Result<(), Error> {
        let until = deadline.min(Instant::now() + RECOVERY_WAIT);
        // Each server gets its try, so one that refuses quickly does not hide another's return.
        for _ in &self.servers {
            let tried = pin!(self.tried.notified());
            if self.servers.iter().any(|server| server.is_up()) {
                return Ok(());
            }
            self.servers.iter().for_each(|server| server.hurry());
            let _ = timeout_at(until, tried).await;
        }
        if self.servers.iter().any(|server| server.is_up()) { Ok(()) } else { Err(self.unavailable()) }
    }

    /// A live connection, and the index of its server.
    async fn connect(&self, servers: &[Arc<Server>], deadline: Instant) -> Option<(usize, Connection)> {
        // Lazy, so that each candidate is chosen by what is known when its time comes.
        let mut candidates = (0..2 * servers.len()).filter_map(|number| {
            let server = servers.get(number / 2).filter(|server| server.is_up())?;
            let idle = if number % 2 == 0 { Some(server.take_idle()?) } else { None };
            Some((number, server, idle))
        });
        let mut started = Vec::new();
        let mut running = FuturesUnordered::new();
        while Instant::now() < deadline {
            let mut until = deadline;
            if let Some((number, server, idle)) = candidates.next() {
                until = until.min(Instant::now() + self.patience);
                started.push((number, server, Instant::now()));
                running.push(async move { (number, server, server.connect(idle).await) });
            }
            let Ok(finished) = timeout_at(until, running.next()).await else { continue };
            let (number, server, outcome) = finished?;
            started.retain(|&(other, ..)| other != number);
            match outcome {
                Ok(connection) => {
                    for (_, overtaken, began) in started.into_iter().filter(|&(other, ..)| other < number) {
                        if Arc::ptr_eq(overtaken, server) {
                            server.forget_idle();
                        } else {
                            self.blame_silence(overtaken, began);
                        }
                    }
                    return Some((number / 2, connection));
                }
                Err(_) if number % 2 == 0 => server.forget_idle(),
                Err(cause) => server.fail(cause),
            }
        }
        started.into_iter().for_each(|(_, server, began)| self.blame_silence(server, began));
        None
    }

    /// A server is not to blame for the last moments of a deadline that was spent elsewhere.
    fn blame_silence(&self, server: &Arc<Server>, since: Instant) {
        if since.elapsed() >= self.patience / 2 {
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
