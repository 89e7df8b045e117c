//! What is known of the connection to the store, and how to wait for news from it.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use tagward_core::Moment;
use tokio::sync::{Notify, watch};

use crate::clock;

#[derive(Debug, Clone, Default)]
pub(crate) struct Status {
    /// Why the last poll failed, if it did.
    pub(crate) error: Option<String>,
    /// Since when every poll has succeeded.
    pub(crate) online_since: Option<Moment>,
    /// When the last poll that succeeded began; until there is one, the snapshot's date.
    pub(crate) confirmed: Option<Moment>,
    /// When the last poll that has ended began.
    pub(super) polled: Option<Moment>,
}

#[derive(Debug, Default)]
pub(crate) struct Link {
    status: watch::Sender<Status>,
    loaded: AtomicBool,
    pub(super) wanted: Notify,
}

impl Link {
    pub(crate) fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    /// Whether the last poll succeeded. While it has not, nothing should wait for the store.
    pub(crate) fn is_online(&self) -> bool {
        self.status.borrow().online_since.is_some()
    }

    /// Whether the replica has loaded what its store or snapshot holds.
    pub(crate) fn is_loaded(&self) -> bool {
        self.loaded.load(Ordering::Acquire)
    }

    pub(super) fn update(&self, loaded: bool, change: impl FnOnce(&mut Status)) {
        self.loaded.fetch_or(loaded, Ordering::Release);
        self.status.send_modify(change);
    }

    /// Asks for a poll soon.
    pub(crate) fn nudge(&self) {
        self.wanted.notify_one();
    }

    /// Waits for a poll that begins after this call. However many wait, they share one.
    pub(crate) async fn catch_up(&self, patience: Duration) {
        let asked = Some(clock::now());
        self.nudge();
        self.wait_for(patience, |status| status.polled >= asked).await;
    }

    /// Waits until `reached` holds after some poll, and says whether it did in time.
    pub(crate) async fn wait_for(&self, patience: Duration, reached: impl FnMut(&Status) -> bool) -> bool {
        tokio::time::timeout(patience, self.status.subscribe().wait_for(reached)).await.is_ok_and(|seen| seen.is_ok())
    }
}
