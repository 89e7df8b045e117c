//! The clock that ages are measured on, and times that can be passed to another process.

use std::{sync::LazyLock, time::Duration};

use jiff::Timestamp;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use tagward_core::Moment;

/// Never steps, and goes on while the machine is suspended.
#[cfg(target_os = "linux")]
const STEADY: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const STEADY: ClockId = ClockId::Monotonic;

/// By how much another machine's wall clock may be ahead before its dates count as lying in the future.
const SKEW: Duration = Duration::from_secs(2);

/// Tells whether another process's steady clock is the same as ours.
static BOOT: LazyLock<Option<String>> =
    LazyLock::new(|| std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok().map(|id| id.trim().to_owned()));

pub(crate) fn now() -> Moment {
    let time = clock_gettime(STEADY);
    Moment::from_micros(time.tv_sec * 1_000_000 + time.tv_nsec / 1000)
}

/// A whole number of milliseconds, rounded down so that a time left is never overstated.
pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// An age in milliseconds, rounded up so that nothing seems to have been confirmed later than it was.
pub(crate) fn age_millis(then: Moment, now: Moment) -> u64 {
    millis(now.since(then)).saturating_add(1)
}

/// A random duration from half of `duration` to all of it, so that retries do not all come at once.
pub(crate) fn jitter(duration: Duration) -> Duration {
    duration.mul_f64(0.5 + f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX) / 2.0)
}

/// A moment by both the wall clock and the steady clock, for another process to read. Its age is the greater of the two
/// clocks' answers, so setting the wall clock back does not make it younger.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct PortableTime {
    wall: i64,
    boot: Option<String>,
    steady: i64,
}

impl PortableTime {
    pub(crate) fn of(moment: Moment) -> Self {
        let (wall, steady) = (Timestamp::now().as_microsecond(), now());
        let wall = wall.saturating_sub(steady.as_micros().saturating_sub(moment.as_micros()));
        Self { wall, boot: BOOT.clone(), steady: moment.as_micros() }
    }

    /// What the wall clock said.
    pub(crate) fn wall(&self) -> Timestamp {
        Timestamp::from_microsecond(self.wall).unwrap_or(Timestamp::MAX)
    }

    /// The moment on this process's clock, unless it lies in the future.
    pub(crate) fn moment(&self) -> Option<Moment> {
        self.seen_from(&Self::of(now()))
    }

    /// The moment on this process's steady clock, if the writer had the same one.
    pub(crate) fn on_this_machine(&self) -> Option<Moment> {
        (self.boot.is_some() && self.boot == *BOOT).then(|| Moment::from_micros(self.steady))
    }

    fn seen_from(&self, present: &Self) -> Option<Moment> {
        let (then, now) = (Moment::from_micros(self.wall), Moment::from_micros(present.wall));
        if then.since(now) > SKEW {
            return None;
        }
        let by_wall = Moment::from_micros(present.steady) - now.since(then);
        let same_clock = self.boot.is_some() && self.boot == present.boot;
        Some(if same_clock { by_wall.min(Moment::from_micros(self.steady)) } else { by_wall })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dated(wall: i64, boot: &str, steady: i64) -> PortableTime {
        PortableTime { wall: wall * 1_000_000, boot: Some(boot.to_owned()), steady: steady * 1_000_000 }
    }

    fn age(then: &PortableTime, present: &PortableTime) -> Option<u64> {
        then.seen_from(present).map(|moment| Moment::from_micros(present.steady).since(moment).as_secs())
    }

    #[test]
    fn a_wall_clock_that_steps_back_makes_nothing_younger() {
        let then = dated(5000, "a", 100);
        assert_eq!(age(&then, &dated(5060, "a", 160)), Some(60));
        assert_eq!(age(&then, &dated(5001, "a", 160)), Some(60));
        assert_eq!(age(&then, &dated(9000, "a", 160)), Some(4000));
    }

    #[test]
    fn after_a_reboot_only_the_wall_clock_is_left() {
        assert_eq!(age(&dated(5000, "a", 100), &dated(5600, "b", 7)), Some(600));
    }

    #[test]
    fn a_date_in_the_future_has_no_age() {
        assert_eq!(age(&dated(5000, "a", 100), &dated(4000, "a", 160)), None);
        assert_eq!(age(&dated(5000, "a", 100), &dated(4999, "b", 160)), Some(0));
    }
}
