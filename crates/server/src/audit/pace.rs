//! Fits the size of a transaction to the speed of the link, so that a signed write is never long behind one.

use std::time::Duration;

const LEAST_BYTES: usize = 16 << 10;
const FIRST_BYTES: usize = 128 << 10;
const MOST_BYTES: usize = 4 << 20;
/// How long sending a transaction's records should take.
const TARGET: Duration = Duration::from_millis(500);
const LONGEST_TARGET: Duration = Duration::from_secs(5);

pub(super) struct Pace {
    budget: usize,
}

impl Default for Pace {
    fn default() -> Self {
        Self { budget: FIRST_BYTES }
    }
}

impl Pace {
    /// How many bytes of records the next transaction should have.
    pub(super) fn budget(&self) -> usize {
        self.budget
    }

    /// Learns from a transaction that spent `sending` on `bytes`, and `overhead` on everything else.
    pub(super) fn succeeded(&mut self, bytes: usize, sending: Duration, overhead: Duration) {
        // Where round trips are long, small transactions would leave the link idle for most of the time.
        let target = (overhead * 3).clamp(TARGET, LONGEST_TARGET);
        let fitting = (bytes as f64 * target.div_duration_f64(sending).min(4.0)) as usize;
        // A small transaction that was quick says nothing against the present budget.
        let budget = if sending < target { fitting.max(self.budget) } else { fitting };
        self.budget = budget.clamp(LEAST_BYTES, MOST_BYTES);
    }

    pub(super) fn failed(&mut self) {
        self.budget = (self.budget / 4).max(LEAST_BYTES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_follows_the_link_down_and_up() {
        let mut pace = Pace::default();
        let mut settle = |bytes_per_second: f64, overhead_ms| {
            for _ in 0..6 {
                let sending = Duration::from_secs_f64(pace.budget() as f64 / bytes_per_second);
                pace.succeeded(pace.budget(), sending, Duration::from_millis(overhead_ms));
                pace.succeeded(400, Duration::from_millis(100), Duration::from_millis(overhead_ms));
            }
            pace.budget().div_ceil(1000)
        };
        assert_eq!([settle(1e9, 1), settle(5e5, 1), settle(5e5, 1000), settle(1e3, 1)], [4195, 250, 1500, 17]);
        assert_eq!(settle(1e9, 1), 4195);
    }
}
