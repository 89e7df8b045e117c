//! Passes items from the threads that decide to the task that reports, without a lock on the deciding side.

use std::sync::{
    Mutex, PoisonError,
    mpsc::{self, Receiver, Sender, SyncSender, TrySendError},
};

/// So many items can wait before adding another allocates memory.
const PREALLOCATED: usize = 4096;

/// A queue with room that is allocated beforehand, and an overflow for bursts. The caller limits its size.
pub(super) struct Handoff<T> {
    preallocated: SyncSender<T>,
    overflow: Sender<T>,
    /// Only `take` locks it. Nothing ever waits on a receiver, so a sender never has to wake one.
    receivers: Mutex<[Receiver<T>; 2]>,
}

impl<T> Default for Handoff<T> {
    fn default() -> Self {
        let ((preallocated, first), (overflow, second)) = (mpsc::sync_channel(PREALLOCATED), mpsc::channel());
        Self { preallocated, overflow, receivers: Mutex::new([first, second]) }
    }
}

impl<T> Handoff<T> {
    pub(super) fn push(&self, item: T) {
        if let Err(TrySendError::Full(item)) = self.preallocated.try_send(item) {
            // It cannot fail, because `self` holds the receiver.
            let _ = self.overflow.send(item);
        }
    }

    /// Appends every item that was pushed before this call. Those pushed during the call may be out of order.
    pub(super) fn take(&self, into: &mut Vec<T>) {
        let [preallocated, overflow] = &*self.receivers.lock().unwrap_or_else(PoisonError::into_inner);
        into.extend(preallocated.try_iter().take(PREALLOCATED).chain(overflow.try_iter()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_overflows_and_comes_out_whole_and_in_order() {
        let handoff = Handoff::default();
        for count in [3, 3 * PREALLOCATED, 0, PREALLOCATED] {
            let mut taken = Vec::new();
            (0..count).for_each(|item| handoff.push(item));
            handoff.take(&mut taken);
            assert!(taken.into_iter().eq(0..count));
        }
    }
}
