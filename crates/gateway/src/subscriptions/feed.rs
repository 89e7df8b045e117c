//! The feeds: what the gateway watches on the upstream, and for whom.

use std::{
    collections::{HashSet, VecDeque},
    hash::{Hash, Hasher},
    sync::Arc,
};

use foldhash::HashMap;
use opcua::types::{
    AttributeId, ByteString, DataChangeFilter, EventFilter, EventFilterResult, ExtensionObject, ObjectTypeId,
    ReadValueId, StatusCode,
};
use tokio::sync::Notify;

use crate::{
    access::{Access, Event, SharedFilter},
    space::Space,
    wire::{Encoder, Result, Sample, unpack},
};

/// How many events of a feed are remembered, to know them again when a ConditionRefresh repeats them.
const REMEMBERED_EVENTS: usize = 2000;

/// What an item watches. Items with equal targets share a feed.
pub(super) struct Target {
    pub(super) read: ReadValueId,
    /// As it is sent upstream.
    pub(super) filter: ExtensionObject,
    pub(super) events: Option<SharedFilter>,
    encoded: Vec<u8>,
}

impl Target {
    /// An event filter can be checked only while the upstream is there.
    pub(super) fn new(read: ReadValueId, filter: &ExtensionObject, access: Option<&Access>) -> Result<Self> {
        let attribute = AttributeId::from_u32(read.attribute_id).map_err(|_| StatusCode::BadAttributeIdInvalid)?;
        let (filter, events) = match (attribute, unpack::<EventFilter>(filter), unpack::<DataChangeFilter>(filter)) {
            (AttributeId::EventNotifier, Some(filter), _) => {
                let shared = access.ok_or(StatusCode::BadNoCommunication)?.share_filter(filter)?;
                (ExtensionObject::new(shared.0.clone()), Some(shared))
            }
            (AttributeId::EventNotifier, ..) => return Err(StatusCode::BadMonitoredItemFilterInvalid),
            (_, Some(_), _) => return Err(StatusCode::BadFilterNotAllowed),
            (_, _, Some(filter)) => (ExtensionObject::new(filter), None),
            _ if filter.is_null() => (ExtensionObject::null(), None),
            // An aggregate can reach into the past, which Read does not allow.
            _ => return Err(StatusCode::BadMonitoredItemFilterUnsupported),
        };
        let encoded = Encoder::new().put(&read).put(&filter).finish()?;
        Ok(Self { read, filter, events, encoded })
    }
}

impl PartialEq for Target {
    fn eq(&self, other: &Self) -> bool {
        self.encoded == other.encoded
    }
}

impl Eq for Target {}

impl Hash for Target {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.encoded.hash(state);
    }
}

/// A sampling interval in milliseconds, and a queue size.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Rate {
    pub(super) interval: f64,
    pub(super) queue_size: u32,
}

/// A client's item that is attached to a feed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Watcher {
    pub(super) subscription: u32,
    pub(super) item: u32,
    pub(super) rate: Rate,
}

/// A monitored item on the upstream.
#[derive(Debug, Clone, Copy)]
pub(super) struct UpstreamItem {
    pub(super) subscription: u32,
    pub(super) id: u32,
    pub(super) asked: Rate,
    pub(super) revised_interval: f64,
}

pub(super) struct Feed {
    pub(super) target: Arc<Target>,
    pub(super) watchers: Vec<Watcher>,
    /// `None` until the upstream has answered.
    pub(super) upstream: Option<Result<UpstreamItem>>,
    pub(super) filter_result: Option<Box<EventFilterResult>>,
    pub(super) latest: Option<Sample>,
    /// Of its node when it was made. `None` once a value had to be dropped because the node had moved.
    pub(super) route_hash: Option<u64>,
    refresh: Option<Box<Refresh>>,
}

/// Tells the events that a ConditionRefresh repeats from new ones that come in between.
#[derive(Default)]
struct Refresh {
    running: bool,
    seen: HashSet<ByteString>,
    oldest_first: VecDeque<ByteString>,
}

impl Feed {
    /// Enough for the most demanding watcher.
    pub(super) fn wanted(&self) -> Rate {
        let most = |a: Rate, b: Rate| Rate {
            interval: a.interval.min(b.interval),
            queue_size: a.queue_size.max(b.queue_size),
        };
        self.watchers.iter().map(|watcher| watcher.rate).fold(Rate { interval: f64::MAX, queue_size: 1 }, most)
    }

    /// The interval at which the upstream samples, as far as it is known.
    pub(super) fn interval(&self) -> f64 {
        match self.upstream {
            Some(Ok(item)) => item.revised_interval.max(item.asked.interval),
            _ => self.wanted().interval,
        }
    }

    /// Notes an event. Returns whether a refresh repeats it.
    pub(super) fn is_repeat(&mut self, event: &Event) -> bool {
        let refresh = self.refresh.get_or_insert_default();
        if event.kind == ObjectTypeId::RefreshStartEventType || event.kind == ObjectTypeId::RefreshEndEventType {
            refresh.running = event.kind == ObjectTypeId::RefreshStartEventType;
            return false;
        }
        if event.id.is_null_or_empty() || !refresh.seen.insert(event.id.clone()) {
            return refresh.running && !event.id.is_null_or_empty();
        }
        refresh.oldest_first.push_back(event.id.clone());
        if refresh.oldest_first.len() > REMEMBERED_EVENTS {
            refresh.oldest_first.pop_front().map(|oldest| refresh.seen.remove(&oldest));
        }
        false
    }
}

/// A feed's id is its client handle on the upstream. It is not used again, so a late value finds no other feed.
#[derive(Default)]
pub(super) struct Feeds {
    pub(super) by_id: HashMap<u32, Feed>,
    by_target: HashMap<Arc<Target>, u32>,
    last_id: u32,
    /// The feeds whose upstream item may have to be created or modified.
    pub(super) unsettled: Vec<u32>,
    /// The upstream items that have to be deleted.
    pub(super) obsolete: Vec<UpstreamItem>,
    /// Told when either list has grown.
    pub(super) work: Arc<Notify>,
}

impl Feeds {
    /// Adds a watcher, or changes its rate. Returns the feed's id.
    pub(super) fn attach(&mut self, target: &Arc<Target>, watcher: Watcher, space: &Space) -> u32 {
        let id = *self.by_target.entry(Arc::clone(target)).or_insert_with(|| {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            self.last_id
        });
        let feed = self.by_id.entry(id).or_insert_with(|| Feed {
            target: Arc::clone(target),
            watchers: Vec::with_capacity(1),
            upstream: None,
            filter_result: None,
            latest: None,
            route_hash: Some(space.route_hash(&target.read.node_id)),
            refresh: None,
        });
        feed.watchers.retain(|other| (other.subscription, other.item) != (watcher.subscription, watcher.item));
        feed.watchers.push(watcher);
        self.unsettle(id);
        id
    }

    pub(super) fn detach(&mut self, id: u32, subscription: u32, item: u32) {
        let Some(feed) = self.by_id.get_mut(&id) else { return };
        feed.watchers.retain(|watcher| (watcher.subscription, watcher.item) != (subscription, item));
        if feed.watchers.is_empty() { self.remove(id) } else { self.unsettle(id) }
    }

    fn unsettle(&mut self, id: u32) {
        self.unsettled.push(id);
        self.work.notify_one();
    }

    fn remove(&mut self, id: u32) {
        if let Some(feed) = self.by_id.remove(&id) {
            self.by_target.remove(&feed.target);
            self.obsolete.extend(feed.upstream.and_then(Result::ok));
            self.work.notify_one();
        }
    }

    /// The upstream's item may still be bound to what the id meant before, and so may the feed's latest value.
    pub(super) fn remove_moved(&mut self, space: &Space) {
        let moved =
            self.by_id.iter().filter(|(_, feed)| feed.route_hash != Some(space.route_hash(&feed.target.read.node_id)));
        moved.map(|(id, _)| *id).collect::<Vec<_>>().into_iter().for_each(|id| self.remove(id));
    }

    /// The upstream's items have gone with its session.
    pub(super) fn clear(&mut self) {
        *self = Self { last_id: self.last_id, work: Arc::clone(&self.work), ..Self::default() };
    }

    pub(super) fn retry_failed(&mut self) {
        self.unsettled
            .extend(self.by_id.iter().filter(|(_, feed)| matches!(feed.upstream, Some(Err(_)))).map(|(id, _)| *id));
    }
}
