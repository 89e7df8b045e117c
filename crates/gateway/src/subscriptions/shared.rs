//! The gateway's own subscriptions on the upstream: one, or more where the upstream limits the items in each.

use std::sync::Arc;

use opcua::types::{
    AttributeId, ContentFilter, CreateSubscriptionRequest, CreateSubscriptionResponse, EventFilter, ExtensionObject,
    FilterOperator, MonitoredItemCreateRequest, MonitoredItemCreateResult, MonitoringMode, MonitoringParameters,
    NodeId, ObjectId, ObjectTypeId, Operand, ReadValueId, SimpleAttributeOperand, StatusCode, TimestampsToReturn,
};

use super::feed::{Rate, UpstreamItem};
use crate::{
    upstream::{Failure, Link, Service},
    wire::{Encoder, Fault, Result},
};

/// The most by which the gateway delays a notification, in milliseconds, if the upstream grants it.
const PUBLISHING_INTERVAL_MS: f64 = 50.0;
/// The client handle of the item that watches for changes of the address space. No feed has it.
pub(super) const MODEL_CHANGES: u32 = 0;

/// The gateway's subscriptions on one link, each with the number of its items.
#[derive(Default)]
pub(super) struct Subscriptions {
    link: Option<Arc<Link>>,
    items: Vec<(u32, usize)>,
}

pub(super) fn monitoring(feed: u32, filter: &ExtensionObject, rate: Rate) -> MonitoringParameters {
    let (sampling_interval, queue_size, filter) = (rate.interval, rate.queue_size, filter.clone());
    MonitoringParameters { client_handle: feed, sampling_interval, filter, queue_size, discard_oldest: true }
}

impl Subscriptions {
    /// Starts afresh if the link is a new one.
    pub(super) async fn use_link(&mut self, link: &Arc<Link>) {
        if self.link.as_ref().is_none_or(|known| !Arc::ptr_eq(known, link)) {
            *self = Self { link: Some(Arc::clone(link)), items: Vec::new() };
            self.watch_model_changes(link).await;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// A server that cannot tell of changes is found out by the checks of paths alone.
    async fn watch_model_changes(&mut self, link: &Link) {
        let of_type = |kind: ObjectTypeId| vec![Operand::literal(NodeId::from(kind))];
        // Some servers take OfType to mean the type itself, without its subtypes.
        let where_clause = ContentFilter {
            elements: Some(vec![
                (FilterOperator::Or, vec![Operand::element(1), Operand::element(2)]).into(),
                (FilterOperator::OfType, of_type(ObjectTypeId::BaseModelChangeEventType)).into(),
                (FilterOperator::OfType, of_type(ObjectTypeId::GeneralModelChangeEventType)).into(),
            ]),
        };
        let select_clauses = Some(vec![SimpleAttributeOperand::new_value(ObjectTypeId::BaseEventType, "EventType")]);
        let filter = ExtensionObject::new(EventFilter { select_clauses, where_clause });
        let server = ReadValueId::new(ObjectId::Server.into(), AttributeId::EventNotifier);
        let parameters = monitoring(MODEL_CHANGES, &filter, Rate { interval: 0.0, queue_size: 10 });
        self.create(link, &[MonitoredItemCreateRequest::new(server, MonitoringMode::Reporting, parameters)]).await;
    }

    /// A subscription with room, and for how many more items.
    async fn with_room(&mut self, link: &Link) -> Result<(u32, usize)> {
        let most = link.items_per_subscription();
        if let Some((id, count)) = self.items.iter().find(|(_, count)| *count < most) {
            return Ok((*id, most - count));
        }
        let request = CreateSubscriptionRequest {
            request_header: link.header(),
            requested_publishing_interval: PUBLISHING_INTERVAL_MS,
            requested_lifetime_count: 6000,
            requested_max_keep_alive_count: 20,
            max_notifications_per_publish: 5000,
            publishing_enabled: true,
            priority: 0,
        };
        let created: CreateSubscriptionResponse = link.call(&request).await.map_err(Failure::status)?;
        self.items.push((created.subscription_id, 0));
        Ok((created.subscription_id, most))
    }

    fn count(&mut self, subscription: u32, change: isize) {
        let counts = self.items.iter_mut().filter(|(id, _)| *id == subscription);
        counts.for_each(|(_, count)| *count = count.saturating_add_signed(change));
    }

    /// Each result comes with the subscription that the item is in.
    pub(super) async fn create(
        &mut self,
        link: &Link,
        requests: &[MonitoredItemCreateRequest],
    ) -> Vec<Result<(u32, MonitoredItemCreateResult)>> {
        let mut results = Vec::with_capacity(requests.len());
        while let Some(rest) = requests.get(results.len()..).filter(|rest| !rest.is_empty()) {
            let (id, room) = match self.with_room(link).await {
                Ok(found) => found,
                Err(status) => {
                    results.extend(rest.iter().map(|_| Err(status)));
                    break;
                }
            };
            let parameters = Encoder::new().put(&id).put(&TimestampsToReturn::Both);
            let batch = rest.get(..room).unwrap_or(rest);
            for result in link.operations::<MonitoredItemCreateResult>(Service::CREATE_ITEMS, parameters, batch).await {
                match &result {
                    Ok(created) => self.count(id, created.status_code.is_good().into()),
                    // The items may exist, and could then never be deleted.
                    Err(Failure::InDoubt(status)) => {
                        link.abandon(Fault::new(*status, "it did not create monitored items"))
                    }
                    Err(_) => {}
                }
                results.push(result.map(|created| (id, created)).map_err(Failure::status));
            }
        }
        results
    }

    pub(super) async fn delete(&mut self, link: &Link, mut items: Vec<UpstreamItem>) {
        items.sort_by_key(|item| item.subscription);
        for same in items.chunk_by(|a, b| a.subscription == b.subscription) {
            let (subscription, ids) =
                (same.first().map_or(0, |it| it.subscription), same.iter().map(|it| it.id).collect::<Vec<_>>());
            link.operations::<StatusCode>(Service::DELETE_ITEMS, Encoder::new().put(&subscription), &ids).await;
            self.count(subscription, -ids.len().cast_signed());
        }
    }
}
