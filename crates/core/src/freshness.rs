//! How old a session's cached groups may get, and when they are looked up again.

use std::{
    ops::{Add, Sub},
    time::Duration,
};

/// A point in time on a monotonic clock. This crate never reads a clock: the caller passes the time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment(i64);

impl Moment {
    /// The moment this many microseconds after an origin that the caller chooses.
    pub const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    /// The microseconds since that origin.
    pub const fn as_micros(self) -> i64 {
        self.0
    }

    /// The time from `earlier` until this moment, or zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }
}

fn micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

/// How old a session's groups are, which decides how a request is handled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Age {
    /// The request is answered from the cached groups.
    Fresh,
    /// The request is answered from the cached groups, and starts a refresh.
    Due,
    /// The request waits for a refresh, and is refused if that fails.
    Stale,
}

/// The limits on the age of a session's groups.
///
/// ```
/// # use {std::time::Duration, tagward_core::*};
/// let (minute, looked_up) = (Duration::from_secs(60), Moment::default());
/// assert_eq!(Freshness::new(minute, 5 * minute).age(looked_up, looked_up + 2 * minute), Age::Due);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Freshness {
    refresh_after: Duration,
    max_staleness: Duration,
}

impl Freshness {
    /// Refreshing starts after at most half of `max_staleness`, so that it can finish before the session is stale.
    pub fn new(membership_freshness: Duration, max_staleness: Duration) -> Self {
        Self { refresh_after: membership_freshness.min(max_staleness / 2), max_staleness }
    }

    /// The age from which groups are looked up again.
    pub fn refresh_after(self) -> Duration {
        self.refresh_after
    }

    /// The last moment at which groups may be used, if their lookup *began* at `resolved`.
    pub fn fresh_until(self, resolved: Moment) -> Moment {
        resolved + self.max_staleness
    }

    /// The age of groups whose lookup began at `resolved`.
    pub fn age(self, resolved: Moment, now: Moment) -> Age {
        if now > self.fresh_until(resolved) {
            Age::Stale
        } else if now >= resolved + self.refresh_after {
            Age::Due
        } else {
            Age::Fresh
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);
    const TICK: Duration = Duration::from_micros(1);

    #[test]
    fn refresh_begins_at_the_lesser_of_freshness_and_half_the_bound() {
        assert_eq!(Freshness::new(15 * MINUTE, 5 * MINUTE).refresh_after(), Duration::from_secs(150));
        assert_eq!(Freshness::new(MINUTE, 5 * MINUTE).refresh_after(), MINUTE);
    }

    #[test]
    fn each_boundary_is_exact() {
        let (freshness, start) = (Freshness::new(MINUTE, 5 * MINUTE), Moment::from_micros(-7));
        let age = |elapsed| freshness.age(start, start + elapsed);
        assert_eq!([age(MINUTE - TICK), age(MINUTE)], [Age::Fresh, Age::Due]);
        assert_eq!([age(5 * MINUTE), age(5 * MINUTE + TICK)], [Age::Due, Age::Stale]);
    }

    #[test]
    fn moments_saturate() {
        let start = Moment::default();
        assert_eq!(start + Duration::MAX, Moment::from_micros(i64::MAX));
        assert_eq!(start.since(start + MINUTE), Duration::ZERO);
        assert_eq!(start.since(start - MINUTE), MINUTE);
    }
}
