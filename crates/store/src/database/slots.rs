//! Decides who gets a connection next. A slot is the right to hold one connection, or to open one.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use tokio::sync::Notify;

/// Firewalls silently drop idle connections, and using a dropped one would waste a whole deadline.
const MAX_IDLE: Duration = Duration::from_secs(60);

/// How long no connection is opened after the server has said that it has room for no more.
const FULL_FOR: Duration = Duration::from_secs(1);

/// What a connection is needed for. An earlier kind is served first, and later kinds always leave room for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    /// The poll, which has a connection of its own.
    Poll,
    /// Short work that takes access away: changing keys, closing sessions, removing users.
    Revocation,
    /// Installing or loading a policy.
    Policy,
    Ordinary,
    /// Long reads that only a person waits for, such as a search of the audit trail.
    Report,
}

/// The connections of one pool, and the callers that wait for one.
pub(super) struct Slots<C>(Arc<Mutex<State<C>>>);

struct State<C> {
    /// How many connections there may be, besides the poll's.
    size: usize,
    idle: Vec<(C, Instant)>,
    polls_own: Option<(C, Instant)>,
    /// The priority of each slot that is taken.
    taken: Vec<Priority>,
    /// How many of those hold an open connection.
    connected: usize,
    full_until: Option<Instant>,
    waiting: BTreeMap<Ticket, Arc<Notify>>,
    tickets: u64,
}

/// A place in the queue. A caller that has to ask again keeps its place.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(Priority, u64);

enum Source {
    Idle,
    PollsOwn,
    New,
}

impl<C> State<C> {
    fn open(&self) -> usize {
        self.connected + self.idle.len() + usize::from(self.polls_own.is_some())
    }

    fn has_room_for(&self, priority: Priority) -> bool {
        let from = |first: Priority| self.taken.iter().filter(|taken| **taken >= first).count();
        if priority == Priority::Poll {
            return !self.taken.contains(&priority);
        }
        from(Priority::Revocation) < self.size
            && (priority < Priority::Policy || from(Priority::Policy) < (self.size - 1).max(2))
            && (priority < Priority::Ordinary || from(Priority::Ordinary) < self.size.saturating_sub(2).max(1))
    }

    /// Where a caller would get its connection now, if anywhere.
    fn source(&self, priority: Priority) -> Option<Source> {
        let is_full = self.open() > 0 && self.full_until.is_some_and(|until| Instant::now() < until);
        // On a full server, the poll lends its connection to a revocation, and to other work if there is no other.
        let may_borrow = priority == Priority::Revocation || priority < Priority::Report && self.open() == 1;
        match self.polls_own.is_some() {
            _ if !self.has_room_for(priority) => None,
            true if priority == Priority::Poll => Some(Source::PollsOwn),
            _ if !self.idle.is_empty() => Some(Source::Idle),
            _ if !is_full => Some(Source::New),
            is_idle => (is_idle && may_borrow).then_some(Source::PollsOwn),
        }
    }

    /// The first waiting caller that can be served.
    fn next(&self) -> Option<(&Ticket, &Arc<Notify>)> {
        use Priority::{Ordinary, Policy, Poll, Report, Revocation};
        let first = |priority| self.waiting.range(Ticket(priority, 0)..=Ticket(priority, u64::MAX)).next();
        [Poll, Revocation, Policy, Ordinary, Report].into_iter().filter(|it| self.source(*it).is_some()).find_map(first)
    }

    fn wake_next(&self) {
        if let Some((_, waiter)) = self.next() {
            waiter.notify_one();
        }
    }
}

impl<C> Slots<C> {
    pub(super) fn new(size: usize) -> Self {
        let (idle, polls_own, taken, connected, full_until, waiting, tickets) = Default::default();
        let size = size.clamp(1, 10_000);
        Self(Arc::new(Mutex::new(State { size, idle, polls_own, taken, connected, full_until, waiting, tickets })))
    }

    fn state(&self) -> MutexGuard<'_, State<C>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn ticket(&self, priority: Priority) -> Ticket {
        let mut state = self.state();
        state.tickets += 1;
        Ticket(priority, state.tickets)
    }

    /// Waits for a slot. Without a connection in it, the caller is to open one. It is safe to cancel.
    pub(super) async fn take(&self, ticket: Ticket) -> (Slot<C>, Option<C>) {
        let woken = Arc::new(Notify::new());
        self.state().waiting.insert(ticket, Arc::clone(&woken));
        let _waiting = Waiting(self, ticket);
        loop {
            if let Some(taken) = self.try_take(ticket) {
                return taken;
            }
            // Nothing wakes a caller when `full_until` passes.
            let _ = tokio::time::timeout(FULL_FOR / 4, woken.notified()).await;
        }
    }

    fn try_take(&self, ticket: Ticket) -> Option<(Slot<C>, Option<C>)> {
        let (mut state, priority) = (self.state(), ticket.0);
        state.idle.retain(|(_, since)| since.elapsed() < MAX_IDLE);
        state.polls_own.take_if(|(_, since)| since.elapsed() >= MAX_IDLE);
        state.next().filter(|(next, _)| **next == ticket)?;
        let (connection, is_polls_own) = match state.source(priority)? {
            Source::Idle => (state.idle.pop(), priority == Priority::Poll),
            Source::PollsOwn => (state.polls_own.take(), true),
            Source::New => (None, priority == Priority::Poll),
        };
        let connected = connection.is_some();
        state.taken.push(priority);
        state.connected += usize::from(connected);
        let slot = Slot { slots: Self(Arc::clone(&self.0)), priority, is_polls_own, connected, returned: None };
        Some((slot, connection.map(|(connection, _)| connection)))
    }

    /// Notes that the server has room for no more connections. Returns whether there are open ones to wait for.
    pub(super) fn server_is_full(&self) -> bool {
        let mut state = self.state();
        state.full_until = Some(Instant::now() + FULL_FOR);
        state.open() > 0
    }

    /// Removes the idle connections, but not the poll's, which is tried at every poll anyway.
    pub(super) fn take_idle(&self) -> Vec<C> {
        self.state().idle.drain(..).map(|(connection, _)| connection).collect()
    }

    /// Removes every connection that is not in use.
    pub(super) fn take_all(&self) -> Vec<C> {
        let polls_own = self.state().polls_own.take();
        self.take_idle().into_iter().chain(polls_own.map(|(connection, _)| connection)).collect()
    }
}

/// Leaves the queue when it is dropped, and lets the next caller try.
struct Waiting<'a, C>(&'a Slots<C>, Ticket);

impl<C> Drop for Waiting<'_, C> {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.waiting.remove(&self.1);
        state.wake_next();
    }
}

/// Dropping it frees the slot. The connection is used again only after [`Self::give_back`].
pub(super) struct Slot<C> {
    slots: Slots<C>,
    priority: Priority,
    is_polls_own: bool,
    connected: bool,
    returned: Option<C>,
}

impl<C> Slot<C> {
    /// Notes that its holder has opened a connection.
    pub(super) fn set_connected(&mut self) {
        self.slots.state().connected += usize::from(!std::mem::replace(&mut self.connected, true));
    }

    pub(super) fn give_back(mut self, connection: C) {
        self.returned = Some(connection);
    }
}

impl<C> Drop for Slot<C> {
    fn drop(&mut self) {
        let mut state = self.slots.state();
        if let Some(index) = state.taken.iter().position(|taken| *taken == self.priority) {
            state.taken.swap_remove(index);
        }
        state.connected -= usize::from(self.connected);
        match self.returned.take().map(|connection| (connection, Instant::now())) {
            Some(idle) if self.is_polls_own && state.polls_own.is_none() => state.polls_own = Some(idle),
            idle => state.idle.extend(idle),
        }
        state.wake_next();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::{FutureExt as _, future::poll_immediate};

    use super::{Priority::*, *};

    fn take(slots: &Slots<char>, priority: Priority) -> Option<(Slot<char>, Option<char>)> {
        slots.take(slots.ticket(priority)).now_or_never()
    }

    #[tokio::test]
    async fn each_kind_leaves_room_for_the_more_urgent_ones_and_those_are_served_first() {
        let slots = Slots::new(5);
        let all = |priority| Vec::from_iter(std::iter::from_fn(|| take(&slots, priority)));
        let mut taken = [Ordinary, Report, Policy, Revocation, Poll].map(all);
        assert_eq!(taken.each_ref().map(Vec::len), [3, 0, 1, 1, 1]);

        let (mut early, mut urgent) =
            (pin!(slots.take(slots.ticket(Ordinary))), pin!(slots.take(slots.ticket(Policy))));
        assert!(poll_immediate(&mut early).await.is_none() && poll_immediate(&mut urgent).await.is_none());
        taken[0].pop().unwrap().0.give_back('a');
        assert!(poll_immediate(&mut early).await.is_none());
        assert_eq!(urgent.await.1, Some('a'));
        assert_eq!(early.await.1, None);
    }

    #[tokio::test]
    async fn the_polls_connection_is_lent_only_when_the_server_is_full() {
        let slots = Slots::new(5);
        assert!(!slots.server_is_full(), "there is nothing to wait for");
        take(&slots, Poll).unwrap().0.give_back('p');
        slots.state().full_until = None;
        let (mut other, connection) = take(&slots, Ordinary).unwrap();
        assert_eq!(connection, None);
        other.set_connected();

        slots.state().full_until = Some(Instant::now() + MAX_IDLE);
        assert!(take(&slots, Ordinary).is_none());
        let (revoking, connection) = take(&slots, Revocation).unwrap();
        revoking.give_back(connection.unwrap());
        drop(other);
        assert!(take(&slots, Report).is_none());
        assert_eq!(take(&slots, Ordinary).unwrap().1, Some('p'));
    }
}
