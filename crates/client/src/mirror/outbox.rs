//! A mirror's queue for the service: decisions for the audit trail, and sessions to close.

use std::{
    collections::{HashMap, VecDeque},
    num::NonZeroU32,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use reqwest::Method;
use tagward_api::{Code, MirrorReport, Report, Reported, ReportedWrite};
use tagward_core::{Class, Moment, Name, Operation, Reason, Scope, Stamp};

use super::{
    handoff::Handoff,
    kept_scope::{Keep, KeptScope},
    session_inner::SessionInner,
    snapshot::SessionSnapshot,
    write_record::WriteRecord,
};
use crate::{Client, Error, clock, transport::Retry};

/// The queue's memory limit. Above half of it only writes are accepted, so that refused reads cannot displace them.
const MAX_QUEUE_BYTES: usize = 64 << 20;
/// The size of one report, well below the service's limit for a request.
const REPORT_BYTES: usize = 512 << 10;
/// How long the record of a write waits for its outcome, so that most writes need only one record.
const OUTCOME_WAIT: Duration = Duration::from_secs(1);

/// An operation, its scope, and its second scope.
pub(super) type Asked<'a, S> = (Operation, &'a S, Option<&'a S>);

/// Which records to send.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    /// All but those of writes that still wait for their outcome.
    Due,
    Everything,
}

struct PendingDecision {
    inner: Arc<SessionInner>,
    operation: Operation,
    reason: Reason,
    /// `None` if the scope is the root, or too long to report.
    scope: Option<KeptScope>,
    with: Option<KeptScope>,
    stamp: Option<Stamp>,
    write: Option<Arc<WriteRecord>>,
    at: Moment,
    bytes: usize,
}

impl PendingDecision {
    /// A closed session's records do not wait: the service must have them before it closes the session too.
    fn waits_for_outcome(&self) -> bool {
        self.write.as_ref().is_some_and(|write| write.is_waiting())
            && clock::now().since(self.at) < OUTCOME_WAIT
            && !self.inner.snapshot.load().closed
    }
}

/// The list of a report that a record belongs in.
#[derive(Clone, Copy)]
enum List {
    Decisions,
    Writes,
    Outcomes,
}

struct ReadyRecord {
    record: ReportedWrite,
    list: List,
    /// The time of its first decision.
    at: Moment,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Outbox {
    pending: Handoff<PendingDecision>,
    /// The writes that have left `pending` and still wait for their outcome.
    waiting: Mutex<Vec<PendingDecision>>,
    /// Locked while sending, so that records reach the service in order, and before their session is closed.
    ready: tokio::sync::Mutex<VecDeque<ReadyRecord>>,
    closes: Mutex<VecDeque<Arc<str>>>,
    /// The total size of `pending`, `waiting` and `ready`.
    bytes: AtomicUsize,
    records: AtomicUsize,
    lost: AtomicU32,
}

/// Ignores poisoning: every change leaves the data valid, so one thread's panic need not stop the others.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn text_bytes(scope: &Scope) -> usize {
    let path = scope.path().into_iter().flat_map(|path| path.segments()).map(|segment| segment.as_str().len() + 1);
    path.sum::<usize>() + scope.id().map_or(0, str::len)
}

impl Outbox {
    pub(super) fn len(&self) -> usize {
        self.records.load(Relaxed)
    }

    pub(super) fn close(&self, id: Arc<str>) {
        lock(&self.closes).push_back(id);
    }

    /// Queues a decision. After the first few of its kind, a refusal to browse or read only increments a counter.
    #[inline]
    pub(super) fn record(
        &self,
        inner: &Arc<SessionInner>,
        snapshot: &SessionSnapshot,
        asked: Asked<'_, impl Keep>,
        reason: Reason,
    ) {
        let (operation, ..) = asked;
        let counter = inner.counter(operation, reason);
        if counter.is_none_or(|counter| (counter.fetch_add(1, Relaxed) as usize) < Report::MAX_SCOPES) {
            self.enqueue(inner, snapshot.stamp(), asked, reason, None);
        }
    }

    pub(super) fn enqueue<S: Keep>(
        &self,
        inner: &Arc<SessionInner>,
        stamp: Option<Stamp>,
        (operation, scope, with): Asked<'_, S>,
        reason: Reason,
        write: Option<Arc<WriteRecord>>,
    ) {
        let text_bytes = |scope: &S| text_bytes(scope.borrow());
        // Leave out the root and very long scopes: the service would reject the whole report because of them.
        let [scope, with] =
            [Some(scope), with].map(|it| it.filter(|it| (1..REPORT_BYTES / 16).contains(&text_bytes(it))));
        let bytes = size_of::<PendingDecision>()
            + inner.id.len()
            + write.as_ref().map_or(0, |write| write.bytes())
            + 2 * scope.into_iter().chain(with).map(text_bytes).sum::<usize>();
        let room = if operation.class() == Class::Write { MAX_QUEUE_BYTES } else { MAX_QUEUE_BYTES / 2 };
        if self.bytes.load(Relaxed) + bytes > room {
            return self.count_lost(inner.counter(operation, reason).map_or(1, |counter| counter.swap(0, Relaxed)));
        }
        self.bytes.fetch_add(bytes, Relaxed);
        self.records.fetch_add(1, Relaxed);
        let (inner, scope, with) = (Arc::clone(inner), scope.map(S::keep), with.map(S::keep));
        self.pending.push(PendingDecision {
            inner,
            operation,
            reason,
            scope,
            with,
            stamp,
            write,
            at: clock::now(),
            bytes,
        });
    }

    fn count_lost(&self, count: u32) {
        let _ = self.lost.try_update(Relaxed, Relaxed, |lost| Some(lost.saturating_add(count)));
    }

    fn free(&self, records: usize, bytes: usize) {
        self.records.fetch_sub(records, Relaxed);
        self.bytes.fetch_sub(bytes, Relaxed);
    }

    /// Turns the pending decisions into records. Counted refusals of one kind become one record with the first scopes.
    fn build_records(&self, ready: &mut VecDeque<ReadyRecord>, delivery: Delivery) {
        let (mut pending, mut merged) = (std::mem::take(&mut *lock(&self.waiting)), HashMap::new());
        self.pending.take(&mut pending);
        if delivery == Delivery::Due {
            *lock(&self.waiting) = pending.extract_if(.., |decision| decision.waits_for_outcome()).collect();
        }
        for PendingDecision { inner, operation, reason, scope, with, stamp, write, at, bytes } in pending {
            let [scope, with] = [scope, with].map(|kept| kept.map(KeptScope::into_scope));
            let counter = inner.counter(operation, reason);
            let merge_key = counter.map(|_| (Arc::clone(&inner.id), operation, reason));
            if let Some(earlier) = merge_key.as_ref().and_then(|it| ready.get_mut(*merged.get(it)?)) {
                let first = &mut earlier.record.decision;
                let count = counter.map_or(0, |counter| counter.swap(0, Relaxed));
                first.count = first.count.saturating_add(count);
                let room = first.scopes.len() < Report::MAX_SCOPES;
                first.scopes.extend(scope.filter(|scope| room && !first.scopes.contains(scope)));
                earlier.bytes += bytes;
                self.free(1, 0);
            } else if let Some(count) = NonZeroU32::new(counter.map_or(1, |counter| counter.swap(0, Relaxed))) {
                merged.extend(merge_key.map(|merge_key| (merge_key, ready.len())));
                let (session, opening) = (inner.id.to_string(), inner.opening.clone());
                let (user, scopes) = (inner.snapshot.load().view.info.user.clone(), Vec::from_iter(scope));
                let record =
                    Reported { session, opening, user, operation, scopes, with, reason, stamp, count, ms_ago: 0 };
                let (record, list) = match write {
                    None => (record.into(), List::Decisions),
                    Some(write) => (write.seal(record), if write.is_outcome() { List::Outcomes } else { List::Writes }),
                };
                ready.push_back(ReadyRecord { record, list, at, bytes });
            } else {
                // The previous report already included this decision in its count.
                self.free(1, bytes);
            }
        }
    }

    /// Sends what is queued now. After a transient error, the rest stays queued.
    pub(super) async fn deliver(&self, client: &Client, cluster: &Name, delivery: Delivery) -> Result<(), Error> {
        let mut ready = self.ready.lock().await;
        let closes = lock(&self.closes).len();
        self.build_records(&mut ready, delivery);
        while !ready.is_empty() || self.lost.load(Relaxed) > 0 {
            self.send_report(client, cluster, &mut ready).await?;
        }
        let mut outcome = Ok(());
        for _ in 0..closes {
            let Some(id) = lock(&self.closes).front().cloned() else { break };
            match client.close_session(&id).await {
                Ok(()) => _ = lock(&self.closes).pop_front(),
                // Without its database, a replica can close only the sessions in its memory. Go on with the others.
                Err(error) if error.code() == Some(Code::StoreUnavailable) => {
                    lock(&self.closes).rotate_left(1);
                    outcome = Err(error);
                }
                Err(error) => return Err(error),
            }
        }
        outcome
    }

    async fn send_report(
        &self,
        client: &Client,
        cluster: &Name,
        ready: &mut VecDeque<ReadyRecord>,
    ) -> Result<(), Error> {
        let (mut report, lost) = (MirrorReport::default(), self.lost.load(Relaxed));
        report.lost = lost;
        let (mut count, mut bytes) = (0, 0);
        for next in ready.iter().take(Report::MAX_DECISIONS) {
            let mut record = next.record.clone();
            record.decision.ms_ago = clock::now().since(next.at).as_millis().try_into().unwrap_or(u32::MAX);
            match next.list {
                List::Decisions => report.decisions.push(record.decision),
                List::Writes => report.writes.push(record),
                List::Outcomes => report.outcomes.push(record),
            }
            (count, bytes) = (count + 1, bytes + next.bytes);
            if bytes >= REPORT_BYTES {
                break;
            }
        }
        match post_report(client, cluster, report).await {
            Ok(()) => _ = self.lost.fetch_sub(lost, Relaxed),
            // Drop the report: it would be rejected every time, and block all later ones.
            Err(error) if matches!(error.code(), Some(Code::Malformed | Code::TooLarge)) && bytes > 0 => {
                tracing::error!(%error, "the service turned a mirror's report down: its records are lost");
                ready.iter().take(count).for_each(|it| self.count_lost(it.record.decision.count.get()));
            }
            Err(error) => return Err(error),
        }
        ready.drain(..count);
        self.free(count, bytes);
        Ok(())
    }
}

/// A service of version 0.1.0 rejects a report with values. It gets the decisions alone, and the outcomes count as lost.
async fn post_report(client: &Client, cluster: &Name, mut report: MirrorReport) -> Result<(), Error> {
    let route = (Method::POST, &["clusters", cluster.as_str(), "reports"][..]);
    loop {
        let has_values = !report.writes.is_empty() || !report.outcomes.is_empty();
        match client.0.call::<()>(route.clone(), Retry::Always, |http| http.json(&report)).await {
            Err(error) if has_values && error.code() == Some(Code::Malformed) => {
                tracing::warn!(%error, "writes are recorded without their values and outcomes: upgrade the service");
                report.decisions.extend(report.writes.drain(..).map(|write| write.decision));
                report.lost = report.lost.saturating_add(report.outcomes.drain(..).len() as u32);
            }
            result => return result.map(drop),
        }
    }
}
