//! One monitored item of a client: its decision, its attachment to a feed, and what it queues.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use opcua::{
    crypto::random,
    types::{
        DateTime, LocalizedText, MonitoringMode, NodeId, ObjectId, ObjectTypeId, SimpleAttributeOperand, StatusCode,
        TimestampsToReturn, Variant,
    },
};
use tagward_client::Operation;

use super::{
    feed::{Feeds, Rate, Target, Watcher},
    queue::{Notification, Queue},
};
use crate::{
    access::{Access, Event, masked, reading},
    wire::{Encoder, Result, Sample},
};

/// What a client can change of an item.
#[derive(Clone)]
pub(super) struct Parameters {
    pub(super) client_handle: u32,
    pub(super) target: Arc<Target>,
    pub(super) timestamps: TimestampsToReturn,
    pub(super) rate: Rate,
    pub(super) discard_oldest: bool,
}

/// What the items of one subscription share.
#[derive(Default)]
pub(super) struct Backlog {
    pub(super) subscription: u32,
    /// Of all their queues.
    pub(super) bytes: usize,
    /// The items that have something to report.
    pub(super) ready: VecDeque<u32>,
    /// The items that hold back a value until their sampling interval has passed.
    pub(super) holding: Vec<u32>,
    /// The items that another has triggered.
    pub(super) triggered: Vec<u32>,
}

/// How far the ConditionRefresh is that this item's client asked for. The feed's other watchers see nothing of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Refresh {
    Requested,
    Running,
}

pub(super) struct Item {
    id: u32,
    pub(super) parameters: Parameters,
    pub(super) mode: MonitoringMode,
    /// `None` until it is decided. If it is allowed, the mask for an attribute such as UserAccessLevel.
    pub(super) decision: Option<Result<Option<u32>>>,
    pub(super) feed: Option<u32>,
    pub(super) queue: Queue,
    /// Whether it is in the backlog's `ready`.
    pub(super) ready: bool,
    held: Option<Sample>,
    last_sampled: Option<Instant>,
    pub(super) triggers: BTreeSet<u32>,
    pub(super) refresh: Option<Refresh>,
}

impl Item {
    pub(super) fn new(id: u32, parameters: Parameters, mode: MonitoringMode) -> Self {
        let (decision, feed, queue, ready, held, last_sampled, triggers, refresh) = Default::default();
        Self { id, parameters, mode, decision, feed, queue, ready, held, last_sampled, triggers, refresh }
    }

    pub(super) fn takes_events(&self) -> bool {
        self.parameters.target.events.is_some()
    }

    /// Decides the item, and attaches it to its feed or detaches it. `access` is `None` while the upstream is away.
    pub(super) fn decide(&mut self, access: Option<&Access>, feeds: &mut Feeds, backlog: &mut Backlog) {
        let read = &self.parameters.target.read;
        // An event item needs only Browse on its notifier. Each event is decided when it comes.
        let operation = match reading(read.attribute_id) {
            Operation::Read => Operation::CreateMonitoredItems,
            other => other,
        };
        let decision = match (access, self.decision) {
            (None, Some(Err(refusal))) => Err(refusal),
            (None, _) => Err(StatusCode::BadNoCommunication),
            (Some(access), before) => {
                let status = access.status(operation, &read.node_id);
                // A refusal that stands is recorded once.
                let changed = before.map(|before| before.map(drop)) != Some(status);
                let status = if changed { access.check(operation, &read.node_id) } else { status };
                status.map(|()| access.user_mask(&read.node_id, read.attribute_id))
            }
        };
        let lost_feed = self.feed.take_if(|feed| !feeds.by_id.contains_key(feed)).is_some();
        let before = self.decision.replace(decision);
        if before == Some(decision) && !lost_feed {
            return;
        }
        if decision.is_err() {
            self.detach(feeds, backlog);
        }
        if !self.takes_events() {
            self.queue.clear(&mut backlog.bytes);
        } else if decision.is_ok() && (lost_feed || before == Some(Err(StatusCode::BadNoCommunication))) {
            self.announce(ObjectTypeId::RefreshRequiredEventType, backlog);
        }
        self.attach(access, feeds, backlog);
        self.resend(feeds, backlog);
    }

    /// Attaches the item if it is allowed and enabled, or gives its feed its new rate.
    pub(super) fn attach(&mut self, access: Option<&Access>, feeds: &mut Feeds, backlog: &Backlog) {
        if let (Some(access), Some(Ok(_)), true) = (access, self.decision, self.mode != MonitoringMode::Disabled) {
            let watcher = Watcher { subscription: backlog.subscription, item: self.id, rate: self.parameters.rate };
            self.feed = Some(feeds.attach(&self.parameters.target, watcher, &access.space));
        }
    }

    pub(super) fn detach(&mut self, feeds: &mut Feeds, backlog: &Backlog) {
        self.feed.take().into_iter().for_each(|feed| feeds.detach(feed, backlog.subscription, self.id));
        (self.held, self.last_sampled, self.refresh) = (None, None, None);
    }

    /// Queues the present value, or the refusal that stands in its place.
    pub(super) fn resend(&mut self, feeds: &Feeds, backlog: &mut Backlog) {
        let present = match self.decision {
            _ if self.takes_events() || self.mode == MonitoringMode::Disabled => None,
            Some(Err(status)) => Some(Sample::bad(status)),
            _ => self.feed.and_then(|feed| feeds.by_id.get(&feed)?.latest.clone()),
        };
        self.held = None;
        present.into_iter().for_each(|sample| self.push_value(sample, backlog));
    }

    /// Takes a value of the feed, which may sample faster for another client than this one asked.
    pub(super) fn sample(&mut self, sample: &Sample, feed_interval: f64, now: Instant, backlog: &mut Backlog) {
        if self.parameters.rate.interval <= feed_interval || self.is_due(now) {
            (self.held, self.last_sampled) = (None, Some(now));
            self.push_value(sample.clone(), backlog);
        } else if self.held.replace(sample.clone()).is_none() {
            backlog.holding.push(self.id);
        }
    }

    fn is_due(&self, now: Instant) -> bool {
        let interval = Duration::from_secs_f64(self.parameters.rate.interval / 1000.0);
        self.last_sampled.is_none_or(|last| now.saturating_duration_since(last) >= interval)
    }

    /// Queues the value that is held back, if its time has come.
    pub(super) fn release(&mut self, now: Instant, backlog: &mut Backlog) {
        if let Some(held) = self.held.take() {
            self.sample(&held, 0.0, now, backlog);
        }
    }

    fn push_value(&mut self, sample: Sample, backlog: &mut Backlog) {
        let sample = if let Some(Ok(Some(mask))) = self.decision { masked(&sample, mask) } else { sample };
        self.push(Notification::Value(sample), backlog);
    }

    fn push(&mut self, notification: Notification, backlog: &mut Backlog) {
        let Parameters { rate, discard_oldest, .. } = self.parameters;
        self.queue.push(notification, rate.queue_size, discard_oldest, &mut backlog.bytes);
        backlog.triggered.extend(&self.triggers);
        if self.mode == MonitoringMode::Reporting {
            self.report(backlog);
        }
    }

    /// Has what is queued go out with the next message.
    pub(super) fn report(&mut self, backlog: &mut Backlog) {
        if !self.queue.is_empty() && !std::mem::replace(&mut self.ready, true) {
            backlog.ready.push_back(self.id);
        }
    }

    /// Takes an event of the feed. `repeat` says that a ConditionRefresh has brought it again.
    pub(super) fn event(&mut self, event: &Arc<Event>, repeat: bool, access: &Access, backlog: &mut Backlog) {
        let (starts, ends) =
            (event.kind == ObjectTypeId::RefreshStartEventType, event.kind == ObjectTypeId::RefreshEndEventType);
        match self.refresh {
            Some(Refresh::Requested) if starts => self.refresh = Some(Refresh::Running),
            Some(Refresh::Running) if ends => self.refresh = None,
            refresh if starts || ends || repeat && refresh.is_none() => return,
            _ => {}
        }
        self.push_event(event, access, backlog);
    }

    fn push_event(&mut self, event: &Arc<Event>, access: &Access, backlog: &mut Backlog) {
        if let Some(Ok(fields)) = access.receive(event).map(|fields| Encoder::new().array(&fields).finish()) {
            self.push(Notification::Event(Arc::clone(event), fields), backlog);
        }
    }

    /// Decides the queued events again, after the session's rights have changed.
    pub(super) fn decide_queued_events(&mut self, access: Option<&Access>, backlog: &mut Backlog) {
        let mut queued = std::mem::take(&mut self.queue);
        while let Some((notification, _)) = queued.pop(&mut backlog.bytes) {
            if let (Notification::Event(event, _), Some(access), Some(Ok(_))) = (notification, access, self.decision) {
                self.push_event(&event, access, backlog);
            }
        }
    }

    fn announce(&mut self, kind: ObjectTypeId, backlog: &mut Backlog) {
        let event = self.own_event(kind);
        if let (Ok(fields), true) =
            (Encoder::new().array(&event.fields).finish(), self.mode != MonitoringMode::Disabled)
        {
            self.push(Notification::Event(event.into(), fields), backlog);
        }
    }

    /// An event of the gateway's own about this item, with the fields that its client selects.
    pub(super) fn own_event(&self, kind: ObjectTypeId) -> Event {
        let (id, kind, source) = (random::byte_string(16), NodeId::from(kind), NodeId::from(ObjectId::Server));
        let field = |selected: &SimpleAttributeOperand| match selected.browse_path.as_deref().unwrap_or_default() {
            [name] => match name.name.as_ref() {
                "EventId" => id.clone().into(),
                "EventType" => kind.clone().into(),
                "SourceNode" => source.clone().into(),
                "SourceName" => "Server".into(),
                "Time" | "ReceiveTime" => DateTime::now().into(),
                "Message" => LocalizedText::from("Events may have been missed").into(),
                "Severity" => 1_u16.into(),
                _ => Variant::Empty,
            },
            _ => Variant::Empty,
        };
        let fields =
            self.parameters.target.events.iter().flat_map(|filter| filter.client_fields()).map(field).collect();
        Event { id, kind, source, condition: None, fields }
    }
}
