//! An estimate of the database's clock, so that a statement can carry a time without a round trip to ask for it.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::later;

/// An older reading is not used.
const READING_LIFETIME: Duration = Duration::from_secs(30);
/// Two steady clocks drift apart by less than one part in this many.
const DRIFT: u32 = 1000;
/// A smaller step back cannot be told from rounding and drift.
const SMALLEST_STEP: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
struct State {
    /// At that instant, the database's clock showed at least that time.
    reading: Option<(Instant, Timestamp)>,
    /// When the clock was last seen to go back, and by how much.
    steps_back: Vec<(Instant, Duration)>,
}

impl State {
    fn earliest(&self, at: Instant) -> Option<Timestamp> {
        let (taken, time) = self.reading?;
        let passed = at.saturating_duration_since(taken);
        Some(later(time, passed - passed / DRIFT))
    }
}

/// The database's clock as this process last read it, carried forward on a clock that never steps.
#[derive(Debug, Default)]
pub struct DatabaseClock(Mutex<State>);

impl DatabaseClock {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records that the clock showed `time` at some instant between `asked` and `answered`.
    pub(crate) fn record(&self, time: Timestamp, asked: Instant, answered: Instant) {
        let mut state = self.state();
        let expected = state.earliest(answered).unwrap_or(time);
        let latest = later(time, answered - asked + Duration::from_millis(1));
        let step = Duration::try_from(expected.duration_since(latest)).unwrap_or_default();
        if step >= SMALLEST_STEP {
            state.steps_back.push((answered, step + (answered - asked)));
        }
        // A slow answer says less than the quick one before it, which is kept if the two agree.
        state.reading = Some((answered, if step.is_zero() { expected.max(time) } else { time }));
    }

    /// The estimate, unless the last reading is too old.
    pub(crate) fn recent(&self) -> Option<Timestamp> {
        let (state, now) = (self.state(), Instant::now());
        state.earliest(now).filter(|_| state.reading.is_some_and(|(taken, _)| now - taken < READING_LIFETIME))
    }

    /// The present time, at most what the database's clock shows. Before the first reading, it is this machine's time.
    pub fn now(&self) -> Timestamp {
        self.state().earliest(Instant::now()).unwrap_or_else(Timestamp::now)
    }

    /// By how much the clock has gone back within `period`, as when it is set or another server takes over. What was
    /// stored before that seems younger by so much. Earlier steps are forgotten.
    pub fn set_back_within(&self, period: Duration) -> Duration {
        let mut state = self.state();
        state.steps_back.retain(|(seen, _)| seen.elapsed() < period);
        state.steps_back.iter().map(|(_, step)| *step).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_is_never_ahead_and_a_step_back_is_measured() {
        let (clock, start, ms) = (DatabaseClock::default(), Instant::now(), Duration::from_millis);
        let read = |shown, asked, answered| {
            clock.record(Timestamp::from_millisecond(shown).unwrap(), start + ms(asked), start + ms(answered));
            clock.state().reading.unwrap().1.as_millisecond()
        };
        assert_eq!(read(50_005, 0, 10), 50_005);
        assert_eq!(read(50_020, 10, 2010), 52_003, "a slow answer does not spoil the estimate");
        assert_eq!(read(90_000, 3000, 3010), 90_000);
        assert_eq!(clock.set_back_within(Duration::MAX), Duration::ZERO);
        assert_eq!(read(61_000, 4000, 4010), 61_000);
        assert_eq!(clock.set_back_within(Duration::MAX), ms(29_998));
        assert_eq!(clock.set_back_within(Duration::ZERO), Duration::ZERO);
    }
}
