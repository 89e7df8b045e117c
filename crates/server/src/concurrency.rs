//! Locks, work on other threads, and limits on how much of either goes on at once.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::error::{Error, ReplicaError, Result};

/// Locks state that stays consistent even if a holder of the lock panics, so that the panic does not spread.
pub(crate) fn lock<T>(state: &Mutex<T>) -> MutexGuard<'_, T> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs long work on a thread that serves no requests.
pub(crate) async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Error::internal)
}

/// Runs long work like [`off_thread`], but only a fixed number of jobs at once. Clones share that number.
#[derive(Debug, Clone)]
pub(crate) struct Workers(Arc<Semaphore>);

impl Workers {
    pub(crate) fn new(at_once: usize) -> Self {
        Self(Arc::new(Semaphore::new(at_once)))
    }

    /// A job keeps its worker until it ends, even if the caller hangs up.
    pub(crate) async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let permit = Arc::clone(&self.0).acquire_owned().await.map_err(Error::internal)?;
        off_thread(move || (work(), permit).0).await
    }
}

/// Limits the requests that wait for the directory, the database or a worker. Decisions from memory do not count.
#[derive(Debug)]
pub(crate) struct WaitLimit {
    permits: Semaphore,
    /// One for each core.
    workers: Workers,
}

impl WaitLimit {
    pub(crate) fn new(requests: usize) -> Self {
        let workers = Workers::new(std::thread::available_parallelism().map_or(1, usize::from));
        Self { permits: Semaphore::new(requests.min(Semaphore::MAX_PERMITS)), workers }
    }

    /// Fails at once if the limit is reached. Hold the permit while waiting.
    pub(crate) fn acquire_permit(&self) -> Result<SemaphorePermit<'_>, ReplicaError> {
        let full = "too many requests are waiting for the directory or the database (limits.waiting_requests)";
        self.permits.try_acquire().map_err(|_| ReplicaError::Overloaded(full))
    }

    /// Runs a gateway's `work` on this thread if it is `small`. Otherwise the request waits for a worker.
    pub(crate) async fn compute<T: Send + 'static>(
        &self,
        small: bool,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        if small {
            return Ok(work());
        }
        let _permit = self.acquire_permit()?;
        self.workers.run(work).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn at_the_limit_only_small_work_is_still_done() {
        let limit = WaitLimit::new(1);
        let permit = limit.acquire_permit().unwrap();
        assert_eq!(limit.compute(true, || 1).await, Ok(1));
        assert!(matches!(limit.compute(false, || 2).await, Err(Error::Replica(ReplicaError::Overloaded(_)))));
        drop(permit);
        assert_eq!(limit.compute(false, || 3).await, Ok(3));
    }

    #[tokio::test]
    async fn a_job_keeps_its_worker_after_its_caller_has_gone() {
        let (workers, (finish, finished)) = (Workers::new(1), std::sync::mpsc::channel::<()>());
        assert!(futures_util::future::poll_immediate(workers.run(move || finished.recv())).await.is_none());
        assert_eq!(workers.0.available_permits(), 0);
        drop(finish);
        assert_eq!(workers.run(|| 7).await, Ok(7));
    }
}
