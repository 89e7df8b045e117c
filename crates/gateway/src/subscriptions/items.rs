//! The services on monitored items, and the standard methods that act on a subscription.

use std::sync::Arc;

use opcua::types::{
    CallMethodRequest, CallMethodResult, ExtensionObject, MethodId, MonitoredItemCreateRequest,
    MonitoredItemCreateResult, MonitoredItemModifyRequest, MonitoredItemModifyResult, MonitoringMode,
    MonitoringParameters, NodeId, ObjectId, ObjectTypeId, ReadValueId, SetTriggeringRequest, StatusCode,
    TimestampsToReturn,
};

use super::{
    feed::{Feeds, Rate, Target},
    hub::{Hub, status},
    item::{Item, Parameters, Refresh},
    subscription::Subscription,
};
use crate::{
    access::{Access, SharedFilter},
    upstream::{Failure, Service},
    wire::{Encoder, Result},
};

const LONGEST_INTERVAL_MS: f64 = 86_400_000.0;
const VALUE_QUEUE: u32 = 1000;
/// The size of an event queue for a client that leaves it to the server, and the largest.
const EVENT_QUEUE: (u32, u32) = (1000, 10_000);
/// The most items that one item can trigger.
const TRIGGERS: usize = 10_000;

fn parameters(
    subscription: &Subscription,
    access: Option<&Access>,
    read: ReadValueId,
    timestamps: TimestampsToReturn,
    asked: &MonitoringParameters,
) -> Result<Parameters> {
    let target = Target::new(read, &asked.filter, access)?;
    let rate = match (&target.events, asked.queue_size) {
        (Some(_), 0 | 1) => Rate { interval: 0.0, queue_size: EVENT_QUEUE.0 },
        (Some(_), size) => Rate { interval: 0.0, queue_size: size.min(EVENT_QUEUE.1) },
        (None, size) => {
            let interval =
                Some(asked.sampling_interval).filter(|it| *it >= 0.0).unwrap_or(subscription.timing.interval_ms);
            Rate { interval: interval.min(LONGEST_INTERVAL_MS), queue_size: size.clamp(1, VALUE_QUEUE) }
        }
    };
    Ok(Parameters {
        client_handle: asked.client_handle,
        target: Arc::new(target),
        timestamps,
        rate,
        discard_oldest: asked.discard_oldest,
    })
}

/// What became of an item once the upstream has answered. An item that is refused, or that waits for the upstream to
/// come back, exists all the same, and publishes a bad status.
fn outcome(item: &Item, feeds: &Feeds) -> MonitoredItemModifyResult {
    let (feed, Rate { interval, queue_size }) =
        (item.feed.and_then(|feed| feeds.by_id.get(&feed)), item.parameters.rate);
    let filter_result = feed.and_then(|feed| feed.filter_result.clone());
    let filter_result =
        filter_result.map_or_else(ExtensionObject::null, |result| SharedFilter::result_for_client(*result));
    let (status_code, revised_sampling_interval) = match feed.and_then(|feed| feed.upstream) {
        Some(Ok(upstream)) => (StatusCode::Good, interval.max(upstream.revised_interval)),
        Some(Err(status)) if status != StatusCode::BadNoCommunication => (status, 0.0),
        _ => (StatusCode::Good, interval),
    };
    MonitoredItemModifyResult { status_code, revised_sampling_interval, revised_queue_size: queue_size, filter_result }
}

fn failed(status_code: StatusCode) -> MonitoredItemModifyResult {
    MonitoredItemModifyResult { status_code, ..Default::default() }
}

fn valid(timestamps: TimestampsToReturn) -> Result<()> {
    if timestamps == TimestampsToReturn::Invalid { Err(StatusCode::BadTimestampsToReturnInvalid) } else { Ok(()) }
}

impl Hub {
    pub(crate) async fn create_items(
        &self,
        subscriber: u32,
        id: u32,
        timestamps: TimestampsToReturn,
        requests: Vec<MonitoredItemCreateRequest>,
    ) -> Result<Vec<MonitoredItemCreateResult>> {
        valid(timestamps)?;
        let nodes: Vec<&NodeId> = requests.iter().map(|request| &request.item_to_monitor.node_id).collect();
        // If this fails, the nodes are checked before their first values are delivered.
        let _ = self.pool.upstream.space_to_read(&nodes).await;
        let created: Vec<Result<u32>> = {
            let mut state = self.pool.state();
            let mut room = self.limits.monitored_items.saturating_sub(state.item_count(subscriber));
            let (subscription, feeds, space) = state.owned(subscriber, id)?;
            let access = subscription.access(space);
            let create = |request: MonitoredItemCreateRequest| {
                let left = room.checked_sub(1).ok_or(StatusCode::BadTooManyMonitoredItems)?;
                let item_id = subscription.last_item_id.checked_add(1).ok_or(StatusCode::BadTooManyMonitoredItems)?;
                let asked = &request.requested_parameters;
                let parameters = parameters(subscription, access.as_ref(), request.item_to_monitor, timestamps, asked)?;
                let mut item = Item::new(item_id, parameters, request.monitoring_mode);
                subscription.last_item_id = item_id;
                item.decide(access.as_ref(), feeds, &mut subscription.backlog);
                // Events have no status that could carry a refusal.
                if let Some(Err(status)) = item.decision
                    && (item.takes_events() || status == StatusCode::BadNodeIdUnknown)
                {
                    item.queue.clear(&mut subscription.backlog.bytes);
                    return Err(status);
                }
                room = left;
                subscription.items.insert(item_id, item);
                Ok(item_id)
            };
            let created = requests.into_iter().map(create).collect();
            subscription.unanswered += 1;
            created
        };
        self.pool.settle().await;

        let mut state = self.pool.state();
        state.subscriptions.get_mut(&id).into_iter().for_each(|it| it.unanswered -= 1);
        let (subscription, feeds, _) = state.owned(subscriber, id)?;
        let finish = |created: Result<u32>| {
            let item =
                created.and_then(|item| subscription.items.get(&item).ok_or(StatusCode::BadMonitoredItemIdInvalid));
            let result = item.map_or_else(failed, |item| outcome(item, feeds));
            let kept =
                created.ok().filter(|item| result.status_code.is_good() || subscription.remove(*item, feeds).is_err());
            MonitoredItemCreateResult {
                status_code: result.status_code,
                monitored_item_id: kept.unwrap_or(0),
                revised_sampling_interval: result.revised_sampling_interval,
                revised_queue_size: result.revised_queue_size,
                filter_result: result.filter_result,
            }
        };
        Ok(created.into_iter().map(finish).collect())
    }

    pub(crate) async fn modify_items(
        &self,
        subscriber: u32,
        id: u32,
        timestamps: TimestampsToReturn,
        requests: Vec<MonitoredItemModifyRequest>,
    ) -> Result<Vec<MonitoredItemModifyResult>> {
        valid(timestamps)?;
        let former: Vec<Result<Parameters>> = {
            let mut state = self.pool.state();
            let (subscription, feeds, space) = state.owned(subscriber, id)?;
            let access = subscription.access(space);
            let modify = |request: &MonitoredItemModifyRequest| {
                let item =
                    subscription.items.get(&request.monitored_item_id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
                let read = item.parameters.target.read.clone();
                let new = parameters(subscription, access.as_ref(), read, timestamps, &request.requested_parameters)?;
                subscription.configure(request.monitored_item_id, new, access.as_ref(), feeds)
            };
            requests.iter().map(modify).collect()
        };
        self.pool.settle().await;

        let mut state = self.pool.state();
        let (subscription, feeds, space) = state.owned(subscriber, id)?;
        let access = subscription.access(space);
        let mut finish = |id: u32, former: Result<Parameters>| {
            let former = former?;
            let result = outcome(subscription.items.get(&id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?, feeds);
            if result.status_code.is_bad() {
                subscription.configure(id, former, access.as_ref(), feeds)?;
            }
            Ok(result)
        };
        Ok(requests
            .iter()
            .zip(former)
            .map(|(it, former)| finish(it.monitored_item_id, former).unwrap_or_else(failed))
            .collect())
    }

    pub(crate) fn set_monitoring_mode(
        &self,
        subscriber: u32,
        id: u32,
        mode: MonitoringMode,
        items: &[u32],
    ) -> Result<Vec<StatusCode>> {
        let mut state = self.pool.state();
        let (subscription, feeds, space) = state.owned(subscriber, id)?;
        let (access, backlog) = (subscription.access(space), &mut subscription.backlog);
        let mut set = |item: &u32| {
            let item = subscription.items.get_mut(item).ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
            let before = std::mem::replace(&mut item.mode, mode);
            if mode == MonitoringMode::Disabled {
                item.detach(feeds, backlog);
                item.queue.clear(&mut backlog.bytes);
            } else if before == MonitoringMode::Disabled {
                item.attach(access.as_ref(), feeds, backlog);
                item.resend(feeds, backlog);
            } else if mode == MonitoringMode::Reporting {
                item.report(backlog);
            }
            Ok(())
        };
        Ok(items.iter().map(|item| status(set(item))).collect())
    }

    pub(crate) fn delete_items(&self, subscriber: u32, id: u32, items: &[u32]) -> Result<Vec<StatusCode>> {
        let mut state = self.pool.state();
        let (subscription, feeds, _) = state.owned(subscriber, id)?;
        Ok(items.iter().map(|item| status(subscription.remove(*item, feeds))).collect())
    }

    pub(crate) fn set_triggering(&self, subscriber: u32, request: &SetTriggeringRequest) -> Result<Vec<u8>> {
        let [add, remove] =
            [&request.links_to_add, &request.links_to_remove].map(|it| it.as_deref().unwrap_or_default());
        let mut state = self.pool.state();
        let (subscription, ..) = state.owned(subscriber, request.subscription_id)?;
        let exists: Vec<bool> = add.iter().map(|item| subscription.items.contains_key(item)).collect();
        let item =
            subscription.items.get_mut(&request.triggering_item_id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
        match add.len() + remove.len() {
            0 => return Err(StatusCode::BadNothingToDo),
            count if count > TRIGGERS || item.triggers.len() + add.len() > TRIGGERS => {
                return Err(StatusCode::BadTooManyOperations);
            }
            _ => {}
        }
        let result = |done: bool| if done { StatusCode::Good } else { StatusCode::BadMonitoredItemIdInvalid };
        let removed: Vec<_> = remove.iter().map(|link| result(item.triggers.remove(link))).collect();
        item.triggers.extend(add.iter().zip(&exists).filter(|(_, exists)| **exists).map(|(link, _)| *link));
        let added: Vec<_> = exists.into_iter().map(result).collect();
        let response = Encoder::response(
            ObjectId::SetTriggeringResponse_Encoding_DefaultBinary,
            request.request_header.request_handle,
        );
        response.array(&added).no_diagnostics().array(&removed).no_diagnostics().finish()
    }

    /// The server's and the client's handles of a subscription's items.
    pub(crate) fn item_handles(&self, subscriber: u32, id: u32) -> Result<(Vec<u32>, Vec<u32>)> {
        let mut state = self.pool.state();
        let items = state.owned(subscriber, id)?.0.items.iter();
        let mut handles: Vec<(u32, u32)> = items.map(|(id, item)| (*id, item.parameters.client_handle)).collect();
        handles.sort_unstable();
        Ok(handles.into_iter().unzip())
    }

    pub(crate) fn resend_data(&self, subscriber: u32, id: u32) -> Result<()> {
        self.pool.state().owned(subscriber, id).map(|(subscription, feeds, _)| subscription.resend(feeds))
    }

    /// Has the upstream repeat its conditions, for one item of a subscription or for all. Each event is decided.
    pub(crate) async fn refresh_conditions(&self, subscriber: u32, id: u32, only: Option<u32>) -> Result<()> {
        self.pool.settle().await;
        let (link, mut upstream_ids) = {
            let mut state = self.pool.state();
            let (subscription, feeds, space) = state.owned(subscriber, id)?;
            if only.is_some_and(|item| !subscription.items.contains_key(&item)) {
                return Err(StatusCode::BadMonitoredItemIdInvalid);
            }
            let items = subscription
                .items
                .iter_mut()
                .filter(|(id, item)| item.takes_events() && only.is_none_or(|only| only == **id));
            let request = |(_, item): (_, &mut Item)| {
                let upstream = feeds.by_id.get(&item.feed?)?.upstream?.ok()?;
                item.refresh = Some(Refresh::Requested);
                Some(upstream.subscription)
            };
            (
                Arc::clone(&space.ok_or(StatusCode::BadNoCommunication)?.link),
                items.filter_map(request).collect::<Vec<u32>>(),
            )
        };
        upstream_ids.sort_unstable();
        upstream_ids.dedup();
        let call = |upstream_id: u32| CallMethodRequest {
            object_id: ObjectTypeId::ConditionType.into(),
            method_id: MethodId::ConditionType_ConditionRefresh.into(),
            input_arguments: Some(vec![upstream_id.into()]),
        };
        let calls: Vec<_> = upstream_ids.into_iter().map(call).collect();
        let outcomes: Vec<Result<CallMethodResult, Failure>> =
            link.operations(Service::CALL, Encoder::new(), &calls).await;
        let mut statuses =
            outcomes.into_iter().map(|outcome| outcome.map_or_else(Failure::status, |it| it.status_code));
        let Some(failure) = statuses.find(StatusCode::is_bad) else { return Ok(()) };
        for item in self.pool.state().owned(subscriber, id)?.0.items.values_mut() {
            item.refresh.take_if(|refresh| *refresh == Refresh::Requested);
        }
        Err(failure)
    }
}
