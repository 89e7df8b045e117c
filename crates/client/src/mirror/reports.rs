//! What a mirror owes the service: its writes and refusals for the audit trail, and the closing of sessions.

use std::{
    collections::{HashMap, VecDeque},
    num::NonZeroU32,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use reqwest::Method;
use tagward_api::{Code, Report, Reported};
use tagward_core::{Class, Moment, Operation, Question, Reason, Scope, Stamp};
use tokio_util::sync::CancellationToken;

use super::{Shared, lock, session::Seat, standing::Standing};
use crate::{Error, clock, transport::Repeat};

const INTERVAL: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// The memory for what waits. Past half of it only writes are taken, so that refused reads cannot crowd them out.
const ROOM_BYTES: usize = 64 << 20;
/// Well within what the service takes in one request.
const REPORT_BYTES: usize = 512 << 10;
/// The operations that browse or read come first.
const TALLIED_OPERATIONS: usize = Operation::ReceiveEvents as usize + 1;

/// One session's refusals to browse or read since the last report, by operation and reason.
pub(super) struct Tally([[AtomicU32; Reason::ALL.len()]; TALLIED_OPERATIONS]);

impl Seat {
    /// Where such a decision is counted, unless each has a record of its own.
    #[inline]
    fn counter(&self, operation: Operation, reason: Reason) -> Option<&AtomicU32> {
        if reason.allows() || operation.class() == Class::Write {
            return None;
        }
        let Tally(counters) = &**self.tally.get_or_init(|| Box::new(Tally(Default::default())));
        counters.get(operation as usize)?.get(reason as usize)
    }
}

struct Noted {
    seat: Arc<Seat>,
    operation: Operation,
    reason: Reason,
    /// None for one that is over the service's limits.
    scope: Option<Scope>,
    with: Option<Scope>,
    stamp: Option<Stamp>,
    at: Moment,
    bytes: usize,
}

/// A record, with when it was made and the room that it takes.
type Ready = (Reported, Moment, usize);

#[derive(Default)]
pub(super) struct Outbox {
    noted: Mutex<Vec<Noted>>,
    /// Held while sending, so that records reach the service in order, and before their session's close.
    ready: tokio::sync::Mutex<VecDeque<Ready>>,
    closes: Mutex<VecDeque<Arc<str>>>,
    /// Of what is noted or ready.
    bytes: AtomicUsize,
    records: AtomicUsize,
    lost: AtomicU32,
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

    /// Past the first few, a refusal to browse or read costs one addition.
    #[inline]
    pub(super) fn note(&self, seat: &Arc<Seat>, standing: &Standing, question: &Question<'_>, reason: Reason) {
        let counter = seat.counter(question.operation, reason);
        if counter.is_none_or(|counter| (counter.fetch_add(1, Relaxed) as usize) < Report::MAX_SCOPES) {
            self.keep(seat, standing, question, reason);
        }
    }

    fn keep(&self, seat: &Arc<Seat>, standing: &Standing, question: &Question<'_>, reason: Reason) {
        let Question { operation, scope, with, .. } = *question;
        // `/` and a text of any length can be asked about, and neither may spoil the report.
        let [scope, with] =
            [Some(scope), with].map(|it| it.filter(|it| (1..REPORT_BYTES / 16).contains(&text_bytes(it))));
        let bytes =
            size_of::<Noted>() + seat.id.len() + 2 * scope.into_iter().chain(with).map(text_bytes).sum::<usize>();
        let room = if operation.class() == Class::Write { ROOM_BYTES } else { ROOM_BYTES / 2 };
        if self.bytes.load(Relaxed) + bytes > room {
            return self.lose(seat.counter(operation, reason).map_or(1, |counter| counter.swap(0, Relaxed)));
        }
        self.bytes.fetch_add(bytes, Relaxed);
        self.records.fetch_add(1, Relaxed);
        let (seat, scope, with, stamp) = (Arc::clone(seat), scope.cloned(), with.cloned(), standing.stamp());
        lock(&self.noted).push(Noted { seat, operation, reason, scope, with, stamp, at: clock::now(), bytes });
    }

    fn lose(&self, count: u32) {
        let _ = self.lost.try_update(Relaxed, Relaxed, |lost| Some(lost.saturating_add(count)));
    }

    fn free(&self, records: usize, bytes: usize) {
        self.records.fetch_sub(records, Relaxed);
        self.bytes.fetch_sub(bytes, Relaxed);
    }

    /// Makes records of what was noted: one of each tally, with its first scopes.
    fn gather(&self, ready: &mut VecDeque<Ready>) {
        let (noted, mut tallied) = (std::mem::take(&mut *lock(&self.noted)), HashMap::new());
        for Noted { seat, operation, reason, scope, with, stamp, at, bytes } in noted {
            let counter = seat.counter(operation, reason);
            let likeness = counter.map(|_| (Arc::clone(&seat.id), operation, reason));
            if let Some((first, _, held)) = likeness.as_ref().and_then(|it| ready.get_mut(*tallied.get(it)?)) {
                let count = counter.map_or(0, |counter| counter.swap(0, Relaxed));
                first.count = first.count.saturating_add(count);
                let room = first.scopes.len() < Report::MAX_SCOPES;
                first.scopes.extend(scope.filter(|scope| room && !first.scopes.contains(scope)));
                *held += bytes;
                self.free(1, 0);
            } else if let Some(count) = NonZeroU32::new(counter.map_or(1, |counter| counter.swap(0, Relaxed))) {
                tallied.extend(likeness.map(|likeness| (likeness, ready.len())));
                let (session, opening) = (seat.id.to_string(), seat.opening.clone());
                let (user, scopes) = (seat.standing.load().told.info.user.clone(), Vec::from_iter(scope));
                let record =
                    Reported { session, opening, user, operation, scopes, with, reason, stamp, count, ms_ago: 0 };
                ready.push_back((record, at, bytes));
            } else {
                // The report before has counted it.
                self.free(1, bytes);
            }
        }
    }
}

impl Shared {
    /// Sends all that waits now. What fails for a passing cause is kept.
    pub(super) async fn deliver(&self) -> Result<(), Error> {
        let mut ready = self.outbox.ready.lock().await;
        let closes = lock(&self.outbox.closes).len();
        self.outbox.gather(&mut ready);
        while !ready.is_empty() || self.outbox.lost.load(Relaxed) > 0 {
            self.report(&mut ready).await?;
        }
        let mut outcome = Ok(());
        for _ in 0..closes {
            let Some(id) = lock(&self.outbox.closes).front().cloned() else { break };
            match self.client.close_session(&id).await {
                Ok(()) => _ = lock(&self.outbox.closes).pop_front(),
                // A replica without its database can close only what it holds, which must not hold up the rest.
                Err(error) if error.code() == Some(Code::StoreUnavailable) => {
                    lock(&self.outbox.closes).rotate_left(1);
                    outcome = Err(error);
                }
                Err(error) => return Err(error),
            }
        }
        outcome
    }

    async fn report(&self, ready: &mut VecDeque<Ready>) -> Result<(), Error> {
        let (mut report, mut bytes) = (Report { decisions: Vec::new(), lost: self.outbox.lost.load(Relaxed) }, 0);
        for (record, at, held) in ready.iter().take(Report::MAX_DECISIONS) {
            let ms_ago = clock::now().since(*at).as_millis().try_into().unwrap_or(u32::MAX);
            report.decisions.push(Reported { ms_ago, ..record.clone() });
            bytes += held;
            if bytes >= REPORT_BYTES {
                break;
            }
        }
        let route = (Method::POST, &["clusters", self.cluster.as_str(), "reports"][..]);
        match self.client.0.call::<()>(route, Repeat::Freely, |http| http.json(&report)).await {
            Ok(_) => _ = self.outbox.lost.fetch_sub(report.lost, Relaxed),
            // Sending it again would hold up all that follows, for ever.
            Err(error) if matches!(error.code(), Some(Code::Malformed | Code::TooLarge)) && bytes > 0 => {
                tracing::error!(%error, "the service turned a mirror's report down: its records are lost");
                report.decisions.iter().for_each(|record| self.outbox.lose(record.count.get()));
            }
            Err(error) => return Err(error),
        }
        ready.drain(..report.decisions.len());
        self.outbox.free(report.decisions.len(), bytes);
        Ok(())
    }
}

/// Delivers regularly, and once more after `stop`.
pub(super) async fn deliver_until(shared: Arc<Shared>, stop: CancellationToken) {
    let mut pause = INTERVAL;
    loop {
        let running = stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_some();
        let delivered = shared.deliver().await;
        if let Some(error) = delivered.as_ref().err().filter(|_| pause == INTERVAL || !running) {
            tracing::warn!(%error, records = shared.outbox.len(), "the mirror cannot reach the audit trail");
        }
        if !running {
            return;
        }
        pause = if delivered.is_ok() { INTERVAL } else { (pause * 2).min(LONGEST_PAUSE) };
    }
}
