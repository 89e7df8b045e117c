//! The data of one mirrored session, which its handles and the mirror's background tasks share.

use std::sync::{Arc, atomic::AtomicU32};

use arc_swap::ArcSwap;
use tagward_core::{Class, Operation, Reason};
use tokio::sync::watch;

use super::snapshot::SessionSnapshot;

/// A session's refusals since the last report, by operation and reason. Only the operations that browse or read are
/// counted; they come first in `Operation`.
type RefusalCounts = [[AtomicU32; Reason::ALL.len()]; Operation::ReceiveEvents as usize + 1];

pub(super) struct SessionInner {
    pub(super) id: Arc<str>,
    pub(super) opening: String,
    pub(super) snapshot: ArcSwap<SessionSnapshot>,
    pub(super) changes: watch::Sender<()>,
    refusal_counts: RefusalCounts,
}

impl SessionInner {
    pub(super) fn new(snapshot: Arc<SessionSnapshot>) -> Self {
        let (id, opening) = (snapshot.view.info.id.as_str().into(), snapshot.view.info.opening.clone());
        Self {
            id,
            opening,
            snapshot: snapshot.into(),
            changes: watch::Sender::new(()),
            refusal_counts: RefusalCounts::default(),
        }
    }

    /// The counter for this kind of decision. Writes and Allows have none, because each gets its own audit record.
    #[inline]
    pub(super) fn counter(&self, operation: Operation, reason: Reason) -> Option<&AtomicU32> {
        if reason.allows() || operation.class() == Class::Write {
            return None;
        }
        self.refusal_counts.get(operation as usize)?.get(reason as usize)
    }
}

/// Notifies a task when answers may have changed.
#[derive(Debug, Clone)]
pub struct Changes(pub(super) watch::Receiver<()>);

impl Changes {
    /// Waits for a change since this value was created or last returned: a new stamp, data that became stale or fresh
    /// again, or a closed session. Several changes may give one notification. It is safe to cancel.
    pub async fn next(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
    }
}
