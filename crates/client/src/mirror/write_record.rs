//! The value and the outcome of one write, shared by the queue for the audit trail and the gateway's handle.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tagward_api::{Reported, ReportedWrite};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    /// The write was refused, so it has no outcome.
    Refused,
    /// The write is allowed, and its record is queued. The outcome can still be added to that record.
    Waiting,
    /// The upstream gave this status.
    Finished(u32),
    /// No outcome will come.
    Abandoned,
    /// The record has left without an outcome, which now needs a record of its own.
    Reported,
}

#[derive(Debug)]
pub(super) struct WriteRecord {
    id: u64,
    /// `None` in the record of an outcome.
    value: Option<String>,
    progress: Mutex<Progress>,
}

impl WriteRecord {
    pub(super) fn new(value: String, progress: Progress) -> Arc<Self> {
        // Each `RandomState` has other keys. The id must differ from those of other writes, but need not be secret.
        Arc::new(Self { id: RandomState::new().hash_one(()), value: Some(value), progress: progress.into() })
    }

    pub(super) fn id(&self) -> String {
        format!("{:016x}", self.id)
    }

    pub(super) fn is_outcome(&self) -> bool {
        self.value.is_none()
    }

    /// An upper bound of what it adds to a report in JSON, where an escape takes up to six bytes.
    pub(super) fn bytes(&self) -> usize {
        let cost = |byte: u8| if byte < b' ' || byte == b'"' || byte == b'\\' { 6 } else { 1 };
        128 + self.value.iter().flat_map(|value| value.bytes()).map(cost).sum::<usize>()
    }

    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_waiting(&self) -> bool {
        *self.progress() == Progress::Waiting
    }

    /// Adds the status to the queued record. If that has left already, returns a record for the outcome alone.
    pub(super) fn finish(&self, status: u32) -> Option<Arc<Self>> {
        let finished = Progress::Finished(status);
        let before = std::mem::replace(&mut *self.progress(), finished);
        (before == Progress::Reported).then(|| Arc::new(Self { id: self.id, value: None, progress: finished.into() }))
    }

    pub(super) fn abandon(&self) {
        let mut progress = self.progress();
        if *progress == Progress::Waiting {
            *progress = Progress::Abandoned;
        }
    }

    /// The record as it is sent. An outcome that comes after this call gets a record of its own.
    pub(super) fn seal(&self, decision: Reported) -> ReportedWrite {
        let (upstream_status, needs_id) = match std::mem::replace(&mut *self.progress(), Progress::Reported) {
            Progress::Refused => (None, false),
            Progress::Finished(status) => (Some(status), self.is_outcome()),
            Progress::Waiting | Progress::Abandoned | Progress::Reported => (None, true),
        };
        let mut write = ReportedWrite::from(decision);
        (write.value, write.upstream_status) = (self.value.clone(), upstream_status);
        write.write_id = needs_id.then(|| self.id());
        write
    }
}
