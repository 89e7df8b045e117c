//! Tells the event streams that something has changed. A stream then reads the present state for itself.

use std::sync::Arc;

use tagward_core::Name;
use tokio::sync::broadcast;

/// A stream that falls further behind than this is told so by the channel, and reads all its sessions again.
const BACKLOG: usize = 4096;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Change {
    /// A gateway's session with this id was opened, closed, or read from the store.
    Session(Name, Arc<str>),
    /// That may have happened to any session.
    AnySession,
    /// A policy, a key or an account has changed.
    Other,
}

/// Clones share their subscribers.
#[derive(Debug, Clone)]
pub(crate) struct ChangeBus(broadcast::Sender<Change>);

impl ChangeBus {
    pub(crate) fn new() -> Self {
        Self(broadcast::Sender::new(BACKLOG))
    }

    /// Call it only after the change has become visible.
    pub(crate) fn publish(&self, change: Change) {
        // It fails only if there is no subscriber.
        let _ = self.0.send(change);
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Change> {
        self.0.subscribe()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subscriber_gets_later_changes_or_is_told_that_it_missed_some() {
        let bus = ChangeBus::new();
        bus.publish(Change::AnySession);
        let mut subscriber = bus.subscribe();
        bus.clone().publish(Change::Other);
        assert_eq!(subscriber.try_recv(), Ok(Change::Other));
        (0..=BACKLOG).for_each(|_| bus.publish(Change::Other));
        assert_eq!(subscriber.try_recv(), Err(broadcast::error::TryRecvError::Lagged(1)));
    }
}
