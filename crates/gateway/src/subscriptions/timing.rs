//! The publishing interval and the counters of a subscription, as the gateway revises them.

use std::time::Duration;

/// The bounds on the publishing interval, in milliseconds.
const INTERVAL_MS: (f64, f64) = (10.0, 600_000.0);
/// The longest time between keep-alives, in milliseconds. A subscription outlives its client by three times that.
const KEEP_ALIVE_MS: f64 = 1_200_000.0;

/// The revised parameters of a subscription.
#[derive(Debug, Clone, Copy)]
pub(super) struct Timing {
    pub(super) interval_ms: f64,
    pub(super) lifetime_count: u32,
    pub(super) keep_alive_count: u32,
    pub(super) max_notifications: u32,
    pub(super) priority: u8,
}

impl Timing {
    pub(super) fn revised(self) -> Self {
        let interval_ms = self.interval_ms.max(INTERVAL_MS.0).min(INTERVAL_MS.1);
        let most = (KEEP_ALIVE_MS / interval_ms) as u32;
        let keep_alive_count = if self.keep_alive_count == 0 { 10 } else { self.keep_alive_count }.min(most);
        // A short lifetime would end the subscription of a client that is merely busy for a moment.
        let least = (3 * keep_alive_count).max((5000.0 / interval_ms) as u32);
        Self { interval_ms, keep_alive_count, lifetime_count: self.lifetime_count.min(3 * most).max(least), ..self }
    }

    pub(super) fn interval(&self) -> Duration {
        Duration::from_secs_f64(self.interval_ms / 1000.0)
    }
}
