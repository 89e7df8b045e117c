//! Sends lists of operations, split to the upstream's limits.
//!
//! Each of these services has the same form: some parameters and then a list, answered by a list of results.

use bytes::Bytes;
use opcua::types::{
    AttributeId, BinaryDecodable, BinaryEncodable, NodeId, ObjectId, ReadValueId, StatusCode, TimestampsToReturn,
    VariableId, Variant,
};

use super::link::{Failure, Link};
use crate::wire::{Decoder, Encoder, Result, Sample};

/// How a service is sent.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Service {
    request: ObjectId,
    /// The variable in which the upstream states how many operations it takes at once.
    limit: VariableId,
    /// The most to send at once in any case, so that one request does not keep a slow server from all others.
    most: usize,
    /// Whether it changes nothing, so that it can be sent again in smaller parts.
    repeatable: bool,
}

macro_rules! services {
    ($($name:ident: $request:ident, $limit:ident, $most:literal, $repeatable:literal;)*) => {
        impl Service {
            $(pub(crate) const $name: Self =
                Self { request: ObjectId::$request, limit: VariableId::$limit, most: $most, repeatable: $repeatable };)*
            const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

services! {
    READ: ReadRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerRead, 10_000, true;
    WRITE: WriteRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite, 10_000, false;
    CALL: CallRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerMethodCall, 1_000, false;
    BROWSE: BrowseRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse, 500, true;
    BROWSE_NEXT: BrowseNextRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse, 500, false;
    TRANSLATE: TranslateBrowsePathsToNodeIdsRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds, 500, true;
    READ_HISTORY: HistoryReadRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData, 1_000, false;
    READ_EVENT_HISTORY: HistoryReadRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadEvents, 1_000, false;
    UPDATE_HISTORY: HistoryUpdateRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryUpdateData, 1_000, false;
    CREATE_ITEMS: CreateMonitoredItemsRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall, 1_000, false;
    MODIFY_ITEMS: ModifyMonitoredItemsRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall, 1_000, true;
    DELETE_ITEMS: DeleteMonitoredItemsRequest_Encoding_DefaultBinary,
        Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall, 1_000, true;
}

const ITEMS_PER_SUBSCRIPTION: VariableId = VariableId::Server_ServerCapabilities_MaxMonitoredItemsPerSubscription;

impl Service {
    /// Whether to try the two halves of a request that failed.
    fn splits_after(self, failure: Failure) -> bool {
        use StatusCode as S;
        let too_large =
            [S::BadRequestTooLarge, S::BadResponseTooLarge, S::BadTooManyOperations, S::BadEncodingLimitsExceeded];
        too_large.contains(&failure.status()) && (self.repeatable || matches!(failure, Failure::NotSent(_)))
    }
}

fn value(sample: Sample) -> Variant {
    sample.decode().ok().and_then(|read| read.value).unwrap_or_default()
}

impl Link {
    pub(super) async fn learn_limits(&self) -> Result<(), Failure> {
        let mut variables: Vec<_> = Service::ALL.iter().map(|service| service.limit).collect();
        variables.dedup();
        variables.push(ITEMS_PER_SUBSCRIPTION);
        let ids: Vec<NodeId> = variables.iter().map(|variable| (*variable).into()).collect();
        for (variable, value) in variables.into_iter().zip(self.values(&ids).await) {
            match value {
                Ok(Variant::UInt32(limit @ 1..)) => _ = self.limits.lock().insert(variable as u32, limit as usize),
                Ok(_) | Err(Failure::Refused(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    fn limit(&self, variable: VariableId) -> usize {
        self.limits.lock().get(&(variable as u32)).copied().unwrap_or(usize::MAX)
    }

    pub(crate) fn items_per_subscription(&self) -> usize {
        self.limit(ITEMS_PER_SUBSCRIPTION)
    }

    pub(crate) fn batch_size(&self, service: Service) -> usize {
        self.limit(service.limit).min(service.most)
    }

    /// One result for each operation, in order. `parameters` are the encoded fields between the header and the list.
    pub(crate) async fn operations<T: BinaryDecodable>(
        &self,
        service: Service,
        parameters: Encoder,
        operations: &[impl BinaryEncodable],
    ) -> Vec<Result<T, Failure>> {
        self.in_batches(service, parameters, operations, Decoder::next).await
    }

    pub(crate) async fn read(
        &self,
        max_age: f64,
        timestamps: TimestampsToReturn,
        nodes: &[ReadValueId],
    ) -> Vec<Result<Sample, Failure>> {
        self.in_batches(Service::READ, Encoder::new().put(&max_age).put(&timestamps), nodes, Sample::read).await
    }

    /// Reads an encoded array of `count` nodes in one request, and gives the encoded array of their values.
    pub(crate) async fn read_encoded(
        &self,
        max_age: f64,
        timestamps: TimestampsToReturn,
        nodes: &[u8],
        count: usize,
    ) -> Result<Bytes, Failure> {
        let _turn = self.turns.acquire().await;
        let request = self.request(Service::READ).put(&max_age).put(&timestamps).raw(nodes).finish();
        Sample::read_array(&mut self.send(request).await?, count).map_err(Failure::InDoubt)
    }

    /// The values of some variables, for the gateway's own use. One that cannot be read is empty.
    pub(crate) async fn values(&self, variables: &[NodeId]) -> Vec<Result<Variant, Failure>> {
        let nodes: Vec<_> = variables.iter().map(|id| ReadValueId::new(id.clone(), AttributeId::Value)).collect();
        self.read(0.0, TimestampsToReturn::Neither, &nodes).await.into_iter().map(|read| read.map(value)).collect()
    }

    /// The values of a few standard variables. It does not wait its turn behind the requests of clients.
    pub(crate) async fn own_values(&self, variables: &[VariableId]) -> Result<Vec<Variant>, Failure> {
        let nodes: Vec<_> = variables.iter().map(|id| ReadValueId::new((*id).into(), AttributeId::Value)).collect();
        let mut values = Vec::new();
        for batch in nodes.chunks(self.batch_size(Service::READ)) {
            let request = self.request(Service::READ).put(&0.0_f64).put(&TimestampsToReturn::Neither).array(batch);
            let samples = self.send(request.finish()).await?.array(Sample::read).map_err(Failure::InDoubt)?;
            values.extend(samples.into_iter().map(value));
        }
        Ok(values)
    }

    fn request(&self, service: Service) -> Encoder {
        Encoder::new().put(&NodeId::from(service.request)).put(&self.header())
    }

    async fn in_batches<I: BinaryEncodable, T>(
        &self,
        service: Service,
        parameters: Encoder,
        operations: &[I],
        decode: fn(&mut Decoder) -> Result<T>,
    ) -> Vec<Result<T, Failure>> {
        let parameters = parameters.finish();
        let mut results = Vec::with_capacity(operations.len());
        let mut batches: Vec<&[I]> = operations.chunks(self.batch_size(service)).rev().collect();
        while let Some(batch) = batches.pop() {
            let _turn = self.turns.acquire().await;
            let parameters = parameters.as_ref().map_err(|status| *status);
            let request = parameters.and_then(|it| self.request(service).raw(it).array(batch).finish());
            let answered = self.send(request).await.and_then(|mut fields| match fields.array(decode) {
                Ok(answers) if answers.len() == batch.len() => Ok(answers),
                Ok(_) => Err(Failure::InDoubt(StatusCode::BadUnknownResponse)),
                Err(status) => Err(Failure::InDoubt(status)),
            });
            match answered {
                Ok(answers) => results.extend(answers.into_iter().map(Ok)),
                Err(failure) if batch.len() > 1 && service.splits_after(failure) => {
                    let (first, second) = batch.split_at(batch.len() / 2);
                    batches.extend([second, first]);
                }
                Err(failure) => results.extend(batch.iter().map(|_| Err(failure))),
            }
        }
        results
    }
}
