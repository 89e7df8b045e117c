//! The clock for staleness limits. It never jumps, and on Linux it keeps running while the machine is suspended.

use std::time::Duration;

use tagward_core::Moment;

pub(crate) use self::system::{CoarseDeadline, now};

/// We assume that the clocks of two machines differ in speed by less than one part in this many.
const MAX_DRIFT_DIVISOR: u32 = 1000;

/// The earliest moment, on this machine's clock, at which the service can have produced an answer or event.
///
/// The request was sent at `sent`, and the service had held it for `elapsed_ms`. A time limit that is counted from this
/// moment cannot be extended by a delay in the network or in a buffer.
pub(crate) fn reported_at(sent: Moment, elapsed_ms: u64) -> Moment {
    let elapsed = Duration::from_millis(elapsed_ms);
    (sent + (elapsed - elapsed / MAX_DRIFT_DIVISOR)).min(now())
}

/// The moment `valid_for_ms` after `start`. Zero means "already expired", possibly long before `start`.
pub(crate) fn deadline(start: Moment, valid_for_ms: u64) -> Moment {
    if valid_for_ms == 0 { Moment::from_micros(i64::MIN) } else { start + Duration::from_millis(valid_for_ms) }
}

/// A random time between half of `duration` and all of it, so that gateways do not all retry at once.
pub(crate) fn jitter(duration: Duration) -> Duration {
    duration / 2 + duration / 512 * (getrandom::u32().unwrap_or(0) % 256)
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::time::{ClockId, clock_gettime};
    use tagward_core::Moment;

    pub(crate) fn now() -> Moment {
        let time = clock_gettime(ClockId::Boottime);
        Moment::from_micros(time.tv_sec * 1_000_000 + time.tv_nsec / 1000)
    }

    /// A cheap test that a deadline has certainly not passed, since [`now`] costs almost as much as a decision. It
    /// reads two coarse clocks, because one stops during a suspension and the other can be set back.
    #[derive(Debug, Clone, Copy)]
    pub(crate) struct CoarseDeadline([i64; 2]);

    #[inline]
    fn coarse_seconds() -> [i64; 2] {
        [clock_gettime(ClockId::MonotonicCoarse).tv_sec, clock_gettime(ClockId::RealtimeCoarse).tv_sec]
    }

    impl CoarseDeadline {
        pub(crate) fn before(deadline: Moment) -> Self {
            let seconds = coarse_seconds();
            // Subtract one second, because the coarse clocks lag behind.
            let left = i64::try_from(deadline.since(now()).as_secs()).unwrap_or(i64::MAX) - 1;
            Self(seconds.map(|second| if left > 0 { second.saturating_add(left) } else { i64::MIN }))
        }

        #[inline]
        pub(crate) fn is_ahead(self) -> bool {
            let ([steady, wall], [steady_end, wall_end]) = (coarse_seconds(), self.0);
            steady < steady_end && wall < wall_end
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::{sync::LazyLock, time::Instant};

    use tagward_core::Moment;

    pub(crate) fn now() -> Moment {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        Moment::default() + ORIGIN.elapsed()
    }

    /// A test that a deadline has not passed.
    #[derive(Debug, Clone, Copy)]
    pub(crate) struct CoarseDeadline(Moment);

    impl CoarseDeadline {
        pub(crate) fn before(deadline: Moment) -> Self {
            Self(deadline)
        }

        pub(crate) fn is_ahead(self) -> bool {
            now() < self.0
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn a_time_left_runs_from_when_it_was_said_however_late_it_is_heard() {
        let sent = now() - 2 * HOUR;
        assert_eq!(deadline(reported_at(sent, 1_000_000), 5000), sent + Duration::from_secs(1004));
        assert!(reported_at(sent, u64::MAX) <= now());
        assert!(deadline(now(), 0) < sent);
    }

    #[test]
    fn a_horizon_is_ahead_only_before_its_deadline() {
        assert!(CoarseDeadline::before(now() + HOUR).is_ahead());
        assert!(!CoarseDeadline::before(now()).is_ahead() && !CoarseDeadline::before(now() - HOUR).is_ahead());
    }
}
