//! Where records wait for the writer. It is bounded in bytes, since callers choose the length of the text.
//!
//! Like refusals are merged as they come, so that a flood of them takes no room.

use std::{sync::Mutex, time::Instant};

use prometheus_client::metrics::counter::Counter;
use tagward_store::AuditRecord;

use super::coalesce::Coalescer;
use crate::service::lock;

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
    coalescer: Coalescer,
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

    pub(super) fn push(&self, record: AuditRecord) {
        let mut waiting = lock(&self.waiting);
        let ready = if waiting.closed { Some(record) } else { waiting.coalescer.add(record, Instant::now) };
        let Some(record) = ready else { return };
        let weight = weight(&record);
        if waiting.bytes + weight <= self.limit && !waiting.closed {
            waiting.bytes += weight;
            waiting.records.push(record);
        } else {
            waiting.lost = waiting.lost.saturating_add(record.count);
            self.dropped.inc_by(record.count);
        }
    }

    /// Takes the records, with the merged ones whose second is over by `now`, or else with all of those.
    pub(super) fn take(&self, now: Option<Instant>) -> Taken {
        let mut waiting = lock(&self.waiting);
        let mut records = std::mem::take(&mut waiting.records);
        records.extend(waiting.coalescer.release(now));
        waiting.bytes = 0;
        Taken { records, lost: std::mem::take(&mut waiting.lost), held: waiting.coalescer.len() }
    }

    /// From now on, no record finds room.
    pub(super) fn close(&self) {
        lock(&self.waiting).closed = true;
    }
}

pub(super) struct Taken {
    pub(super) records: Vec<AuditRecord>,
    /// Events that found no room.
    pub(super) lost: u64,
    /// Records that stay behind, for more to be merged into them.
    pub(super) held: usize,
}
