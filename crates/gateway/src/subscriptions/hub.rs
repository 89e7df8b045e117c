//! The handle on all subscriptions, and the services that create, change and move them.

use std::sync::Arc;

use opcua::{
    crypto::random,
    types::{
        CreateSubscriptionRequest, ModifySubscriptionRequest, ObjectId, PublishRequest, RepublishRequest, StatusCode,
        TransferResult,
    },
};
use tagward_client::Session;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    pool::Pool,
    state::{State, Subscriber},
    subscription::Subscription,
    timing::Timing,
};
use crate::{
    metrics::METRICS,
    settings::Limits,
    space::Upstream,
    wire::{Encoder, Responder, Result},
};

/// The requests to create and to modify a subscription have these fields in common.
macro_rules! requested_timing {
    ($request:expr) => {
        Timing::revised(Timing {
            interval_ms: $request.requested_publishing_interval,
            lifetime_count: $request.requested_lifetime_count,
            keep_alive_count: $request.requested_max_keep_alive_count,
            max_notifications: $request.max_notifications_per_publish,
            priority: $request.priority,
        })
    };
}

/// The services name a session by its number, the `subscriber`.
pub(crate) struct Hub {
    pub(super) pool: Pool,
    pub(super) limits: Limits,
}

pub(super) fn status(result: Result<()>) -> StatusCode {
    result.err().unwrap_or(StatusCode::Good)
}

/// The same account on the same kind of channel. Anonymous sessions must be of one application that has proved itself.
fn may_take_over(new: &Session, old: &Session) -> bool {
    let (here, there) = (new.channel(), old.channel());
    let same_application =
        here.trusted_application && there.trusted_application && here.application == there.application;
    new.user() == old.user() && here.security_mode == there.security_mode && (new.user().is_some() || same_application)
}

impl Hub {
    pub(crate) fn new(upstream: Arc<Upstream>, limits: Limits) -> Self {
        Self { pool: Pool::new(upstream), limits }
    }

    /// Keeps the feeds on the upstream, for ever.
    pub(crate) async fn run(&self) {
        self.pool.run().await;
    }

    pub(crate) fn update_metrics(&self) {
        let state = self.pool.state();
        METRICS.subscriptions.set(state.subscriptions.len() as i64);
        METRICS.monitored_items.set(state.subscriptions.values().map(|it| it.items.len() as i64).sum());
        METRICS
            .upstream_monitored_items
            .set(state.feeds.by_id.values().filter(|it| matches!(it.upstream, Some(Ok(_)))).count() as i64);
    }

    fn start_timer(self: &Arc<Self>, id: u32, timing: Timing) -> DropGuard {
        let (hub, stop) = (Arc::clone(self), CancellationToken::new());
        let mut ticks = interval_at(Instant::now() + timing.interval(), timing.interval());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            loop {
                ticks.tick().await;
                hub.pool.state().tick(id);
            }
        }));
        stop.drop_guard()
    }

    /// The session for which a further subscription is decided, if there is room for one.
    fn admit(&self, state: &State, subscriber: u32) -> Result<Session> {
        match state.subscribers.get(&subscriber).ok_or(StatusCode::BadSessionClosed)? {
            full if full.subscriptions.len() >= self.limits.subscriptions => Err(StatusCode::BadTooManySubscriptions),
            subscriber => Ok(subscriber.session.clone()),
        }
    }

    /// Subscriptions that wait for a transfer have no session whose limits would bound them. Together they may hold
    /// what ten sessions can, and those that have waited longest make room.
    fn bound_orphans(&self, state: &mut State) {
        let orphans = state.subscriptions.iter().filter(|(_, it)| !state.subscribers.contains_key(&it.owner));
        let mut orphans: Vec<_> =
            orphans.map(|(id, it)| (it.timing.interval() * it.unserved, *id, it.items.len())).collect();
        orphans.sort_unstable();
        let mut items = 0;
        for (count, (_, id, held)) in orphans.into_iter().enumerate() {
            items += held;
            if count >= 10 * self.limits.subscriptions || items > 10 * self.limits.monitored_items {
                state.delete(id, None);
            }
        }
    }

    pub(crate) fn create_subscription(
        self: &Arc<Self>,
        subscriber: u32,
        request: &CreateSubscriptionRequest,
    ) -> Result<Vec<u8>> {
        let timing = requested_timing!(request);
        let mut state = self.pool.state();
        let session = self.admit(&state, subscriber)?;
        // Random, so that a client that asks for its subscription after the gateway's restart does not get another.
        let mut id = 0;
        while id == 0 || state.subscriptions.contains_key(&id) {
            let mut bytes = [0; 4];
            random::bytes(&mut bytes);
            id = u32::from_le_bytes(bytes) >> 1;
        }
        let timer = self.start_timer(id, timing);
        state
            .subscriptions
            .insert(id, Subscription::new(id, subscriber, session, timing, request.publishing_enabled, timer));
        state.subscribers.get_mut(&subscriber).into_iter().for_each(|it| it.subscriptions.push(id));
        let kind = ObjectId::CreateSubscriptionResponse_Encoding_DefaultBinary;
        with_timing(Encoder::response(kind, request.request_header.request_handle).put(&id), timing)
    }

    pub(crate) fn modify_subscription(
        self: &Arc<Self>,
        subscriber: u32,
        request: &ModifySubscriptionRequest,
    ) -> Result<Vec<u8>> {
        let timing = requested_timing!(request);
        let mut state = self.pool.state();
        let (subscription, ..) = state.owned(subscriber, request.subscription_id)?;
        (subscription.timing, subscription.timer) = (timing, self.start_timer(request.subscription_id, timing));
        let kind = ObjectId::ModifySubscriptionResponse_Encoding_DefaultBinary;
        with_timing(Encoder::response(kind, request.request_header.request_handle), timing)
    }

    pub(crate) fn set_publishing(&self, subscriber: u32, enabled: bool, ids: &[u32]) -> Vec<StatusCode> {
        let mut state = self.pool.state();
        ids.iter().map(|id| status(state.owned(subscriber, *id).map(|(it, ..)| it.enabled = enabled))).collect()
    }

    pub(crate) fn delete_subscriptions(&self, subscriber: u32, ids: &[u32]) -> Vec<StatusCode> {
        let mut state = self.pool.state();
        ids.iter().map(|id| status(state.owned(subscriber, *id).map(drop).map(|()| state.delete(*id, None)))).collect()
    }

    pub(crate) fn publish(&self, subscriber: u32, request: &PublishRequest, responder: Responder) {
        if request.subscription_acknowledgements.as_ref().is_some_and(|it| it.len() > self.limits.nodes_per_request) {
            return responder.respond(Err(StatusCode::BadTooManyOperations));
        }
        self.pool.state().publish(subscriber, request, responder);
    }

    pub(crate) fn republish(&self, subscriber: u32, request: &RepublishRequest) -> Result<Vec<u8>> {
        let mut state = self.pool.state();
        let (subscription, ..) = state.owned(subscriber, request.subscription_id)?;
        let message =
            subscription.sent_message(request.retransmit_sequence_number).ok_or(StatusCode::BadMessageNotAvailable)?;
        Encoder::response(ObjectId::RepublishResponse_Encoding_DefaultBinary, request.request_header.request_handle)
            .raw(message)
            .finish()
    }

    pub(crate) fn transfer(&self, subscriber: u32, ids: &[u32], resend: bool) -> Vec<TransferResult> {
        let mut state = self.pool.state();
        let mut transfer = |id: u32| {
            let subscription = state.subscriptions.get(&id).ok_or(StatusCode::BadSubscriptionIdInvalid)?;
            if subscription.owner != subscriber {
                let session = self.admit(&state, subscriber)?;
                if !may_take_over(&session, &subscription.session) {
                    return Err(StatusCode::BadUserAccessDenied);
                }
                if state.item_count(subscriber) + subscription.items.len() > self.limits.monitored_items {
                    return Err(StatusCode::BadTooManyMonitoredItems);
                }
                state.disown(id, Some(StatusCode::GoodSubscriptionTransferred));
                state.subscriptions.get_mut(&id).into_iter().for_each(|it| it.hand_over(subscriber, &session));
                state.subscribers.get_mut(&subscriber).into_iter().for_each(|it| it.subscriptions.push(id));
            }
            let (subscription, feeds, _) = state.owned(subscriber, id)?;
            if resend {
                subscription.resend(feeds);
            }
            Ok(subscription.available())
        };
        let result = |moved: Result<Vec<u32>>| TransferResult {
            status_code: status(moved.as_ref().map(drop).map_err(|status| *status)),
            available_sequence_numbers: moved.ok(),
        };
        ids.iter().map(|id| result(transfer(*id))).collect()
    }

    /// The session has been activated, perhaps again and by another user. On a new channel, its old requests are void.
    pub(crate) fn activated(&self, subscriber: u32, session: &Session, new_channel: bool) {
        let mut state = self.pool.state();
        let (subscriptions, waiting, farewells) = Default::default();
        let own = state.subscribers.entry(subscriber);
        let own = own.or_insert_with(|| Subscriber { session: session.clone(), subscriptions, waiting, farewells });
        own.session = session.clone();
        if new_channel {
            own.waiting.drain(..).for_each(|it| it.responder.respond(Err(StatusCode::BadSecureChannelIdInvalid)));
        }
        for id in own.subscriptions.clone() {
            state.subscriptions.get_mut(&id).into_iter().for_each(|it| it.hand_over(subscriber, session));
        }
        state.review_all();
    }

    /// The session has ended. Subscriptions that are not deleted wait for a transfer until their lifetime is over.
    pub(crate) fn closed(&self, subscriber: u32, delete_subscriptions: bool) {
        let mut state = self.pool.state();
        let Some(own) = state.subscribers.remove(&subscriber) else { return };
        own.waiting.into_iter().for_each(|it| it.responder.respond(Err(StatusCode::BadSessionClosed)));
        own.subscriptions.into_iter().filter(|_| delete_subscriptions).for_each(|id| state.delete(id, None));
        self.bound_orphans(&mut state);
    }

    /// Deletes every subscription, so that none keeps a tagward session open.
    pub(crate) fn clear(&self) {
        let mut state = self.pool.state();
        state.subscriptions.clear();
        state.subscribers.clear();
    }
}

fn with_timing(response: Encoder, timing: Timing) -> Result<Vec<u8>> {
    response.put(&timing.interval_ms).put(&timing.lifetime_count).put(&timing.keep_alive_count).finish()
}
