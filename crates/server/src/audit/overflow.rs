//! Moves a burst from the queue to the spool.
//!
//! It has a thread of its own, since requests wait for it: it must not depend on the database, or on their threads.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::{
    queue::Queue,
    records::{events_in, into_batches},
    spool::Priority,
    spooler::Spooler,
};

/// Enough that syncing the file is a small part of the work.
pub(super) const SPOOL_PIECE_BYTES: usize = 2 << 20;

pub(super) struct Overflow {
    /// Held while records are in neither the queue nor the spool.
    moving: Arc<Mutex<()>>,
}

impl Overflow {
    /// The thread ends when the queue is closed.
    pub(super) fn start(queue: Arc<Queue>, spooler: Arc<Spooler>) -> Self {
        let moving = Arc::new(Mutex::new(()));
        let overflow = Self { moving: moving.clone() };
        let work = move || {
            while queue.wait_until_half_full() {
                let _moving = moving.blocking_lock();
                let (records, _) = queue.take(SPOOL_PIECE_BYTES);
                let events = events_in(&records);
                if into_batches(records).and_then(|it| spooler.append_blocking(&it, Priority::Normal)).is_err() {
                    queue.count_lost(events);
                }
            }
        };
        if let Err(error) = std::thread::Builder::new().name("audit-overflow".into()).spawn(work) {
            tracing::error!(%error, "cannot start the thread that moves a burst of audit records to the spool");
        }
        overflow
    }

    /// Returns once all that the thread has taken so far is in the spool, or is counted as lost.
    pub(super) async fn flush(&self) {
        drop(self.moving.lock().await);
    }
}
