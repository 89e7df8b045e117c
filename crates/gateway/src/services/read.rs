//! Read.

use opcua::types::{AttributeId, DataValue, ReadValueId, ServerState, StatusCode, TimestampsToReturn, VariableId};

use super::{Caller, Services, merge};
use crate::{
    access::{masked, reading},
    wire::{Result, Sample},
};

impl Services {
    pub(super) async fn read(
        &self,
        caller: &Caller,
        max_age: f64,
        timestamps: TimestampsToReturn,
        mut nodes: Vec<ReadValueId>,
    ) -> Result<Vec<Sample>> {
        if max_age.is_nan() || max_age < 0.0 {
            return Err(StatusCode::BadMaxAgeInvalid);
        }
        if timestamps == TimestampsToReturn::Invalid {
            return Err(StatusCode::BadTimestampsToReturnInvalid);
        }
        let bad = |status| Sample::bad(status).adjusted(timestamps, false);
        let access = match self
            .access_to_read(caller, &nodes.iter().map(|node| &node.node_id).collect::<Vec<_>>())
            .await
        {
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
