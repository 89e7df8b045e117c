//! Which generation a mirror may enforce, and until when, given what replicas say of theirs.

use std::time::Duration;

use tagward_api::PolicyState;
use tagward_core::{Digest, Moment};

use crate::clock;

const NEVER: Moment = Moment::from_micros(i64::MIN);

/// What a replica said, on this machine's clock.
#[derive(Debug, Clone, Copy)]
pub(super) struct Claim {
    pub(super) generation: Option<(u64, Digest)>,
    fresh_until: Moment,
    /// The database held this as its latest then, or later.
    confirmed: Moment,
    received: Moment,
}

impl Claim {
    /// `state` has just come, in answer to a request that was sent at `sent`.
    pub(super) fn new(state: &PolicyState, sent: Moment) -> Self {
        let anchor = clock::anchor(sent, state.elapsed_ms);
        Self {
            generation: state.generation.zip(state.digest),
            fresh_until: clock::deadline(anchor, state.valid_for_ms),
            confirmed: state.confirmed_ms_ago.map_or(NEVER, |age| anchor - Duration::from_millis(age)),
            received: clock::now(),
        }
    }
}

/// How a claim stands to what the mirror holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Relation {
    Same,
    /// A later generation; or anything that the database has held since, as after a restore.
    Successor,
    /// The replica lags.
    Behind,
}

#[derive(Debug)]
pub(super) struct Lineage {
    generation: Option<(u64, Digest)>,
    pub(super) fresh_until: Moment,
    /// When a replica last spoke for this generation.
    heard: Moment,
    /// When the database was last found restored. A higher number from before then is from the history that it lost.
    rewound: Moment,
}

impl Default for Lineage {
    fn default() -> Self {
        Self { generation: None, fresh_until: NEVER, heard: NEVER, rewound: NEVER }
    }
}

impl Lineage {
    fn is_below(&self, claim: &Claim) -> bool {
        self.generation.map(|(number, _)| number) < claim.generation.map(|(number, _)| number)
    }

    pub(super) fn relation(&self, claim: &Claim) -> Relation {
        if claim.generation == self.generation {
            Relation::Same
        } else if claim.confirmed > self.heard || self.is_below(claim) && claim.confirmed >= self.rewound {
            Relation::Successor
        } else {
            Relation::Behind
        }
    }

    /// Takes up a claim that is not behind.
    pub(super) fn accept(&mut self, claim: &Claim) {
        if claim.generation != self.generation {
            if !self.is_below(claim) {
                self.rewound = claim.confirmed;
            }
            (self.generation, self.fresh_until) = (claim.generation, NEVER);
        }
        (self.fresh_until, self.heard) = (self.fresh_until.max(claim.fresh_until), self.heard.max(claim.received));
    }
}

#[cfg(test)]
mod tests {
    use tagward_core::Document;

    use super::{Relation::*, *};

    /// A generation with a content, confirmed and heard of at these times, and good for 100 from the first.
    fn claim(number: u64, content: &str, confirmed: i64, received: i64) -> Claim {
        let generation = (number > 0).then(|| (number, Document::new(content.parse().unwrap()).digest()));
        let [fresh_until, confirmed, received] = [confirmed + 100, confirmed, received].map(Moment::from_micros);
        Claim { generation, fresh_until, confirmed, received }
    }

    #[test]
    fn only_the_database_can_take_a_mirror_back() {
        let mut lineage = Lineage::default();
        let mut hear = |claim: Claim| {
            let relation = lineage.relation(&claim);
            if relation != Behind {
                lineage.accept(&claim);
            }
            (relation, lineage.fresh_until.as_micros())
        };
        assert_eq!(hear(claim(5, "a", 10, 12)), (Successor, 110));
        assert_eq!(hear(claim(5, "a", 20, 22)), (Same, 120));
        assert_eq!(hear(claim(5, "a", 15, 23)), (Same, 120));
        for lagging in [claim(4, "b", 21, 30), claim(5, "b", 21, 30), claim(0, "a", 21, 30)] {
            assert_eq!(hear(lagging), (Behind, 120));
        }
        assert_eq!(hear(claim(6, "c", 19, 31)), (Successor, 119));
        assert_eq!(hear(claim(4, "b", 40, 41)), (Successor, 140));
        assert_eq!(hear(claim(6, "c", 35, 42)), (Behind, 140));
        assert_eq!(hear(claim(4, "d", 50, 51)), (Successor, 150));
        assert_eq!(hear(claim(0, "a", 60, 61)).0, Successor);
    }
}
