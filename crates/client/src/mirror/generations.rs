//! Decides which generation a mirror enforces, and until when, from what the replicas report.

use std::time::Duration;

use tagward_api::PolicyState;
use tagward_core::{Digest, Moment, Reason};

use crate::clock;

const NEVER: Moment = Moment::from_micros(i64::MIN);

/// What a replica reported about its policy, with the times converted to this machine's clock.
#[derive(Debug, Clone, Copy)]
pub(super) struct PolicyStatus {
    pub(super) generation: Option<(u64, Digest)>,
    fresh_until: Moment,
    /// At this moment or later, this generation was the latest one in the database.
    confirmed: Moment,
    received: Moment,
    /// The replica refuses every question, and not because the policy is missing or stale.
    pub(super) refused: bool,
}

impl PolicyStatus {
    /// Converts a `state` that has just arrived, in answer to a request that was sent at `sent`.
    pub(super) fn new(state: &PolicyState, sent: Moment) -> Self {
        let reported_at = clock::reported_at(sent, state.elapsed_ms);
        Self {
            generation: state.generation.zip(state.digest),
            fresh_until: clock::deadline(reported_at, state.valid_for_ms),
            confirmed: state.confirmed_ms_ago.map_or(NEVER, |age| reported_at - Duration::from_millis(age)),
            received: clock::now(),
            refused: !matches!(state.refusal, None | Some(Reason::NoPolicy | Reason::PolicyStale)),
        }
    }
}

/// How a reported generation relates to the one that the mirror enforces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Relation {
    Same,
    /// It replaces the mirror's: it has a higher number, or the database confirmed it later, as after a restore.
    Successor,
    /// The replica lags behind the mirror.
    Behind,
}

#[derive(Debug)]
pub(super) struct GenerationTracker {
    generation: Option<(u64, Digest)>,
    pub(super) fresh_until: Moment,
    /// When a replica last reported this generation.
    last_reported: Moment,
    /// When a restore of the database was last noticed. A higher generation confirmed before then was lost in it.
    restored_at: Moment,
}

impl Default for GenerationTracker {
    fn default() -> Self {
        Self { generation: None, fresh_until: NEVER, last_reported: NEVER, restored_at: NEVER }
    }
}

impl GenerationTracker {
    fn is_older_than(&self, status: &PolicyStatus) -> bool {
        self.generation.map(|(number, _)| number) < status.generation.map(|(number, _)| number)
    }

    pub(super) fn relation(&self, status: &PolicyStatus) -> Relation {
        if status.generation == self.generation {
            Relation::Same
        } else if status.confirmed > self.last_reported
            || self.is_older_than(status) && status.confirmed >= self.restored_at
        {
            Relation::Successor
        } else {
            Relation::Behind
        }
    }

    /// Records a status whose relation is not `Behind`.
    pub(super) fn accept(&mut self, status: &PolicyStatus) {
        if status.generation != self.generation {
            if !self.is_older_than(status) {
                self.restored_at = status.confirmed;
            }
            (self.generation, self.fresh_until) = (status.generation, NEVER);
        }
        (self.fresh_until, self.last_reported) =
            (self.fresh_until.max(status.fresh_until), self.last_reported.max(status.received));
    }
}

#[cfg(test)]
mod tests {
    use tagward_core::Document;

    use super::{Relation::*, *};

    /// A status for one generation and content, confirmed and received at these times, and fresh for 100 µs.
    fn status(number: u64, content: &str, confirmed: i64, received: i64) -> PolicyStatus {
        let generation = (number > 0).then(|| (number, Document::new(content.parse().unwrap()).digest()));
        let [fresh_until, confirmed, received] = [confirmed + 100, confirmed, received].map(Moment::from_micros);
        PolicyStatus { generation, fresh_until, confirmed, received, refused: false }
    }

    #[test]
    fn only_the_database_can_take_a_mirror_back() {
        let mut tracker = GenerationTracker::default();
        let mut hear = |status: PolicyStatus| {
            let relation = tracker.relation(&status);
            if relation != Behind {
                tracker.accept(&status);
            }
            (relation, tracker.fresh_until.as_micros())
        };
        assert_eq!(hear(status(5, "a", 10, 12)), (Successor, 110));
        assert_eq!(hear(status(5, "a", 20, 22)), (Same, 120));
        assert_eq!(hear(status(5, "a", 15, 23)), (Same, 120));
        for lagging in [status(4, "b", 21, 30), status(5, "b", 21, 30), status(0, "a", 21, 30)] {
            assert_eq!(hear(lagging), (Behind, 120));
        }
        assert_eq!(hear(status(6, "c", 19, 31)), (Successor, 119));
        assert_eq!(hear(status(4, "b", 40, 41)), (Successor, 140));
        assert_eq!(hear(status(6, "c", 35, 42)), (Behind, 140));
        assert_eq!(hear(status(4, "d", 50, 51)), (Successor, 150));
        assert_eq!(hear(status(0, "a", 60, 61)).0, Successor);
    }
}
