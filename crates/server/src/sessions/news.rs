//! Wakes the event streams. It carries no state: a stream looks for itself at what has changed.

use std::sync::Arc;

use tagward_core::Name;
use tokio::sync::broadcast;

/// A stream that is further behind is told so by the channel, and looks at everything again.
const BACKLOG: usize = 4096;

#[derive(Debug, Clone)]
pub(crate) enum Change {
    /// A gateway's session of this id was opened, closed, or read from the store.
    Session(Name, Arc<str>),
    /// Any session may have been.
    AnySession,
    /// A policy, a key or an account has changed.
    Other,
}

#[derive(Debug)]
pub(crate) struct News(broadcast::Sender<Change>);

impl Default for News {
    fn default() -> Self {
        Self(broadcast::Sender::new(BACKLOG))
    }
}

impl News {
    /// Call it once the change can be seen.
    pub(crate) fn tell(&self, change: Change) {
        // It fails only where nobody listens.
        let _ = self.0.send(change);
    }

    pub(crate) fn listen(&self) -> broadcast::Receiver<Change> {
        self.0.subscribe()
    }
}
