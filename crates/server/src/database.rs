//! The connection to the store: it times every query, and knows from the last poll whether the database answers.
//!
//! A poll is the query with which a replica asks for everything that has changed. `replication/poller.rs` makes them.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use secrecy::{ExposeSecret, SecretString};
use tagward_core::Moment;
use tagward_store::{Error, Options, Store};
use tokio::sync::{Notify, watch};

use crate::{
    clock,
    concurrency::WaitLimit,
    data_dir,
    error::{self, StartError},
    metrics::Metrics,
    seen::Seen,
    settings::Settings,
};

/// Opens the store, without connecting yet.
pub fn open_store(settings: &Settings) -> Result<Store, StartError> {
    let mut options = Options::default();
    options.deadline = settings.database.timeout;
    options.max_connections = settings.database.pool_size.get() as usize;
    let (setting, url) = match (&settings.database_url, &settings.database_url_file) {
        (None, None) => return Ok(Store::open_sqlite(&data_dir::prepare(settings)?.join("tagward.db"), options)),
        (Some(_), Some(_)) => return Err(StartError::setting("database_url", "set it or database_url_file, not both")),
        (Some(url), None) => ("database_url", url.clone()),
        (None, Some(file)) => ("database_url_file", read_secret("database_url_file", file)?),
    };
    let store = Store::open(&url.expose_secret().trim().into(), options)
        .map_err(|error| StartError::setting(setting, error))?;
    store.url_warnings().iter().for_each(|warning| tracing::warn!("{setting}: {warning}"));
    if let Some(timeline) = data_dir::path(settings).and_then(|dir| Seen::read(&dir).timeline) {
        store.remember_timeline(timeline);
    }
    Ok(store)
}

fn read_secret(setting: &'static str, file: &Path) -> Result<SecretString, StartError> {
    let secret = tagward_credentials::read(file, tagward_credentials::secret_or_windows_1252);
    Ok(secret.map_err(|error| StartError::setting(setting, error))?.into())
}

#[derive(Debug, Clone, Default)]
pub(crate) struct DatabaseHealth {
    /// Why the last poll failed, if it did.
    pub(crate) error: Option<String>,
    /// Since when every poll has succeeded.
    pub(crate) online_since: Option<Moment>,
    /// When the last successful poll began. Until there is one, the snapshot's date.
    pub(crate) confirmed: Option<Moment>,
    /// When the last finished poll began, whether or not it succeeded.
    polled: Option<Moment>,
}

#[derive(Debug)]
pub(crate) struct Database {
    store: Store,
    metrics: Arc<Metrics>,
    waiting: Arc<WaitLimit>,
    timeout: Duration,
    health: watch::Sender<DatabaseHealth>,
    loaded: AtomicBool,
    poll_wanted: Notify,
}

impl Database {
    pub(crate) fn new(store: Store, metrics: Arc<Metrics>, waiting: Arc<WaitLimit>, timeout: Duration) -> Self {
        let (health, loaded, poll_wanted) = Default::default();
        Self { store, metrics, waiting, timeout, health, loaded, poll_wanted }
    }

    /// The store itself, for calls that should not show in the metrics.
    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    /// Runs a query, and times it under the label `call`. Overload and errors about the data are not failures.
    pub(crate) async fn query<'a, T, F>(&'a self, call: &'static str, run: impl FnOnce(&'a Store) -> F) -> F::Output
    where
        F: Future<Output = Result<T, Error>>,
    {
        use Error::{Busy, Conflict, Invalid, NotFound, Superseded, Unreadable};
        let failed = |error: &_| {
            !matches!(error, Busy(_) | Conflict(_) | Invalid(_) | NotFound(_) | Superseded { .. } | Unreadable { .. })
        };
        // Boxed, since the store's futures are large and would otherwise be part of every request's.
        self.metrics.database.time(call, failed, Box::pin(run(&self.store))).await
    }

    /// Like [`Self::query`], for a request that holds no permit to wait yet.
    pub(crate) async fn query_for_request<'a, T, F>(
        &'a self,
        call: &'static str,
        run: impl FnOnce(&'a Store) -> F,
    ) -> error::Result<T>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let _permit = self.waiting.acquire_permit()?;
        Ok(self.query(call, run).await?)
    }

    pub(crate) fn health(&self) -> DatabaseHealth {
        self.health.borrow().clone()
    }

    /// Whether the last poll succeeded. While it has not, nothing should wait for the store.
    pub(crate) fn is_online(&self) -> bool {
        self.health.borrow().online_since.is_some()
    }

    /// Fails at once in an outage, so that work which has queued does not wait for a time-out.
    pub(crate) fn require_online(&self) -> Result<(), Error> {
        if self.is_online() { Ok(()) } else { Err(Error::Unavailable("the last poll failed".into())) }
    }

    /// Whether the replica has loaded the keys and policies of its store or its snapshot.
    pub(crate) fn is_loaded(&self) -> bool {
        self.loaded.load(Ordering::Acquire)
    }

    /// Records the outcome of a poll that `began` then. Returns whether the poll before it had failed.
    pub(crate) fn record_poll(&self, began: Moment, error: Option<&Error>, loaded: bool) -> bool {
        self.metrics.database_up.set(error.is_none().into());
        self.loaded.fetch_or(loaded, Ordering::Release);
        let mut had_failed = false;
        self.health.send_modify(|health| {
            had_failed = std::mem::replace(&mut health.error, error.map(Error::to_string)).is_some();
            health.online_since = health.online_since.or(Some(began)).filter(|_| error.is_none());
            health.confirmed = if error.is_none() { Some(began) } else { health.confirmed };
            health.polled = Some(began);
        });
        had_failed
    }

    /// Records when the database last confirmed what the snapshot holds.
    pub(crate) fn record_snapshot(&self, confirmed: Moment) {
        self.health.send_modify(|health| health.confirmed = Some(confirmed));
    }

    pub(crate) fn request_poll(&self) {
        self.poll_wanted.notify_one();
    }

    pub(crate) async fn poll_requested(&self) {
        self.poll_wanted.notified().await;
    }

    /// Waits at most `timeout` for a poll that begins after this call. All who wait share one poll. Returns
    /// whether it has ended, well or badly.
    pub(crate) async fn catch_up_within(&self, timeout: Duration) -> bool {
        let asked = Some(clock::now());
        self.request_poll();
        self.wait_for(timeout, |health| health.polled >= asked).await
    }

    /// Waits for a new poll, so that a change which another replica has just acknowledged is seen here too.
    pub(crate) async fn catch_up(&self) -> bool {
        self.catch_up_within(self.timeout).await
    }

    /// Waits until `reached` holds after some poll. Returns false if `timeout` passes first.
    pub(crate) async fn wait_for(&self, timeout: Duration, reached: impl FnMut(&DatabaseHealth) -> bool) -> bool {
        tokio::time::timeout(timeout, self.health.subscribe().wait_for(reached)).await.is_ok_and(|seen| seen.is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    #[tokio::test]
    async fn a_failed_poll_keeps_the_last_confirmation_and_restarts_the_time_online() {
        let fixture = Fixture::new(|_| {}).await;
        let (database, at) = (&fixture.resources.database, |micros| Some(Moment::from_micros(micros)));
        let poll = |micros, error: Option<Error>| {
            let had_failed = database.record_poll(Moment::from_micros(micros), error.as_ref(), false);
            (had_failed, database.health().online_since, database.health().confirmed)
        };
        poll(10, None);
        assert_eq!(poll(20, Some(Error::SchemaBehind)), (false, None, at(10)));
        assert_eq!(poll(30, None), (true, at(30), at(30)));
        assert_eq!(poll(40, None), (false, at(30), at(40)));
        assert!(database.is_loaded());
    }

    #[tokio::test]
    async fn catching_up_waits_for_a_poll_that_began_later() {
        let fixture = Fixture::new(|_| {}).await;
        let (database, earlier) = (&fixture.resources.database, clock::now() - Duration::from_secs(1));
        let mut waiting = std::pin::pin!(database.catch_up());
        for (began, done) in [(Some(earlier), false), (Some(earlier), false), (None, true)] {
            database.record_poll(began.unwrap_or_else(clock::now), None, true);
            assert_eq!(futures_util::future::poll_immediate(&mut waiting).await.is_some(), done);
        }
    }
}
