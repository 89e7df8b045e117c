//! What a mirror's handles, sessions and background tasks share.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tagward_core::Name;
use tokio::sync::Notify;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    outbox::{Delivery, Outbox, lock},
    session_inner::SessionInner,
    state::State,
};
use crate::{Client, Error};

const REPORT_INTERVAL: Duration = Duration::from_millis(250);
const MAX_REPORT_PAUSE: Duration = Duration::from_secs(4);

pub(super) struct Shared {
    pub(super) client: Client,
    pub(super) cluster: Name,
    /// Locked for every change, but never for a decision.
    state: Mutex<State<SessionOwner>>,
    pub(super) outbox: Outbox,
    /// Notified when the service enforces a generation that the mirror has not fetched yet.
    pub(super) outdated: Notify,
}

impl Shared {
    pub(super) fn new(client: Client, cluster: Name) -> Arc<Self> {
        Arc::new(Self {
            client,
            cluster,
            state: State::new().into(),
            outbox: Outbox::default(),
            outdated: Notify::new(),
        })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State<SessionOwner>> {
        lock(&self.state)
    }

    pub(super) async fn deliver(&self, delivery: Delivery) -> Result<(), Error> {
        self.outbox.deliver(&self.client, &self.cluster, delivery).await
    }

    /// Sends the outbox at a fixed interval, more slowly after a failure, and one last time after `stop`.
    pub(super) async fn deliver_until(self: Arc<Self>, stop: CancellationToken) {
        let (mut pause, mut running) = (REPORT_INTERVAL, true);
        while running {
            running = stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_some();
            let delivered = self.deliver(if running { Delivery::Due } else { Delivery::Everything }).await;
            if let Some(error) = delivered.as_ref().err().filter(|_| pause == REPORT_INTERVAL || !running) {
                tracing::warn!(%error, records = self.outbox.len(), "the mirror cannot reach the audit trail");
            }
            pause = if delivered.is_ok() { REPORT_INTERVAL } else { (pause * 2).min(MAX_REPORT_PAUSE) };
        }
    }
}

/// Shared by all handles of one session. It closes the session when the last handle is dropped.
pub(super) struct SessionOwner {
    pub(super) shared: Arc<Shared>,
    pub(super) inner: Arc<SessionInner>,
    /// Keeps the mirror's background tasks running.
    pub(super) _running: Arc<DropGuard>,
}

impl SessionOwner {
    pub(super) fn close(&self) {
        let mut state = self.shared.state();
        if !self.inner.snapshot.load().closed {
            state.update(&self.inner, None, true);
            self.shared.outbox.close(Arc::clone(&self.inner.id));
        }
    }
}

impl Drop for SessionOwner {
    fn drop(&mut self) {
        self.close();
    }
}
