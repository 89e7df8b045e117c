//! The timing of a slow link: when bytes that are sent now will arrive.

use std::time::{Duration, Instant};

/// A sleeping thread wakes late. A sender that is at most this late has not lost its place on the link.
const OVERSLEEP: Duration = Duration::from_millis(2);
const LARGEST_PACKET: usize = 64 * 1024;

/// One direction of a link. All connections share it.
#[derive(Default)]
pub(crate) struct Wire {
    pub(crate) delay: Duration,
    pub(crate) bits_per_second: Option<u64>,
    busy_until: Option<Instant>,
}

impl Wire {
    /// How many bytes one connection may send before the others get their turn: what passes in 5 ms.
    pub(crate) fn packet_size(&self) -> usize {
        self.bits_per_second.map_or(LARGEST_PACKET, |bits| (bits as usize / 8 / 200).clamp(256, LARGEST_PACKET))
    }

    /// Queues a packet. Returns when its last byte has left, and when that byte arrives.
    pub(crate) fn send(&mut self, bytes: usize, now: Instant) -> (Instant, Instant) {
        let left = self.bits_per_second.map_or(now, |bits| {
            let begins = self.busy_until.filter(|until| *until + OVERSLEEP > now).unwrap_or(now);
            begins + Duration::from_nanos(bytes as u64 * 8_000_000_000 / bits)
        });
        self.busy_until = Some(left);
        (left, left + self.delay)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_queue_for_the_bandwidth_and_share_the_delay() {
        let (now, ms) = (Instant::now(), Duration::from_millis);
        let mut wire = Wire { delay: ms(50), ..Wire::default() };
        assert_eq!([wire.send(1000, now), wire.send(1000, now)], [(now, now + ms(50)); 2]);
        wire.bits_per_second = Some(800_000);
        assert_eq!(wire.send(1000, now), (now + ms(10), now + ms(60)));
        assert_eq!(wire.send(1000, now), (now + ms(20), now + ms(70)));
        assert_eq!(wire.send(1000, now + ms(100)), (now + ms(110), now + ms(160)));
    }
}
