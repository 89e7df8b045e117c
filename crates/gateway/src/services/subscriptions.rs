//! Monitored items and events.
//!
//! The stack's own notifiers send one value to every subscriber, so they are not used. Each sample is taken for one
//! item, with the rights of whoever holds its subscription at that moment. That also covers a transfer and a change of
//! user, of which the stack tells nobody.

use std::{collections::HashSet, time::Duration};

use opcua::{
    nodes::NodeType,
    server::{CreateMonitoredItem, Subscription, node_manager::ParsedReadValueId},
    types::{AttributeId, DataValue, DateTime, Identifier, NodeId, ObjectId, StatusCode},
};
use tagward_client::Operation;
use tokio::time::{MissedTickBehavior, interval};

use super::{Gateway, attributes::reading};
use crate::{alarm::AlarmEvent, plant::INDEX, visit::Visit};

/// The stack's shortest sampling interval.
const TICK: Duration = Duration::from_millis(100);

impl Gateway {
    /// An item is created even where it is forbidden: the refusal is its first notification.
    pub(super) fn monitor(&self, visit: &Visit, item: &mut CreateMonitoredItem) -> Result<(), StatusCode> {
        let target = item.item_to_monitor();
        let scope = self.plant.scope(&target.node_id)?;
        if target.attribute_id == AttributeId::EventNotifier {
            // Events have no status that could carry a refusal. Each is decided when it happens.
            visit.check(Operation::Browse, scope, None)?;
            return match self.plant.space.find(&target.node_id) {
                Some(NodeType::Object(object)) if !object.event_notifier().is_empty() => Ok(()),
                _ => Err(StatusCode::BadNotReadable),
            };
        }
        match self.sample(visit, item.handle().monitored_item_id, target) {
            invalid if invalid.status() == StatusCode::BadAttributeIdInvalid => return Err(invalid.status()),
            first => item.set_initial_value(first),
        }
        Ok(())
    }

    /// Runs the process and feeds every subscription, for ever.
    pub(crate) async fn run(&self) {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.process.lock().step();
            let events = self.process.lock().overheat.take_events();
            for visit in self.visitors.present() {
                let mut live = HashSet::new();
                if let Some(all) = visit.context.subscriptions.get_session_subscriptions(visit.context.session_id) {
                    let mut all = all.lock();
                    for id in all.subscription_ids() {
                        if let Some(subscription) = all.get_mut(id) {
                            live.extend(subscription.items().map(|item| item.id()));
                            self.feed(&visit, subscription, &events);
                        }
                    }
                }
                visit.forget_items_but(&live);
            }
        }
    }

    fn feed(&self, visit: &Visit, subscription: &mut Subscription, events: &[AlarmEvent]) {
        let items = subscription.items().filter(|item| item.is_sampling());
        for (item, target) in items.map(|item| (item.id(), item.item_to_monitor().clone())).collect::<Vec<_>>() {
            if target.attribute_id == AttributeId::EventNotifier {
                let below = events.iter().filter(|event| notifies(&target.node_id, event.source()));
                for event in below.filter(|event| self.check_event(visit, event).is_ok()) {
                    subscription.notify_event(&item, event, &*visit.context.type_tree.read());
                }
            } else if target.node_id.namespace == INDEX {
                // The stack drops a sample that is no change.
                subscription.notify_data_value(&item, self.sample(visit, item, &target), &DateTime::now());
            }
        }
    }

    fn sample(&self, visit: &Visit, item: u32, target: &ParsedReadValueId) -> DataValue {
        let operation = match reading(target.attribute_id) {
            Operation::Read => Operation::CreateMonitoredItems,
            other => other,
        };
        let allowed = self.plant.scope(&target.node_id).and_then(|scope| visit.check_item(item, operation, scope));
        // With no source time, a refusal does not wait for the item's sampling interval.
        allowed.and_then(|()| self.attribute(visit, &target.node_id, target.attribute_id)).unwrap_or_else(|status| {
            DataValue { status: Some(status), server_timestamp: Some(DateTime::now()), ..DataValue::default() }
        })
    }

    fn check_event(&self, visit: &Visit, event: &AlarmEvent) -> Result<(), StatusCode> {
        [event.source(), &event.condition]
            .into_iter()
            .try_for_each(|node| visit.check(Operation::ReceiveEvents, self.plant.scope(node)?, Some(&self.event_type)))
    }
}

/// Whether a subscriber to one node hears of events at another: the Server object and the folders above it do.
fn notifies(notifier: &NodeId, source: &NodeId) -> bool {
    match (&notifier.identifier, &source.identifier) {
        (Identifier::String(folder), Identifier::String(path)) if notifier.namespace == INDEX => {
            path.as_ref().strip_prefix(folder.as_ref()).is_some_and(|rest| rest.starts_with('/'))
        }
        _ => *notifier == ObjectId::Server,
    }
}
