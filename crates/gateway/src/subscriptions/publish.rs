//! Pairs a session's Publish requests with its subscriptions' messages.

use std::{
    cmp::Reverse,
    time::{Duration, Instant},
};

use opcua::types::{ObjectId, PublishRequest, StatusCode, SubscriptionAcknowledgement};

use super::state::{State, Waiting};
use crate::wire::{Encoder, Responder, Result};

/// The most Publish requests of one session that wait.
const WAITING: usize = 32;
/// A message is ended at this size, so that no client's takes long to make.
const MESSAGE_BYTES: usize = 1 << 20;

impl Waiting {
    fn answer(self, subscription: u32, available: &[u32], more: bool, message: Result<Vec<u8>>) {
        let response = message.and_then(|message| {
            Encoder::response(ObjectId::PublishResponse_Encoding_DefaultBinary, self.responder.request_handle)
                .put(&subscription)
                .array(available)
                .put(&more)
                .raw(&message)
                .array(&self.acknowledged)
                .no_diagnostics()
                .finish()
        });
        self.responder.respond(response);
    }
}

impl State {
    pub(super) fn publish(&mut self, owner: u32, request: &PublishRequest, responder: Responder) {
        let acknowledge = |it: &SubscriptionAcknowledgement| match self.subscriptions.get_mut(&it.subscription_id) {
            Some(subscription) if subscription.owner == owner => subscription.acknowledge(it.sequence_number),
            _ => StatusCode::BadSubscriptionIdInvalid,
        };
        let acknowledged = request.subscription_acknowledgements.iter().flatten().map(acknowledge).collect();
        let patience = Some(request.request_header.timeout_hint).filter(|hint| *hint > 0);
        let deadline = patience.map(|hint| Instant::now() + Duration::from_millis(hint.into()));

        let Some(subscriber) = self.subscribers.get_mut(&owner) else {
            return responder.respond(Err(StatusCode::BadSessionClosed));
        };
        subscriber.waiting.push_back(Waiting { responder, acknowledged, deadline });
        if subscriber.waiting.len() > WAITING {
            subscriber
                .waiting
                .pop_front()
                .into_iter()
                .for_each(|it| it.responder.respond(Err(StatusCode::BadTooManyPublishRequests)));
        }
        for id in &subscriber.subscriptions {
            self.subscriptions.get_mut(id).into_iter().for_each(|subscription| subscription.unserved = 0);
        }
        self.serve(owner);
    }

    /// One publishing interval of a subscription has passed.
    pub(super) fn tick(&mut self, id: u32) {
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        let owner = subscription.owner;
        let client_waits = self.subscribers.get(&owner).is_some_and(|it| !it.waiting.is_empty());
        subscription.review(self.space.as_ref(), &mut self.feeds);
        if subscription.tick(Instant::now(), client_waits) {
            self.serve(owner);
        } else {
            self.delete(id, Some(StatusCode::BadTimeout));
        }
    }

    /// Answers as many of a session's Publish requests as it has messages due.
    pub(super) fn serve(&mut self, owner: u32) {
        let (Some(subscriber), now) = (self.subscribers.get_mut(&owner), Instant::now()) else { return };
        while let Some(waiting) = subscriber.waiting.pop_front() {
            let due = subscriber.subscriptions.iter().filter_map(|id| {
                let subscription = self.subscriptions.get(id)?;
                Some((Reverse(subscription.timing.priority), subscription.due?, *id))
            });
            let next = due.min().and_then(|(.., id)| Some((id, self.subscriptions.get_mut(&id)?)));
            if waiting.responder.outbox().is_closed() || waiting.deadline.is_some_and(|deadline| deadline <= now) {
                waiting.responder.respond(Err(StatusCode::BadTimeout));
            } else if let Some((id, farewell)) = subscriber.farewells.pop_front() {
                waiting.answer(id, &[], false, Ok(farewell));
            } else if subscriber.subscriptions.is_empty() {
                waiting.responder.respond(Err(StatusCode::BadNoSubscription));
            } else if let Some((id, subscription)) = next {
                subscription.review(self.space.as_ref(), &mut self.feeds);
                let message =
                    subscription.next_message(MESSAGE_BYTES.min(waiting.responder.outbox().max_message_bytes() / 2));
                waiting.answer(id, &subscription.available(), subscription.has_notifications(), message);
            } else {
                return subscriber.waiting.push_front(waiting);
            }
        }
    }
}
