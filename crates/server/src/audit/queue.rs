//! Where records wait for the writer. It is bounded in bytes, since callers choose the length of the text.

use std::sync::{Mutex, MutexGuard, PoisonError};

use prometheus_client::metrics::counter::Counter;
use tagward_store::AuditRecord;

pub(super) struct Queue {
    /// Held only to push or to swap. Nobody is woken: the writer comes by on its own.
    waiting: Mutex<Waiting>,
    limit: usize,
    dropped: Counter,
}

#[derive(Default)]
struct Waiting {
    records: Vec<AuditRecord>,
    bytes: usize,
    /// Events dropped since the last gap record.
    lost: u64,
    closed: bool,
}

/// About how much memory a record takes.
pub(super) fn weight(record: &AuditRecord) -> usize {
    let AuditRecord { session, user, scope, with, detail, reason, signer, verifier, scopes, .. } = record;
    let texts =
        [session.as_deref(), user.as_deref(), scope.as_deref(), with.as_deref(), detail.as_deref(), reason.as_deref()];
    let signed = [signer, verifier].into_iter().flatten();
    size_of::<AuditRecord>()
        + texts.into_iter().flatten().map(str::len).sum::<usize>()
        + signed.map(|by| by.user.len() + by.comment.as_ref().map_or(0, String::len)).sum::<usize>()
        + scopes.iter().map(String::len).sum::<usize>()
}

impl Queue {
    pub(super) fn new(limit: usize, dropped: Counter) -> Self {
        Self { waiting: Mutex::default(), limit, dropped }
    }

    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn push(&self, record: AuditRecord) {
        let weight = weight(&record);
        let mut waiting = self.waiting();
        if waiting.bytes + weight <= self.limit && !waiting.closed {
            waiting.bytes += weight;
            waiting.records.push(record);
        } else {
            waiting.lost = waiting.lost.saturating_add(record.count);
            self.dropped.inc_by(record.count);
        }
    }

    /// Takes the records, and the number of events that found no room. After the `last` time, none finds any.
    pub(super) fn take(&self, last: bool) -> (Vec<AuditRecord>, u64) {
        let taken = std::mem::replace(&mut *self.waiting(), Waiting { closed: last, ..Waiting::default() });
        (taken.records, taken.lost)
    }
}
