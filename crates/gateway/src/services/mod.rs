//! The services that are forwarded. Each decides every node, sends what is allowed upstream, and filters the answer.
//!
//! No message is passed on whole. A service that has no arm in [`Services::answer`] is refused.

mod caller;
mod changes;
mod history;
mod methods;
mod polls;
mod read;
mod view;

use std::sync::Arc;

use bytes::Bytes;
use opcua::{
    core::RequestMessage,
    types::{NodeId, ObjectId, StatusCode},
};

pub(crate) use self::caller::Caller;
use crate::{
    access::Access,
    settings::Limits,
    space::Upstream,
    subscriptions::Hub,
    upstream::Failure,
    wire::{Encoder, Result, results},
};

pub(crate) struct Services {
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) limits: Limits,
}

impl Services {
    /// The encoded response to a request of an activated session. Publish is not answered here, since it waits.
    pub(crate) async fn answer(
        &self,
        caller: &Caller,
        request: RequestMessage,
        nodes_to_read: Bytes,
    ) -> Result<Vec<u8>> {
        use {ObjectId as Id, RequestMessage as R};
        let (handle, hub, subscriber) = (request.request_header().request_handle, &self.hub, caller.id);
        match request {
            R::Read(it) => self.read(caller, &it, nodes_to_read).await,
            R::Write(it) => {
                let statuses = self.write(caller, self.list(it.nodes_to_write)?).await;
                results(Id::WriteResponse_Encoding_DefaultBinary, handle, &statuses)
            }
            R::Call(it) => {
                let outcomes = self.call(caller, self.list(it.methods_to_call)?).await;
                results(Id::CallResponse_Encoding_DefaultBinary, handle, &outcomes)
            }
            R::Browse(it) => {
                let nodes = self.list(it.nodes_to_browse)?;
                let pages = self.browse(caller, &it.view, it.requested_max_references_per_node, nodes).await?;
                results(Id::BrowseResponse_Encoding_DefaultBinary, handle, &pages)
            }
            R::BrowseNext(it) => {
                let pages =
                    self.browse_next(caller, it.release_continuation_points, &self.list(it.continuation_points)?);
                results(Id::BrowseNextResponse_Encoding_DefaultBinary, handle, &pages)
            }
            R::TranslateBrowsePathsToNodeIds(it) => {
                let targets = self.translate(caller, &self.list(it.browse_paths)?).await;
                results(Id::TranslateBrowsePathsToNodeIdsResponse_Encoding_DefaultBinary, handle, &targets)
            }
            // The standard lets a server return the ids as they are. An alias would be one more id to keep apart
            // between sessions, and each use of a node is decided anyway.
            R::RegisterNodes(it) => Encoder::response(Id::RegisterNodesResponse_Encoding_DefaultBinary, handle)
                .array(&self.list(it.nodes_to_register)?)
                .finish(),
            R::UnregisterNodes(it) => {
                self.list(it.nodes_to_unregister)?;
                Encoder::response(Id::UnregisterNodesResponse_Encoding_DefaultBinary, handle).finish()
            }
            R::HistoryRead(mut it) => {
                let nodes = self.list(it.nodes_to_read.take())?;
                results(
                    Id::HistoryReadResponse_Encoding_DefaultBinary,
                    handle,
                    &self.read_history(caller, &it, nodes).await?,
                )
            }
            R::HistoryUpdate(it) => {
                let outcomes = self.update_history(caller, &self.list(it.history_update_details)?).await;
                results(Id::HistoryUpdateResponse_Encoding_DefaultBinary, handle, &outcomes)
            }
            // What has been sent upstream cannot be taken back.
            R::Cancel(_) => Encoder::response(Id::CancelResponse_Encoding_DefaultBinary, handle).put(&0_u32).finish(),

            R::CreateSubscription(it) => hub.create_subscription(subscriber, &it),
            R::ModifySubscription(it) => hub.modify_subscription(subscriber, &it),
            R::Republish(it) => hub.republish(subscriber, &it),
            R::SetPublishingMode(it) => {
                let statuses = hub.set_publishing(subscriber, it.publishing_enabled, &self.list(it.subscription_ids)?);
                results(Id::SetPublishingModeResponse_Encoding_DefaultBinary, handle, &statuses)
            }
            R::DeleteSubscriptions(it) => {
                let statuses = hub.delete_subscriptions(subscriber, &self.list(it.subscription_ids)?);
                results(Id::DeleteSubscriptionsResponse_Encoding_DefaultBinary, handle, &statuses)
            }
            R::TransferSubscriptions(it) => {
                let moved = hub.transfer(subscriber, &self.list(it.subscription_ids)?, it.send_initial_values);
                results(Id::TransferSubscriptionsResponse_Encoding_DefaultBinary, handle, &moved)
            }
            R::CreateMonitoredItems(it) => {
                let items = self.list(it.items_to_create)?;
                let created = hub.create_items(subscriber, it.subscription_id, it.timestamps_to_return, items).await?;
                results(Id::CreateMonitoredItemsResponse_Encoding_DefaultBinary, handle, &created)
            }
            R::ModifyMonitoredItems(it) => {
                let items = self.list(it.items_to_modify)?;
                let modified = hub.modify_items(subscriber, it.subscription_id, it.timestamps_to_return, items).await?;
                results(Id::ModifyMonitoredItemsResponse_Encoding_DefaultBinary, handle, &modified)
            }
            R::SetMonitoringMode(it) => {
                let items = self.list(it.monitored_item_ids)?;
                let statuses = hub.set_monitoring_mode(subscriber, it.subscription_id, it.monitoring_mode, &items)?;
                results(Id::SetMonitoringModeResponse_Encoding_DefaultBinary, handle, &statuses)
            }
            R::DeleteMonitoredItems(it) => {
                let statuses = hub.delete_items(subscriber, it.subscription_id, &self.list(it.monitored_item_ids)?)?;
                results(Id::DeleteMonitoredItemsResponse_Encoding_DefaultBinary, handle, &statuses)
            }
            R::SetTriggering(it) => hub.set_triggering(subscriber, &it),
            _ => Err(StatusCode::BadServiceUnsupported),
        }
    }

    /// The operations of a request, if there are neither none nor too many.
    fn list<T>(&self, operations: Option<Vec<T>>) -> Result<Vec<T>> {
        match operations.unwrap_or_default() {
            none if none.is_empty() => Err(StatusCode::BadNothingToDo),
            many if many.len() > self.limits.nodes_per_request => Err(StatusCode::BadTooManyOperations),
            operations => Ok(operations),
        }
    }

    /// The caller's rights, once the paths of these nodes are known to be recent.
    async fn access_to_read(&self, caller: &Caller, ids: &[&NodeId]) -> Result<Access> {
        Ok(Access::new(&caller.session, self.upstream.space_to_read(ids).await?))
    }
}

/// Puts the upstream's `answers` in the places of the operations that were allowed, and so forwarded.
fn merge<D, T>(decisions: Vec<Result<D>>, answers: Vec<Result<T, Failure>>) -> impl Iterator<Item = Result<(D, T)>> {
    let mut answers = answers.into_iter();
    decisions.into_iter().map(move |decision| {
        let decided = decision?;
        Ok((decided, answers.next().ok_or(StatusCode::BadUnknownResponse)?.map_err(Failure::status)?))
    })
}
