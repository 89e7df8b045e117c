//! Everything that one replica holds, shared by its routes and its background work.

use std::{
    path::Path,
    sync::{Mutex, atomic::AtomicBool},
};

use prometheus_client::registry::Registry;
use tagward_api::{Code, Problem};
use tagward_directory::Directory;
use tagward_store::Store;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;

use crate::{
    StartError,
    audit::{self, Auditor},
    console::Console,
    http::Budget,
    keys::KeyRing,
    metrics::Metrics,
    policies::Policies,
    problems,
    sessions::Sessions,
    settings::Settings,
    sync::{Link, Snapshot},
};

pub(crate) struct Service {
    pub(crate) settings: Settings,
    /// What this replica is called in the database.
    pub(crate) replica: String,
    pub(crate) store: Store,
    pub(crate) link: Link,
    pub(crate) snapshot: Snapshot,
    pub(crate) directory: Directory,
    pub(crate) keys: KeyRing,
    pub(crate) policies: Policies,
    pub(crate) sessions: Sessions,
    pub(crate) auditor: Auditor,
    pub(crate) console: Console,
    pub(crate) metrics: Metrics,
    /// Locked while a scrape sets the gauges and reads them.
    pub(crate) registry: Mutex<Registry>,
    pub(crate) request_bodies: Budget,
    pub(crate) policy_bodies: Budget,
    waiting: Semaphore,
    /// Set on the signal to stop: `/readyz` says 503, and requests are still served.
    pub(crate) draining: AtomicBool,
    /// Cancelled when no new request is taken.
    pub(crate) closing: CancellationToken,
}

impl Service {
    pub(crate) fn new(settings: Settings, store: Store, data_dir: &Path, replica: String) -> Result<Self, StartError> {
        let mut registry = Registry::default();
        let metrics = Metrics::new(registry.sub_registry_with_prefix("tagward"));
        let audit = audit::AuditOptions {
            queue_bytes: settings.audit.queue_bytes.get(),
            spool_bytes: settings.audit.spool_bytes,
            ..audit::AuditOptions::new(data_dir, &replica)
        };
        metrics.policy_max_staleness_seconds.set(settings.policy.max_staleness.as_secs_f64());
        Ok(Self {
            link: Link::default(),
            snapshot: Snapshot::new(data_dir),
            directory: crate::open_directory(&settings, &store)?,
            keys: KeyRing::default(),
            policies: Policies::default(),
            sessions: Sessions::new(&settings),
            auditor: Auditor::start(store.clone(), audit, &mut registry),
            console: Console::default(),
            metrics,
            registry: Mutex::new(registry),
            request_bodies: Budget::for_requests(&settings.limits),
            policy_bodies: Budget::for_policies(&settings.limits),
            waiting: Semaphore::new(settings.limits.waiting_requests.get().min(Semaphore::MAX_PERMITS)),
            draining: AtomicBool::new(false),
            closing: CancellationToken::new(),
            settings,
            replica,
            store,
        })
    }

    /// A place among the requests that wait for the directory or the database. Decisions from memory need none.
    pub(crate) fn place_to_wait(&self) -> Result<SemaphorePermit<'_>, Problem> {
        let full = "too many requests are waiting for the directory or the database (limits.waiting_requests)";
        self.waiting.try_acquire().map_err(|_| Problem::new(Code::Overloaded, full))
    }

    /// Times a call to the store.
    pub(crate) async fn query<T>(
        &self,
        call: &'static str,
        work: impl Future<Output = Result<T, tagward_store::Error>>,
    ) -> Result<T, tagward_store::Error> {
        use tagward_store::Error::{Conflict, Invalid, NotFound, Superseded, Unreadable};
        let failed = |error: &_| {
            !matches!(error, Conflict(_) | Invalid(_) | NotFound(_) | Superseded { .. } | Unreadable { .. })
        };
        // Boxed, since the store's futures are large and would otherwise be part of every request's.
        self.metrics.database.time(call, failed, Box::pin(work)).await
    }

    /// Times a call to the directory.
    pub(crate) async fn ask<T>(
        &self,
        call: &'static str,
        work: impl Future<Output = Result<T, tagward_directory::Error>>,
    ) -> Result<T, tagward_directory::Error> {
        self.metrics.directory.time(call, |_| true, Box::pin(work)).await
    }
}

/// Runs long work off the request threads.
pub(crate) async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    tokio::task::spawn_blocking(work).await.map_err(problems::internal)
}

/// Locks state that every change leaves whole, so that a panic elsewhere need not spread.
pub(crate) fn lock<T>(state: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    state.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
