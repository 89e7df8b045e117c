//! The upstream's side: it keeps one monitored item there for each feed, and takes in what those publish.

use std::{
    ops::DerefMut,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream::FuturesOrdered};
use opcua::{
    sync::Mutex,
    types::{
        EventFieldList, ExtensionObject, MonitoredItemCreateRequest, MonitoredItemCreateResult,
        MonitoredItemModifyRequest, MonitoredItemModifyResult, MonitoringMode, NodeId, ObjectId, ObjectTypeId,
        PublishRequest, PublishResponse, RequestHeader, StatusChangeNotification, StatusCode,
        SubscriptionAcknowledgement, TimestampsToReturn, Variant,
    },
};
use tokio::time::{sleep, timeout};

use super::{
    feed::{Feed, Rate, UpstreamItem},
    shared::{MODEL_CHANGES, Subscriptions, monitoring},
    state::State,
};
use crate::{
    access::Event,
    space::Upstream,
    upstream::{Failure, Link, Service},
    wire::{Decoder, Encoder, Fault, Result, Sample, unpack},
};

const PUBLISH_REQUESTS: usize = 2;
/// How often the upstream is asked again for items that it refused.
const RETRY: Duration = Duration::from_secs(10);
pub(super) struct Pool {
    pub(super) upstream: Arc<Upstream>,
    state: Mutex<State>,
    /// Held while the upstream's items are changed.
    subscriptions: tokio::sync::Mutex<Subscriptions>,
}

/// What to ask of the upstream. A burst of events must not be lost there for the sake of one client's small queue.
fn upstream_rate(feed: &Feed) -> Rate {
    let wanted = feed.wanted();
    Rate {
        queue_size: if feed.target.events.is_some() { wanted.queue_size.max(1000) } else { wanted.queue_size },
        ..wanted
    }
}

impl Pool {
    pub(super) fn new(upstream: Arc<Upstream>) -> Self {
        Self { upstream, state: Mutex::default(), subscriptions: tokio::sync::Mutex::default() }
    }

    /// The state, brought in line with the upstream as it is now.
    pub(super) fn state(&self) -> impl DerefMut<Target = State> {
        let mut state = self.state.lock();
        state.follow(self.upstream.space().ok());
        state
    }

    /// The same, if its feeds are still those of this link.
    fn state_of(&self, link: &Arc<Link>) -> Option<impl DerefMut<Target = State>> {
        Some(self.state()).filter(|state| state.space.as_ref().is_some_and(|space| Arc::ptr_eq(&space.link, link)))
    }

    pub(super) async fn run(&self) {
        let (mut spaces, work) = (self.upstream.watch(), Arc::clone(&self.state().feeds.work));
        let settle = async {
            let mut retried = Instant::now();
            loop {
                let _ = timeout(RETRY, work.notified()).await;
                if retried.elapsed() >= RETRY {
                    self.state().feeds.retry_failed();
                    retried = Instant::now();
                }
                self.settle().await;
            }
        };
        let receive = async {
            loop {
                spaces.mark_unchanged();
                match self.upstream.space().map(|space| Arc::clone(&space.link)) {
                    Ok(link) => {
                        self.settle().await;
                        self.receive(&link).await;
                    }
                    Err(_) => _ = spaces.changed().await,
                }
            }
        };
        tokio::join!(settle, receive);
    }

    /// Creates, modifies and deletes upstream items until they match the feeds as they were when this was called.
    pub(super) async fn settle(&self) {
        let mut subscriptions = self.subscriptions.lock().await;
        let (link, obsolete, mut unsettled) = {
            let mut state = self.state();
            let Some(link) = state.space.as_ref().map(|space| Arc::clone(&space.link)) else { return };
            (link, std::mem::take(&mut state.feeds.obsolete), std::mem::take(&mut state.feeds.unsettled))
        };
        subscriptions.use_link(&link).await;
        subscriptions.delete(&link, obsolete).await;

        unsettled.sort_unstable();
        unsettled.dedup();
        let (mut create, mut modify) = (Vec::new(), Vec::new());
        if let Some(state) = self.state_of(&link) {
            for (id, feed) in unsettled.into_iter().filter_map(|id| Some((id, state.feeds.by_id.get(&id)?))) {
                let requested_parameters = || monitoring(id, &feed.target.filter, upstream_rate(feed));
                match feed.upstream {
                    Some(Ok(item)) if item.asked == upstream_rate(feed) => {}
                    Some(Ok(item)) => {
                        let request = MonitoredItemModifyRequest {
                            monitored_item_id: item.id,
                            requested_parameters: requested_parameters(),
                        };
                        modify.push((item.subscription, request));
                    }
                    _ => create.push(MonitoredItemCreateRequest::new(
                        feed.target.read.clone(),
                        MonitoringMode::Reporting,
                        requested_parameters(),
                    )),
                }
            }
        }
        let created = subscriptions.create(&link, &create).await;
        self.note_created(&link, &create, created);
        modify.sort_by_key(|(subscription, _)| *subscription);
        for same in modify.chunk_by(|a, b| a.0 == b.0) {
            let (ids, requests): (Vec<u32>, Vec<_>) = same.iter().cloned().unzip();
            let parameters = Encoder::new().put(&ids.first().copied().unwrap_or(0)).put(&TimestampsToReturn::Both);
            let results = link.operations(Service::MODIFY_ITEMS, parameters, &requests).await;
            self.note_modified(&link, &requests, results);
        }
    }

    fn note_created(
        &self,
        link: &Arc<Link>,
        requests: &[MonitoredItemCreateRequest],
        results: Vec<Result<(u32, MonitoredItemCreateResult)>>,
    ) {
        let Some(mut state) = self.state_of(link) else { return };
        for (MonitoredItemCreateRequest { requested_parameters: asked, .. }, result) in requests.iter().zip(results) {
            let filter_result =
                result.as_ref().ok().and_then(|(_, result)| unpack(&result.filter_result)).map(Box::new);
            let item = result.and_then(|(subscription, result)| match result.status_code {
                status if status.is_bad() => Err(status),
                _ => Ok(UpstreamItem {
                    subscription,
                    id: result.monitored_item_id,
                    asked: Rate { interval: asked.sampling_interval, queue_size: asked.queue_size },
                    revised_interval: result.revised_sampling_interval,
                }),
            });
            let Some(feed) = state.feeds.by_id.get_mut(&asked.client_handle) else {
                // Its last watcher left in the meantime.
                state.feeds.obsolete.extend(item);
                state.feeds.work.notify_one();
                continue;
            };
            feed.filter_result = filter_result;
            if let (before, Err(status)) = (feed.upstream.replace(item), item)
                && before.and_then(Result::err) != Some(status)
            {
                state.deliver_value(asked.client_handle, Sample::bad(status), Instant::now());
            }
        }
    }

    /// An item that the upstream would not modify goes on as it was.
    fn note_modified(
        &self,
        link: &Arc<Link>,
        requests: &[MonitoredItemModifyRequest],
        results: Vec<Result<MonitoredItemModifyResult, Failure>>,
    ) {
        let Some(mut state) = self.state_of(link) else { return };
        for (MonitoredItemModifyRequest { requested_parameters: asked, .. }, result) in requests.iter().zip(results) {
            if let Some(result) = result.ok().filter(|result| result.status_code.is_good())
                && let Some(Feed { upstream: Some(Ok(item)), .. }) = state.feeds.by_id.get_mut(&asked.client_handle)
            {
                item.asked = Rate { interval: asked.sampling_interval, queue_size: asked.queue_size };
                item.revised_interval = result.revised_sampling_interval;
            }
        }
    }

    /// Publishes until the link fails.
    async fn receive(&self, link: &Arc<Link>) {
        let publish = |acknowledgements| async {
            let request_header = RequestHeader { timeout_hint: 0, ..link.header() };
            link.call::<PublishResponse>(&PublishRequest {
                request_header,
                subscription_acknowledgements: Some(acknowledgements),
            })
            .await
        };
        let (mut requests, mut acknowledgements, mut most) = (FuturesOrdered::new(), Vec::new(), PUBLISH_REQUESTS);
        // An upstream that has refused the first subscription is asked again for each new feed.
        while link.fault().is_none() && self.subscriptions.lock().await.is_empty() {
            sleep(Duration::from_millis(250)).await;
        }
        while link.fault().is_none() {
            while requests.len() < most {
                requests.push_back(publish(std::mem::take(&mut acknowledgements)));
            }
            match requests.next().await {
                Some(Ok(PublishResponse { subscription_id, notification_message: message, .. })) => {
                    let parts = message.notification_data.unwrap_or_default();
                    if !parts.is_empty() {
                        acknowledgements.push(SubscriptionAcknowledgement {
                            subscription_id,
                            sequence_number: message.sequence_number,
                        });
                    }
                    for part in &parts {
                        if let Err(status) = self.dispatch(link, part).await {
                            link.abandon(Fault::new(status, "its notifications cannot be delivered"));
                        }
                    }
                }
                Some(Err(Failure::Refused(StatusCode::BadTooManyPublishRequests))) if most > 1 => most = 1,
                Some(Err(Failure::Refused(StatusCode::BadTimeout))) => sleep(Duration::from_millis(50)).await,
                // Notifications may have been lost, and only a new start brings every present value.
                Some(Err(failure)) => link.abandon(Fault::new(failure.status(), "it stopped publishing")),
                None => {}
            }
        }
    }

    async fn dispatch(&self, link: &Arc<Link>, part: &ExtensionObject) -> Result<()> {
        if let Some(mut list) = Decoder::structure(part, ObjectId::DataChangeNotification_Encoding_DefaultBinary) {
            let values = list.array(|it| Ok((it.next::<u32>()?, Sample::read(it)?.detached())))?;
            let nodes: Vec<NodeId> = {
                let state = self.state();
                values.iter().filter_map(|(feed, _)| state.node_of(*feed).cloned()).collect()
            };
            self.upstream.space_to_read(&nodes.iter().collect::<Vec<_>>()).await?;
            if let (Some(mut state), now) = (self.state_of(link), Instant::now()) {
                state.review_all();
                values.into_iter().for_each(|(feed, sample)| state.deliver_value(feed, sample, now));
            }
        } else if let Some(mut list) = Decoder::structure(part, ObjectId::EventNotificationList_Encoding_DefaultBinary)
        {
            let (events, nodes) = self.parse_events(list.array(Decoder::next)?).await;
            self.upstream.space_to_read(&nodes.iter().collect::<Vec<_>>()).await?;
            if let Some(mut state) = self.state_of(link) {
                state.review_all();
                events.into_iter().for_each(|(feed, event)| state.deliver_event(feed, event));
            }
        } else if let Some(change) = unpack::<StatusChangeNotification>(part) {
            link.abandon(Fault::new(change.status, "it ended the gateway's subscription"));
        }
        Ok(())
    }

    /// The events by their feeds, and the nodes that their decisions rest on.
    async fn parse_events(&self, lists: Vec<EventFieldList>) -> (Vec<(u32, Event)>, Vec<NodeId>) {
        // An event can overtake the answer that says which fields the upstream accepted.
        let is_new = |state: &State| {
            lists.iter().any(|it| state.feeds.by_id.get(&it.client_handle).is_some_and(|feed| feed.upstream.is_none()))
        };
        if is_new(&self.state()) {
            drop(self.subscriptions.lock().await);
        }
        let (state, mut events, mut nodes) = (self.state(), Vec::new(), Vec::new());
        for EventFieldList { client_handle, event_fields } in lists {
            let fields = event_fields.unwrap_or_default();
            if client_handle == MODEL_CHANGES {
                let of_refresh = [
                    ObjectTypeId::RefreshStartEventType,
                    ObjectTypeId::RefreshEndEventType,
                    ObjectTypeId::RefreshRequiredEventType,
                ];
                if !matches!(fields.first(), Some(Variant::NodeId(kind)) if of_refresh.iter().any(|it| **kind == *it)) {
                    self.upstream.model_changed();
                }
            } else if let Some(feed) = state.feeds.by_id.get(&client_handle) {
                let results =
                    feed.filter_result.as_ref().and_then(|it| it.select_clause_results.as_deref()).unwrap_or_default();
                if let Some(event) = feed.target.events.as_ref().and_then(|filter| filter.parse(fields, results)) {
                    nodes.extend(event.nodes().chain([&feed.target.read.node_id]).cloned());
                    events.push((client_handle, event));
                }
            }
        }
        (events, nodes)
    }
}
