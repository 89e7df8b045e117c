//! The clock that bounds are kept on. It never steps, and on Linux it goes on while the machine is suspended.

use std::time::Duration;

use tagward_core::Moment;

pub(crate) use self::system::{Horizon, now};

/// Two machines' clocks differ in rate by less than one part in this many.
const DRIFT: u32 = 1000;

/// A moment that is surely not later than the one at which the service said something.
///
/// The request was sent at `sent`, and by the service's clock `elapsed_ms` had passed since it arrived. So neither the
/// network nor a buffer can extend a time left that is counted from here.
pub(crate) fn anchor(sent: Moment, elapsed_ms: u64) -> Moment {
    let elapsed = Duration::from_millis(elapsed_ms);
    (sent + (elapsed - elapsed / DRIFT)).min(now())
}

/// When a time left, as of `anchor`, runs out. None left means that it may have run out long before.
pub(crate) fn deadline(anchor: Moment, valid_for_ms: u64) -> Moment {
    if valid_for_ms == 0 { Moment::from_micros(i64::MIN) } else { anchor + Duration::from_millis(valid_for_ms) }
}

/// A random part of `duration`, from a half to the whole, so that gateways do not all come back at once.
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

    /// Tells that a deadline is surely still ahead, at a fraction of the cost of [`now`], which is near that of a
    /// decision. It reads two coarse clocks: one stops during a suspension and the other can be set back.
    #[derive(Debug, Clone, Copy)]
    pub(crate) struct Horizon([i64; 2]);

    #[inline]
    fn coarse_seconds() -> [i64; 2] {
        [clock_gettime(ClockId::MonotonicCoarse).tv_sec, clock_gettime(ClockId::RealtimeCoarse).tv_sec]
    }

    impl Horizon {
        pub(crate) fn before(deadline: Moment) -> Self {
            let seconds = coarse_seconds();
            // A second is given away for what the coarse clocks lag.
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

    /// Tells that a deadline is still ahead.
    #[derive(Debug, Clone, Copy)]
    pub(crate) struct Horizon(Moment);

    impl Horizon {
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
        assert_eq!(deadline(anchor(sent, 1_000_000), 5000), sent + Duration::from_secs(1004));
        assert!(anchor(sent, u64::MAX) <= now());
        assert!(deadline(now(), 0) < sent);
    }

    #[test]
    fn a_horizon_is_ahead_only_before_its_deadline() {
        assert!(Horizon::before(now() + HOUR).is_ahead());
        assert!(!Horizon::before(now()).is_ahead() && !Horizon::before(now() - HOUR).is_ahead());
    }
}
