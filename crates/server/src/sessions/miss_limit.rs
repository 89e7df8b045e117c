//! Limits how often a gateway can make a replica ask the store for a session that does not exist.
//!
//! A replica learns of every new session from its polls. It asks the store about an unknown id only because that is
//! quicker. Lookups that find no session are limited to 10 a second, with a burst of 20.

use std::time::Duration;

use dashmap::DashMap;
use tagward_core::{Moment, Name};

const TIME_PER_MISS: Duration = Duration::from_millis(100);
const BURST: Duration = Duration::from_secs(2);

/// When each token bucket will be full again. A gateway has one for ids that the replica has seen `closed`, and one for
/// the others, so that asking about old sessions does not slow the lookup of new ones.
#[derive(Debug, Default)]
pub(super) struct MissLimit(DashMap<(Name, bool), Moment>);

impl MissLimit {
    pub(super) fn allows(&self, gateway: &Name, closed: bool, now: Moment) -> bool {
        self.0.get(&(gateway.clone(), closed)).is_none_or(|full_at| *full_at < now + BURST)
    }

    /// Lookups that were under way together are all counted, even beyond the burst.
    pub(super) fn count(&self, gateway: &Name, closed: bool, now: Moment) {
        let mut full_at = self.0.entry((gateway.clone(), closed)).or_insert(now);
        *full_at = (*full_at).max(now) + TIME_PER_MISS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;

    #[test]
    fn misses_are_rationed() {
        let (limit, gateway, start) = (MissLimit::default(), name("gateway"), Moment::default());
        let miss = |now| limit.allows(&gateway, false, now).then(|| limit.count(&gateway, false, now));
        let affordable = |now| std::iter::from_fn(|| miss(now)).count();
        assert_eq!([0, 1, 1, 60].map(|second| affordable(start + Duration::from_secs(second))), [20, 10, 0, 20]);
        assert!(limit.allows(&gateway, true, start));
    }
}
