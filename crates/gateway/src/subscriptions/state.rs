//! All subscriptions and feeds, and how a notification of the upstream reaches the items that watch it.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use foldhash::HashMap;
use opcua::types::{NodeId, StatusCode};
use tagward_client::Session;

use super::{feed::Feeds, subscription::Subscription};
use crate::{
    access::Event,
    space::Space,
    wire::{Responder, Result, Sample},
};

/// A Publish request that waits for something to send.
pub(super) struct Waiting {
    pub(super) responder: Responder,
    pub(super) acknowledged: Vec<StatusCode>,
    pub(super) deadline: Option<Instant>,
}

/// What one OPC UA session has here.
pub(super) struct Subscriber {
    /// Of its latest activation. A request from just before a change of user must not leave the former one's behind.
    pub(super) session: Session,
    pub(super) subscriptions: Vec<u32>,
    pub(super) waiting: VecDeque<Waiting>,
    /// For each subscription that it has lost, the message that says so.
    pub(super) farewells: VecDeque<(u32, Vec<u8>)>,
}

#[derive(Default)]
pub(super) struct State {
    /// What the feeds are true of. `None` while the upstream is away.
    pub(super) space: Option<Arc<Space>>,
    pub(super) feeds: Feeds,
    pub(super) subscriptions: HashMap<u32, Subscription>,
    pub(super) subscribers: HashMap<u32, Subscriber>,
}

impl State {
    /// Drops the feeds that do not hold in the new space, and decides all items on it.
    pub(super) fn follow(&mut self, space: Option<Arc<Space>>) {
        match (&self.space, &space) {
            (None, None) => return,
            (Some(before), Some(now)) if before.serial == now.serial => return,
            (Some(before), Some(now)) if Arc::ptr_eq(&before.link, &now.link) => self.feeds.remove_moved(now),
            _ => self.feeds.clear(),
        }
        self.space = space;
        self.review_all();
    }

    pub(super) fn review_all(&mut self) {
        for subscription in self.subscriptions.values_mut() {
            subscription.review(self.space.as_ref(), &mut self.feeds);
        }
    }

    /// A subscription of this session, with its decisions up to date. That of another session looks like none.
    pub(super) fn owned(
        &mut self,
        subscriber: u32,
        id: u32,
    ) -> Result<(&mut Subscription, &mut Feeds, Option<&Arc<Space>>)> {
        let subscription = self.subscriptions.get_mut(&id).filter(|it| it.owner == subscriber);
        let subscription = subscription.ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        subscription.unserved = 0;
        subscription.review(self.space.as_ref(), &mut self.feeds);
        Ok((subscription, &mut self.feeds, self.space.as_ref()))
    }

    /// Takes a subscription from its session, which is told `status` if there is one.
    pub(super) fn disown(&mut self, id: u32, status: Option<StatusCode>) {
        let Some(subscription) = self.subscriptions.get(&id) else { return };
        let owner = subscription.owner;
        if let Some(subscriber) = self.subscribers.get_mut(&owner) {
            subscriber.subscriptions.retain(|held| *held != id);
            let farewell = status.and_then(|status| subscription.status_message(status).ok());
            // A client that never publishes must not pile them up.
            subscriber.farewells.extend(farewell.filter(|_| subscriber.farewells.len() < 1000).map(|it| (id, it)));
            self.serve(owner);
        }
    }

    pub(super) fn delete(&mut self, id: u32, status: Option<StatusCode>) {
        self.disown(id, status);
        if let Some(mut subscription) = self.subscriptions.remove(&id) {
            subscription.items.values_mut().for_each(|item| item.detach(&mut self.feeds, &subscription.backlog));
        }
    }

    /// The number of items in all of a session's subscriptions.
    pub(super) fn item_count(&self, subscriber: u32) -> usize {
        let ids = self.subscribers.get(&subscriber).into_iter().flat_map(|it| &it.subscriptions);
        ids.filter_map(|id| self.subscriptions.get(id)).map(|subscription| subscription.items.len()).sum()
    }

    /// The node that a feed watches.
    pub(super) fn node_of(&self, feed: u32) -> Option<&NodeId> {
        self.feeds.by_id.get(&feed).map(|feed| &feed.target.read.node_id)
    }

    /// The caller has reviewed the subscriptions, so every watcher is allowed.
    pub(super) fn deliver_value(&mut self, feed: u32, sample: Sample, now: Instant) {
        let (Some(feed), Some(space)) = (self.feeds.by_id.get_mut(&feed), &self.space) else { return };
        if feed.target.events.is_some() || feed.route_hash.is_none() {
            return;
        }
        let moved = space.id_has_moved(&feed.target.read.node_id);
        let sample = if moved { Sample::bad(StatusCode::BadResourceUnavailable) } else { sample };
        feed.route_hash.take_if(|_| moved);
        let interval = feed.interval();
        for watcher in &feed.watchers {
            if let Some(subscription) = self.subscriptions.get_mut(&watcher.subscription)
                && let Some(item) = subscription.items.get_mut(&watcher.item)
            {
                item.sample(&sample, interval, now, &mut subscription.backlog);
                subscription.report_triggered();
            }
        }
        feed.latest = Some(sample);
    }

    pub(super) fn deliver_event(&mut self, feed: u32, event: Event) {
        let (Some(feed), Some(space)) = (self.feeds.by_id.get_mut(&feed), &self.space) else { return };
        // The event is lost. The feed is made anew after the next scan, which tells its clients to refresh.
        if event.nodes().chain([&feed.target.read.node_id]).any(|id| space.id_has_moved(id)) {
            feed.route_hash = None;
            return;
        }
        if let Some(condition) = event.condition.as_ref().filter(|id| space.graph.find(id).is_none()) {
            space.remember_condition(condition, &event.source);
        }
        let (repeat, event) = (feed.is_repeat(&event), Arc::new(event));
        for watcher in &feed.watchers {
            if let Some(subscription) = self.subscriptions.get_mut(&watcher.subscription)
                && let Some(access) = subscription.access(Some(space))
                && let Some(item) = subscription.items.get_mut(&watcher.item)
            {
                item.event(&event, repeat, &access, &mut subscription.backlog);
                subscription.report_triggered();
            }
        }
    }
}
