//! The bounded queue of one monitored item.

use std::{collections::VecDeque, sync::Arc};

use crate::{access::Event, metrics::METRICS, wire::Sample};

/// When a subscription's queues hold more, each of its items keeps only its latest notification.
const SUBSCRIPTION_BYTES: usize = 64 << 20;

pub(super) enum Notification {
    Value(Sample),
    /// With its fields as this client gets them, encoded.
    Event(Arc<Event>, Vec<u8>),
}

impl Notification {
    /// About what it takes in memory.
    fn bytes(&self) -> usize {
        match self {
            Self::Value(sample) => sample.len() + 64,
            Self::Event(_, fields) => 3 * fields.len() + 256,
        }
    }
}

#[derive(Default)]
pub(super) struct Queue {
    /// Each with whether notifications were lost next to it.
    entries: VecDeque<(Notification, bool)>,
}

impl Queue {
    /// `bytes` is the total of the subscription's queues.
    pub(super) fn push(&mut self, notification: Notification, size: u32, discard_oldest: bool, bytes: &mut usize) {
        let room = if *bytes > SUBSCRIPTION_BYTES { 1 } else { size as usize };
        let mut lost = 0;
        while self.entries.len() >= room
            && let Some((dropped, _)) = if discard_oldest { self.entries.pop_front() } else { self.entries.pop_back() }
        {
            *bytes -= dropped.bytes();
            lost += 1;
        }
        // A queue of one value is meant to hold only the latest, so that is no overflow.
        let overflowed = lost > 0 && (size > 1 || matches!(notification, Notification::Event(..)));
        *bytes += notification.bytes();
        self.entries.push_back((notification, false));
        if overflowed
            && let Some((_, mark)) = if discard_oldest { self.entries.front_mut() } else { self.entries.back_mut() }
        {
            *mark = true;
            METRICS.dropped_notifications.inc_by(lost);
        }
    }

    /// The oldest notification, and whether the queue overflowed there.
    pub(super) fn pop(&mut self, bytes: &mut usize) -> Option<(Notification, bool)> {
        self.entries.pop_front().inspect(|(notification, _)| *bytes -= notification.bytes())
    }

    pub(super) fn clear(&mut self, bytes: &mut usize) {
        while self.pop(bytes).is_some() {}
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use opcua::types::{ByteString, DataValue, Variant};

    use super::*;

    fn after_pushing(
        values: impl IntoIterator<Item = Variant>,
        size: u32,
        discard_oldest: bool,
    ) -> Vec<(Variant, bool)> {
        let (mut queue, mut bytes, mut left) = (Queue::default(), 0, Vec::new());
        for value in values {
            queue.push(Notification::Value(Sample::of(&DataValue::new_now(value))), size, discard_oldest, &mut bytes);
            assert!(bytes < SUBSCRIPTION_BYTES + (2 << 20));
        }
        while let Some((Notification::Value(sample), overflow)) = queue.pop(&mut bytes) {
            left.push((sample.decode().unwrap().value.unwrap(), overflow));
        }
        assert_eq!(bytes, 0);
        left
    }

    #[test]
    fn a_full_queue_keeps_the_latest_value_and_marks_the_gap() {
        let left = |size, discard_oldest| after_pushing((1..=4).map(Variant::Int32), size, discard_oldest);
        assert_eq!(left(2, true), [(3.into(), true), (4.into(), false)]);
        assert_eq!(left(2, false), [(1.into(), false), (4.into(), true)]);
        assert_eq!(left(1, true), [(4.into(), false)]);
    }

    #[test]
    fn large_values_do_not_fill_the_memory() {
        let left = after_pushing((0..100).map(|n| ByteString::from(vec![n; 1 << 20]).into()), 1000, true);
        assert!(left.len() < 64 && left[0].1);
        assert!(left.last().unwrap().0 == ByteString::from(vec![99; 1 << 20]).into());
    }
}
