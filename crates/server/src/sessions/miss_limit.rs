//! Limits how often a gateway can make a replica ask the store for a session that does not exist.
//!
//! A replica learns of every new session from its polls. It asks the store about an unknown id only because a poll may
//! be late. Lookups that find no session are limited to 10 a second, with a burst of 20.

use std::{sync::Arc, time::Duration};

use dashmap::DashMap;
use jiff::Timestamp;
use tagward_core::{Moment, Name};
use tagward_store::Token;
use tokio::sync::Mutex;

const TIME_PER_MISS: Duration = Duration::from_millis(100);
const BURST: Duration = Duration::from_secs(2);
/// An id counts as new for this long, which allows for a late poll and for two replicas' clocks differing.
const NEW_FOR_SECONDS: u64 = 60;

/// A session id that begins with the time at which it was made.
pub(super) fn new_id(random: Token) -> String {
    format!("{:x}-{random}", Timestamp::now().as_second())
}

/// Each class of id has its own limit, so that a gateway which keeps asking about old sessions still finds its new ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum IdClass {
    Closed,
    /// Made by [`new_id`] a moment ago.
    New,
    Other,
}

#[derive(Debug, Default)]
pub(super) struct MissLimit(DashMap<(Name, IdClass), Arc<Mutex<TokenBucket>>>);

impl MissLimit {
    /// The bucket that pays for a lookup of this id. `closed` says that the replica has seen it closed.
    pub(super) fn bucket(&self, gateway: &Name, id: &str, closed: bool) -> Arc<Mutex<TokenBucket>> {
        let class = match id.split_once('-').and_then(|(time, _)| i64::from_str_radix(time, 16).ok()) {
            _ if closed => IdClass::Closed,
            Some(made) if made.abs_diff(Timestamp::now().as_second()) < NEW_FOR_SECONDS => IdClass::New,
            _ => IdClass::Other,
        };
        Arc::clone(&self.0.entry((gateway.clone(), class)).or_default())
    }
}

#[derive(Debug, Default)]
pub(super) struct TokenBucket {
    full_at: Option<Moment>,
}

impl TokenBucket {
    pub(super) fn has_token(&self, now: Moment) -> bool {
        self.full_at < Some(now + BURST)
    }

    pub(super) fn spend(&mut self, now: Moment) {
        self.full_at = self.full_at.max(Some(now)).map(|from| from + TIME_PER_MISS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn misses_are_rationed() {
        let (mut bucket, start) = (TokenBucket::default(), Moment::default());
        let mut affordable = |now| std::iter::from_fn(|| bucket.has_token(now).then(|| bucket.spend(now))).count();
        assert_eq!([0, 1, 1, 60].map(|second| affordable(start + Duration::from_secs(second))), [20, 10, 0, 20]);
    }
}
