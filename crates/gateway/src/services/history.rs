//! HistoryRead, decided for each page and for each event, and HistoryUpdate, with a right for each kind of change.

use std::{
    fmt::{self, Display},
    sync::Arc,
};

use opcua::types::{
    ByteString, DataValue, DeleteAtTimeDetails, DeleteRawModifiedDetails, ExtensionObject, HistoryEvent,
    HistoryEventFieldList, HistoryReadRequest, HistoryReadResult, HistoryReadValueId, HistoryUpdateResult, NodeId,
    ObjectId, PerformUpdateType, ReadAnnotationDataDetails, ReadAtTimeDetails, ReadEventDetails, ReadProcessedDetails,
    ReadRawModifiedDetails, StatusCode, UpdateDataDetails, UpdateStructureDataDetails, Variant,
};
use tagward_client::{Operation, Scope};

use super::{
    Caller, Services,
    caller::HistoryRest,
    changes::{Change, name_of},
    merge,
};
use crate::{
    access::{Access, Event, Judgement, SharedFilter, value_text},
    space::Space,
    upstream::Service,
    wire::{Decoder, Encoder, Result, holds_structure, unpack},
};

/// What is read. The details are encoded afresh, so that the upstream gets only what was understood here.
enum Query {
    Values(ExtensionObject),
    /// It has one aggregate for each node.
    Processed(ReadProcessedDetails),
    Events(ExtensionObject, Arc<SharedFilter>),
}

impl Query {
    fn new(access: &Access, details: &ExtensionObject, nodes: usize) -> Result<Self> {
        if let Some(processed) = unpack::<ReadProcessedDetails>(details) {
            let matches = processed.aggregate_type.as_ref().map(Vec::len) == Some(nodes);
            return if matches { Ok(Self::Processed(processed)) } else { Err(StatusCode::BadAggregateListMismatch) };
        }
        if let Some(events) = unpack::<ReadEventDetails>(details) {
            let filter = access.share_filter(events.filter.clone()).map_err(|_| StatusCode::BadEventFilterInvalid)?;
            return Ok(Self::Events(
                ExtensionObject::new(ReadEventDetails { filter: filter.0.clone(), ..events }),
                filter.into(),
            ));
        }
        let raw = unpack::<ReadRawModifiedDetails>(details).map(ExtensionObject::new);
        let at_time = || unpack::<ReadAtTimeDetails>(details).map(ExtensionObject::new);
        let annotations = || unpack::<ReadAnnotationDataDetails>(details).map(ExtensionObject::new);
        raw.or_else(at_time).or_else(annotations).map(Self::Values).ok_or(StatusCode::BadHistoryOperationUnsupported)
    }

    /// The details for the nodes at these positions of the client's request.
    fn details(&self, positions: &[usize]) -> ExtensionObject {
        match self {
            Self::Values(details) | Self::Events(details, _) => details.clone(),
            Self::Processed(details) => {
                let aggregates =
                    positions.iter().map(|position| details.aggregate_type.as_ref()?.get(*position).cloned());
                let aggregate_configuration = details.aggregate_configuration.clone();
                ExtensionObject::new(ReadProcessedDetails {
                    aggregate_type: aggregates.collect(),
                    aggregate_configuration,
                    ..*details
                })
            }
        }
    }

    fn filter(&self) -> Option<&Arc<SharedFilter>> {
        if let Self::Events(_, filter) = self { Some(filter) } else { None }
    }
}

fn without_data(status_code: StatusCode) -> HistoryReadResult {
    HistoryReadResult { status_code, ..Default::default() }
}

/// Decides one node, and puts the upstream's continuation point in the place of the gateway's.
fn admit(caller: &Caller, access: &Access, query: &Query, node: &mut HistoryReadValueId) -> Result<()> {
    let point = Some(std::mem::take(&mut node.continuation_point)).filter(|point| !point.is_null_or_empty());
    let rest = point.map(|point| caller.histories.lock().take(&point));
    access.check(Operation::HistoryRead, &node.node_id)?;
    if let Some(mut rest) = rest.transpose()? {
        // The upstream goes by the point alone. It must be for the node that was just decided, and the same fields.
        let same_node = rest.node.node_id == node.node_id && rest.route_hash == access.space.route_hash(&node.node_id);
        if !same_node || !Arc::ptr_eq(&rest.link, &access.space.link) || rest.filter.as_ref() != query.filter() {
            return Err(StatusCode::BadContinuationPointInvalid);
        }
        node.continuation_point = std::mem::take(&mut rest.node.continuation_point);
    }
    Ok(())
}

impl Services {
    pub(super) async fn read_history(
        &self,
        caller: &Caller,
        request: &HistoryReadRequest,
        mut nodes: Vec<HistoryReadValueId>,
    ) -> Result<Vec<HistoryReadResult>> {
        if request.release_continuation_points {
            let release = |node: &HistoryReadValueId| match &node.continuation_point {
                none if none.is_null_or_empty() => StatusCode::Good,
                point => caller.histories.lock().take(point).err().unwrap_or(StatusCode::Good),
            };
            return Ok(nodes.iter().map(release).map(without_data).collect());
        }
        let access = self.access_to_read(caller, &nodes.iter().map(|node| &node.node_id).collect::<Vec<_>>()).await;
        let prepared =
            access.and_then(|access| Ok((Query::new(&access, &request.history_read_details, nodes.len())?, access)));
        let (query, access) = match prepared {
            Ok(prepared) => prepared,
            Err(status) => return Ok(nodes.iter().map(|_| without_data(status)).collect()),
        };

        let (mut decisions, mut positions) = (Vec::with_capacity(nodes.len()), Vec::new());
        nodes.retain_mut(|node| {
            let decision = admit(caller, &access, &query, node).map(|()| (decisions.len(), node.clone()));
            positions.extend(decision.as_ref().map(|(position, _)| *position));
            let allowed = decision.is_ok();
            decisions.push(decision);
            allowed
        });
        let (space, service) =
            (&access.space, query.filter().map_or(Service::READ_HISTORY, |_| Service::READ_EVENT_HISTORY));
        let (size, mut answers) = (space.link.batch_size(service), Vec::new());
        for (batch, positions) in nodes.chunks(size).zip(positions.chunks(size)) {
            let parameters =
                Encoder::new().put(&query.details(positions)).put(&request.timestamps_to_return).put(&false);
            answers.extend(space.link.operations::<HistoryReadResult>(service, parameters, batch).await);
        }

        let (mut results, mut fresh) = (Vec::with_capacity(decisions.len()), 0);
        for answer in merge(decisions, answers) {
            let page = async {
                let ((position, node), mut page) = answer?;
                let continuation_point = std::mem::replace(&mut page.continuation_point, ByteString::null());
                let rest = HistoryRest {
                    link: Arc::clone(&space.link),
                    route_hash: space.route_hash(&node.node_id),
                    node: HistoryReadValueId { continuation_point, ..node },
                    details: query.details(&[position]),
                    filter: query.filter().cloned(),
                };
                if let Some(filter) = query.filter() {
                    page.history_data = self.visible_events(caller, space, filter, &page.history_data).await?;
                }
                if !rest.node.continuation_point.is_null_or_empty() {
                    page.continuation_point = caller.histories.lock().insert(rest, 1, &mut fresh)?;
                }
                Ok(page)
            };
            results.push(page.await.unwrap_or_else(without_data));
        }
        Ok(results)
    }

    async fn visible_events(
        &self,
        caller: &Caller,
        space: &Space,
        filter: &SharedFilter,
        data: &ExtensionObject,
    ) -> Result<ExtensionObject> {
        let Some(history) = unpack::<HistoryEvent>(data) else { return Ok(ExtensionObject::null()) };
        let events = history.events.into_iter().flatten().filter_map(|event| filter.parse(event.event_fields?, &[]));
        let events: Vec<Event> = events.collect();
        let nodes: Vec<NodeId> = events.iter().flat_map(Event::nodes).cloned().collect();
        let access = self.access_to_targets(caller, space, &nodes).await?;
        let visible = events.iter().filter_map(|event| access.receive(event));
        let events = visible.map(|fields| HistoryEventFieldList { event_fields: Some(fields) }).collect();
        Ok(ExtensionObject::new(HistoryEvent { events: Some(events) }))
    }

    pub(super) async fn update_history(
        &self,
        caller: &Caller,
        details: &[ExtensionObject],
    ) -> Vec<HistoryUpdateResult> {
        let outcomes = self.change(caller, details.iter().map(Update::new).collect()).await;
        let result = |outcome: Result<HistoryUpdateResult>| match outcome {
            Ok(result) => HistoryUpdateResult { diagnostic_infos: None, ..result },
            Err(status_code) => HistoryUpdateResult { status_code, ..Default::default() },
        };
        outcomes.into_iter().map(result).collect()
    }
}

/// A change to the history of one variable. Changes to that of events are refused: each event has its own source.
struct Update {
    node: NodeId,
    operation: Operation,
    /// The values that it stores, or the times that it deletes.
    samples: Vec<DataValue>,
    /// What the audit trail shows between two of them.
    separator: &'static str,
    details: ExtensionObject,
}

impl Update {
    fn new(details: &ExtensionObject) -> Result<Self> {
        let store = |node: &NodeId, how: PerformUpdateType, values: &Option<Vec<DataValue>>, details| {
            let operation = match how {
                PerformUpdateType::Insert => Operation::HistoryInsert,
                PerformUpdateType::Replace => Operation::HistoryModify,
                PerformUpdateType::Update => Operation::HistoryUpdate,
                PerformUpdateType::Remove => Operation::HistoryDelete,
            };
            Self {
                node: node.clone(),
                operation,
                samples: values.clone().unwrap_or_default(),
                separator: ", ",
                details,
            }
        };
        let delete = |node: &NodeId, times: &[_], separator, details| {
            let samples =
                times.iter().map(|time| DataValue { source_timestamp: Some(*time), ..Default::default() }).collect();
            Self { node: node.clone(), operation: Operation::HistoryDelete, samples, separator, details }
        };
        // These two have no `Default`, which `unpack` needs.
        let fields = |kind| Decoder::structure(details, kind);
        if let Some(mut fields) = fields(ObjectId::UpdateDataDetails_Encoding_DefaultBinary) {
            let it: UpdateDataDetails = fields.next()?;
            // Only annotations can be removed in this way. A server might take it for another kind of update.
            if it.perform_insert_replace == PerformUpdateType::Remove {
                return Err(StatusCode::BadHistoryOperationInvalid);
            }
            Ok(store(&it.node_id, it.perform_insert_replace, &it.update_values, ExtensionObject::new(it.clone())))
        } else if let Some(mut fields) = fields(ObjectId::UpdateStructureDataDetails_Encoding_DefaultBinary) {
            let it: UpdateStructureDataDetails = fields.next()?;
            Ok(store(&it.node_id, it.perform_insert_replace, &it.update_values, ExtensionObject::new(it.clone())))
        } else if let Some(it) = unpack::<DeleteRawModifiedDetails>(details) {
            Ok(delete(&it.node_id, &[it.start_time, it.end_time], " until ", ExtensionObject::new(it.clone())))
        } else if let Some(it) = unpack::<DeleteAtTimeDetails>(details) {
            Ok(delete(&it.node_id, it.req_times.as_deref().unwrap_or_default(), ", ", ExtensionObject::new(it.clone())))
        } else {
            Err(StatusCode::BadHistoryOperationUnsupported)
        }
    }
}

impl Change for Update {
    const SERVICE: Service = Service::UPDATE_HISTORY;
    type Sent = ExtensionObject;
    type Outcome = HistoryUpdateResult;

    fn nodes(&self) -> Vec<&NodeId> {
        vec![&self.node]
    }

    fn judge<'a>(&mut self, access: &'a Access) -> Result<(Judgement<'a>, Vec<NodeId>)> {
        Ok((access.judge(self.operation, &self.node)?, vec![self.node.clone()]))
    }

    fn describe(&self, scope: &Scope) -> impl Display {
        let name = name_of(scope);
        fmt::from_fn(move |f| {
            for (position, sample) in self.samples.iter().enumerate() {
                f.write_str(if position == 0 { "" } else { self.separator })?;
                sample.value.iter().try_for_each(|value| write!(f, "{} at ", value_text(&name, value)))?;
                write!(f, "{}", sample.source_timestamp.unwrap_or_default())?;
            }
            Ok(())
        })
    }

    fn holds_structure(&self) -> bool {
        self.samples.iter().any(|sample| holds_structure(sample.value.as_ref().unwrap_or(&Variant::Empty)))
    }

    fn into_sent(self) -> ExtensionObject {
        self.details
    }

    /// The first value that was not stored decides.
    fn status(outcome: &HistoryUpdateResult) -> StatusCode {
        let failed = outcome.operation_results.iter().flatten().copied().find(StatusCode::is_bad);
        failed.filter(|_| outcome.status_code.is_good()).unwrap_or(outcome.status_code)
    }
}
