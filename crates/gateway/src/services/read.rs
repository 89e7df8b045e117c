//! Read.

use bytes::Bytes;
use opcua::types::{
    AttributeId, DataValue, NodeId, ObjectId, ReadRequest, ReadValueId, ServerState, StatusCode, TimestampsToReturn,
    VariableId,
};

use super::{Caller, Services, merge, polls::Poll};
use crate::{
    access::{masked, reading},
    wire::{Decoder, Encoder, Result, Sample, results},
};

const RESPONSE: ObjectId = ObjectId::ReadResponse_Encoding_DefaultBinary;

impl Services {
    /// `list` is the request's array of nodes, still encoded.
    pub(super) async fn read(&self, caller: &Caller, request: &ReadRequest, list: Bytes) -> Result<Vec<u8>> {
        if request.max_age.is_nan() || request.max_age < 0.0 {
            return Err(StatusCode::BadMaxAgeInvalid);
        }
        if request.timestamps_to_return == TimestampsToReturn::Invalid {
            return Err(StatusCode::BadTimestampsToReturnInvalid);
        }
        let handle = request.request_header.request_handle;
        match self.read_again(caller, request, &list).await {
            Some(values) => Encoder::response(RESPONSE, handle).raw(&values).no_diagnostics().finish(),
            None => results(RESPONSE, handle, &self.read_each(caller, request, list).await?),
        }
    }

    /// The encoded values, if the list is a known one and each of its nodes is allowed now.
    async fn read_again(&self, caller: &Caller, request: &ReadRequest, list: &Bytes) -> Option<Bytes> {
        let poll = caller.polls.lock().find(list)?;
        let access = self.access_to_read(caller, &poll.one_of_each_parent.iter().collect::<Vec<_>>()).await.ok()?;
        if !poll.is_for(&access.space) || !access.allows_all(&poll.nodes) {
            return None;
        }
        let (max_age, timestamps) = (request.max_age, request.timestamps_to_return);
        let values = access.space.link.read_encoded(max_age, timestamps, &poll.encoded, poll.nodes.len()).await;
        values.inspect(|_| access.record_allowed(&poll.nodes)).inspect_err(|_| poll.give_up()).ok()
    }

    async fn read_each(&self, caller: &Caller, request: &ReadRequest, list: Bytes) -> Result<Vec<Sample>> {
        let (max_age, timestamps) = (request.max_age, request.timestamps_to_return);
        let mut nodes: Vec<ReadValueId> = self.list(Decoder::new(list.clone()).next()?)?;
        let bad = |status| Sample::bad(status).adjusted(timestamps, false);
        let ids: Vec<&NodeId> = nodes.iter().map(|node| &node.node_id).collect();
        let access = match self.access_to_read(caller, &ids).await {
            Ok(access) => access,
            Err(status) => {
                return Ok(nodes.iter().map(|node| state_while_away(node).unwrap_or_else(|| bad(status))).collect());
            }
        };

        let mut decisions = Vec::with_capacity(nodes.len());
        nodes.retain(|node| {
            let allowed = access.check(reading(node.attribute_id), &node.node_id);
            decisions.push(allowed.map(|()| access.user_mask(&node.node_id, node.attribute_id)));
            allowed.is_ok()
        });
        if decisions.iter().all(|decision| *decision == Ok(None)) {
            Poll::new(&access.space, &list, &nodes).into_iter().for_each(|poll| caller.polls.lock().keep(poll));
        }
        let mut answers = access.space.link.read(max_age, timestamps, &nodes).await;
        for (node, answer) in nodes.iter().zip(&mut answers).filter(|_| access.space.link.fault().is_some()) {
            state_while_away(node).into_iter().for_each(|state| *answer = Ok(state));
        }
        let value = |result: Result<(Option<u32>, Sample)>| match result {
            Ok((None, sample)) => sample,
            Ok((Some(mask), sample)) => masked(&sample, mask),
            Err(status) => bad(status),
        };
        Ok(merge(decisions, answers).map(value).collect())
    }
}

/// Clients read the server's state to see whether it lives, and many drop their session if that gives a bad status.
fn state_while_away(node: &ReadValueId) -> Option<Sample> {
    let asks = node.node_id == VariableId::Server_ServerStatus_State && node.attribute_id == AttributeId::Value as u32;
    asks.then(|| Sample::of(&DataValue::new_now(ServerState::CommunicationFault as i32)))
}
