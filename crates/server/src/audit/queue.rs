//! Where records wait for the writer. It is bounded in bytes, since callers choose the length of the text.
//!
//! Repeated refusals are merged as they arrive, so that a flood of them takes no room.

use std::{sync::Mutex, time::Instant};

use prometheus_client::metrics::counter::Counter;
use tagward_store::AuditRecord;

use super::{coalesce::Coalescer, records::weight};
use crate::concurrency::lock;

pub(super) struct Queue {
    /// Held only to push or to swap. A push wakes no task: the writer empties the queue on a timer.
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
