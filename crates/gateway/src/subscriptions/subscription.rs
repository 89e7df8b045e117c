//! One subscription of a client: its items, its counters, and the messages that it makes.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use foldhash::HashMap;
use opcua::types::{MonitoringMode, ObjectId, ObjectTypeId, StatusCode};
use tagward_client::{Group, Reason, Session, Stamp};
use tokio_util::sync::DropGuard;

use super::{
    feed::Feeds,
    item::{Backlog, Item, Parameters},
    message::{List, message},
    queue::Notification,
    timing::Timing,
};
use crate::{
    access::Access,
    space::Space,
    wire::{Encoder, Result},
};

/// The most messages, and the most bytes of them, that are kept for Republish.
const UNACKNOWLEDGED: (usize, usize) = (64, 16 << 20);

/// What the items' decisions rest on.
struct Basis {
    stamp: Option<Stamp>,
    refusal: Option<Reason>,
    groups: Vec<Group>,
    space: Option<u64>,
}

pub(super) struct Subscription {
    /// The number of the OPC UA session that holds it, or last held it.
    pub(super) owner: u32,
    pub(super) session: Session,
    pub(super) timing: Timing,
    pub(super) enabled: bool,
    pub(super) items: HashMap<u32, Item>,
    pub(super) last_item_id: u32,
    pub(super) backlog: Backlog,
    /// Stops its timer when dropped.
    pub(super) timer: DropGuard,
    /// Since when it has waited for a Publish request to send a message or a keep-alive.
    pub(super) due: Option<Instant>,
    /// The publishing intervals since its client was last heard of.
    pub(super) unserved: u32,
    /// The CreateMonitoredItems requests in progress. Until they are answered, the client may not know its items.
    pub(super) unanswered: u32,
    /// The publishing intervals since its last message.
    silent: u32,
    basis: Option<Basis>,
    next_sequence_number: u32,
    unacknowledged: VecDeque<(u32, Vec<u8>)>,
}

impl Subscription {
    pub(super) fn new(id: u32, owner: u32, session: Session, timing: Timing, enabled: bool, timer: DropGuard) -> Self {
        Self {
            owner,
            session,
            timing,
            enabled,
            items: HashMap::default(),
            last_item_id: 0,
            backlog: Backlog { subscription: id, ..Backlog::default() },
            timer,
            due: None,
            unserved: 0,
            unanswered: 0,
            // The first interval ends with a message, even if that is a keep-alive.
            silent: u32::MAX,
            basis: None,
            next_sequence_number: 1,
            unacknowledged: VecDeque::new(),
        }
    }

    pub(super) fn access(&self, space: Option<&Arc<Space>>) -> Option<Access> {
        space.map(|space| Access::new(&self.session, Arc::clone(space)))
    }

    /// From now on it is decided for this session, and so is all that it has queued.
    pub(super) fn hand_over(&mut self, owner: u32, session: &Session) {
        let same_rights = (session.user(), session.channel(), session.groups())
            == (self.session.user(), self.session.channel(), self.session.groups());
        self.basis = self.basis.take().filter(|_| same_rights);
        (self.owner, self.session, self.unserved) = (owner, session.clone(), 0);
    }

    /// Decides all items again if what their decisions rest on has changed.
    pub(super) fn review(&mut self, space: Option<&Arc<Space>>, feeds: &mut Feeds) {
        let (stamp, refusal, serial) = (self.session.stamp(), self.session.refusal(), space.map(|space| space.serial));
        if self.basis.as_ref().is_some_and(|it| (it.stamp, it.refusal, it.space) == (stamp, refusal, serial)) {
            return;
        }
        // The stamp also changes each time that the groups are looked up, which mostly changes nothing.
        let (groups, digest) = (self.session.groups(), |stamp: Option<Stamp>| stamp.map(|stamp| stamp.digest));
        let before = self.basis.take();
        let same_rights = before
            .as_ref()
            .is_some_and(|it| (digest(it.stamp), it.refusal, &it.groups) == (digest(stamp), refusal, &groups));
        self.basis = Some(Basis { stamp, refusal, groups, space: serial });
        if same_rights && before.is_some_and(|before| before.space == serial) {
            return;
        }

        let (access, mut may_have_lost) = (self.access(space), false);
        for item in self.items.values_mut() {
            item.decide(access.as_ref(), feeds, &mut self.backlog);
            may_have_lost |= item.takes_events() || !matches!(item.decision, Some(Ok(None)));
            if item.takes_events() && !same_rights {
                item.decide_queued_events(access.as_ref(), &mut self.backlog);
            }
        }
        // Messages that were sent are not taken apart again, so they cannot be had a second time.
        if may_have_lost && !same_rights {
            self.unacknowledged.clear();
        }
    }

    pub(super) fn remove(&mut self, id: u32, feeds: &mut Feeds) -> Result<()> {
        let mut item = self.items.remove(&id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
        item.detach(feeds, &self.backlog);
        item.queue.clear(&mut self.backlog.bytes);
        Ok(())
    }

    /// Gives an item new parameters for the same node, and returns its former ones.
    pub(super) fn configure(
        &mut self,
        id: u32,
        new: Parameters,
        access: Option<&Access>,
        feeds: &mut Feeds,
    ) -> Result<Parameters> {
        let item = self.items.get_mut(&id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
        let former = std::mem::replace(&mut item.parameters, new);
        let other_feed = former.target != item.parameters.target;
        if other_feed {
            item.detach(feeds, &self.backlog);
            item.queue.clear(&mut self.backlog.bytes);
        }
        item.attach(access, feeds, &self.backlog);
        if other_feed {
            item.resend(feeds, &mut self.backlog);
        }
        Ok(former)
    }

    /// Queues the present value of each reporting item that has none queued.
    pub(super) fn resend(&mut self, feeds: &Feeds) {
        let idle =
            self.items.values_mut().filter(|item| item.mode == MonitoringMode::Reporting && item.queue.is_empty());
        idle.for_each(|item| item.resend(feeds, &mut self.backlog));
    }

    /// One publishing interval has passed. Returns whether the subscription lives on.
    pub(super) fn tick(&mut self, now: Instant, client_waits: bool) -> bool {
        for id in std::mem::take(&mut self.backlog.holding) {
            self.items.get_mut(&id).into_iter().for_each(|item| item.release(now, &mut self.backlog));
        }
        self.report_triggered();
        self.silent = self.silent.saturating_add(1);
        if self.has_notifications() || self.silent >= self.timing.keep_alive_count {
            self.due.get_or_insert(now);
        }
        self.unserved = if client_waits { 0 } else { self.unserved + 1 };
        self.unserved < self.timing.lifetime_count
    }

    pub(super) fn report_triggered(&mut self) {
        for id in std::mem::take(&mut self.backlog.triggered) {
            self.items.get_mut(&id).into_iter().for_each(|item| item.report(&mut self.backlog));
        }
    }

    pub(super) fn has_notifications(&self) -> bool {
        self.enabled && self.unanswered == 0 && !self.backlog.ready.is_empty()
    }

    /// The next NotificationMessage, encoded. It ends with the notification that passes `bytes`.
    pub(super) fn next_message(&mut self, bytes: usize) -> Result<Vec<u8>> {
        let (mut values, mut events) = (List::new(), List::new());
        let most = Some(self.timing.max_notifications).filter(|most| *most > 0).unwrap_or(u32::MAX);
        while self.has_notifications()
            && values.count + events.count < most
            && values.encoded.len() + events.encoded.len() < bytes
            && let Some(id) = self.backlog.ready.front()
        {
            let Some(item) = self.items.get_mut(id) else {
                self.backlog.ready.pop_front();
                continue;
            };
            let handle = item.parameters.client_handle;
            match item.queue.pop(&mut self.backlog.bytes) {
                Some((Notification::Value(sample), overflow)) => {
                    values = values.add(handle, |it| it.put(&sample.adjusted(item.parameters.timestamps, overflow)));
                }
                Some((Notification::Event(_, fields), overflow)) => {
                    if overflow {
                        let event = item.own_event(ObjectTypeId::EventQueueOverflowEventType);
                        events = events.add(handle, |it| it.array(&event.fields));
                    }
                    events = events.add(handle, |it| it.raw(&fields));
                }
                None => {}
            }
            if item.queue.is_empty() {
                item.ready = false;
                self.backlog.ready.pop_front();
            }
        }

        let mut parts = Vec::new();
        if values.count > 0 {
            parts.push((
                ObjectId::DataChangeNotification_Encoding_DefaultBinary,
                values.finish()?.no_diagnostics().finish()?,
            ));
        }
        if events.count > 0 {
            parts.push((ObjectId::EventNotificationList_Encoding_DefaultBinary, events.finish()?.finish()?));
        }
        let message = message(self.next_sequence_number, &parts)?;
        (self.silent, self.due) = (0, self.has_notifications().then(Instant::now));
        // A keep-alive only tells the next sequence number.
        if !parts.is_empty() {
            self.keep(message.clone());
        }
        Ok(message)
    }

    fn keep(&mut self, message: Vec<u8>) {
        self.unacknowledged.push_back((self.next_sequence_number, message));
        self.next_sequence_number = self.next_sequence_number.checked_add(1).unwrap_or(1);
        let bytes = |messages: &VecDeque<(u32, Vec<u8>)>| messages.iter().map(|(_, it)| it.len()).sum::<usize>();
        while self.unacknowledged.len() > UNACKNOWLEDGED.0 || bytes(&self.unacknowledged) > UNACKNOWLEDGED.1 {
            self.unacknowledged.pop_front();
        }
    }

    /// The last message for a client that loses the subscription.
    pub(super) fn status_message(&self, status: StatusCode) -> Result<Vec<u8>> {
        let without_diagnostics = Encoder::new().put(&status).put(&0_u8).finish()?;
        message(
            self.next_sequence_number,
            &[(ObjectId::StatusChangeNotification_Encoding_DefaultBinary, without_diagnostics)],
        )
    }

    pub(super) fn available(&self) -> Vec<u32> {
        self.unacknowledged.iter().map(|(number, _)| *number).collect()
    }

    pub(super) fn sent_message(&self, number: u32) -> Option<&[u8]> {
        self.unacknowledged.iter().find(|(kept, _)| *kept == number).map(|(_, message)| message.as_slice())
    }

    /// A message that the gateway has dropped can be acknowledged too: the client did get it.
    pub(super) fn acknowledge(&mut self, number: u32) -> StatusCode {
        self.unacknowledged.retain(|(kept, _)| *kept != number);
        if (1..self.next_sequence_number).contains(&number) {
            StatusCode::Good
        } else {
            StatusCode::BadSequenceNumberUnknown
        }
    }
}
