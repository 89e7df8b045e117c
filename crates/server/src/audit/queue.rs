//! Where records wait for the writer. It is bounded in bytes, since callers choose the length of the text.
//!
//! Repeated refusals are merged as they arrive, so that a flood of them takes no room.

use std::{
    collections::VecDeque,
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use prometheus_client::metrics::counter::Counter;
use tagward_store::AuditRecord;
use tokio::runtime::{Handle, RuntimeFlavor};

use super::{coalesce::Coalescer, records::weight};
use crate::concurrency::lock;

/// A batch is never split, so it must be small enough to cross a slow link soon.
const BATCH_BYTES: usize = 64 << 10;
/// If nothing leaves a full queue for this long, the spool's disk hangs. Decisions must not hang with it.
const STALL: Duration = Duration::from_secs(10);

pub(super) struct Queue {
    /// Held only to push or to take. A push wakes nobody until the queue is half full: the writer comes on a timer.
    waiting: Mutex<Waiting>,
    half_full: Condvar,
    has_room: Condvar,
    limit: usize,
    dropped: Counter,
}

#[derive(Default)]
struct Waiting {
    /// The records of each future batch, and their bytes.
    batches: VecDeque<(Vec<AuditRecord>, usize)>,
    bytes: usize,
    coalescer: Coalescer,
    /// Events dropped since the last gap record.
    lost: u64,
    /// How often records have been taken, and that number when the queue last stalled.
    takes: u64,
    stalled_at: Option<u64>,
    closed: bool,
}

impl Waiting {
    fn add(&mut self, record: AuditRecord) {
        let weight = weight(&record);
        self.bytes += weight;
        match self.batches.back_mut().filter(|(_, bytes)| *bytes + weight <= BATCH_BYTES) {
            Some((records, bytes)) => {
                records.push(record);
                *bytes += weight;
            }
            None => self.batches.push_back((vec![record], weight)),
        }
    }
}

impl Queue {
    pub(super) fn new(limit: usize, dropped: Counter) -> Self {
        Self { waiting: Mutex::default(), half_full: Condvar::new(), has_room: Condvar::new(), limit, dropped }
    }

    /// If the queue is full, this blocks until some of it has been moved to the spool.
    pub(super) fn push(&self, record: AuditRecord) {
        let mut waiting = lock(&self.waiting);
        let ready = if waiting.closed { Some(record) } else { waiting.coalescer.add(record, Instant::now) };
        let Some(record) = ready else { return };
        if !self.must_wait(&waiting) {
            return self.add_or_drop(waiting, record);
        }
        drop(waiting);
        let wait = || self.add_or_drop(self.wait_for_room(), record);
        // This hands the thread's other requests to another thread.
        match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
            Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(wait),
            _ => wait(),
        }
    }

    fn must_wait(&self, waiting: &Waiting) -> bool {
        waiting.bytes >= self.limit && !waiting.closed && waiting.stalled_at != Some(waiting.takes)
    }

    fn wait_for_room(&self) -> MutexGuard<'_, Waiting> {
        let mut waiting = lock(&self.waiting);
        while self.must_wait(&waiting) {
            let takes = waiting.takes;
            let outcome;
            (waiting, outcome) = self.has_room.wait_timeout(waiting, STALL).unwrap_or_else(PoisonError::into_inner);
            if outcome.timed_out() && waiting.takes == takes {
                waiting.stalled_at = Some(takes);
            }
        }
        waiting
    }

    fn add_or_drop(&self, mut waiting: MutexGuard<'_, Waiting>, record: AuditRecord) {
        if waiting.bytes >= self.limit || waiting.closed {
            drop(waiting);
            return self.count_lost(record.count);
        }
        waiting.add(record);
        if self.is_half_full(&waiting) {
            self.half_full.notify_one();
        }
    }

    fn is_half_full(&self, waiting: &Waiting) -> bool {
        waiting.bytes > self.limit / 2
    }

    /// Blocks until the queue is more than half full. Returns false once it is closed.
    pub(super) fn wait_until_half_full(&self) -> bool {
        let idle = |waiting: &mut Waiting| !waiting.closed && !self.is_half_full(waiting);
        !self.half_full.wait_while(lock(&self.waiting), idle).unwrap_or_else(PoisonError::into_inner).closed
    }

    /// Queues the merged records whose second is over by `now`, or else all of those. Returns the bytes that wait.
    pub(super) fn release_merged(&self, now: Option<Instant>) -> usize {
        let mut waiting = lock(&self.waiting);
        waiting.coalescer.release(now).into_iter().for_each(|record| waiting.add(record));
        if self.is_half_full(&waiting) {
            self.half_full.notify_one();
        }
        waiting.bytes
    }

    /// Takes the oldest batches: as many as fit in `budget`, and at least one. Returns them with their bytes.
    pub(super) fn take(&self, budget: usize) -> (Vec<Vec<AuditRecord>>, usize) {
        let (mut waiting, mut taken, mut total) = (lock(&self.waiting), Vec::new(), 0);
        while let Some((records, bytes)) =
            waiting.batches.pop_front_if(|(_, bytes)| total == 0 || total + *bytes <= budget)
        {
            taken.push(records);
            total += bytes;
        }
        waiting.bytes -= total;
        waiting.takes += 1;
        self.has_room.notify_all();
        (taken, total)
    }

    pub(super) fn len(&self) -> usize {
        let waiting = lock(&self.waiting);
        waiting.batches.iter().map(|(records, _)| records.len()).sum::<usize>() + waiting.coalescer.len()
    }

    /// Counts events whose records are dropped.
    pub(super) fn count_lost(&self, events: u64) {
        let mut waiting = lock(&self.waiting);
        waiting.lost = waiting.lost.saturating_add(events);
        self.dropped.inc_by(events);
    }

    /// The events that were dropped since the last call.
    pub(super) fn take_lost(&self) -> u64 {
        std::mem::take(&mut lock(&self.waiting).lost)
    }

    /// From now on, no record finds room.
    pub(super) fn close(&self) {
        lock(&self.waiting).closed = true;
        self.half_full.notify_all();
        self.has_room.notify_all();
    }
}
