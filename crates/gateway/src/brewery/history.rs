//! HistoryRead of raw values, and HistoryUpdate.

use opcua::{
    nodes::AccessLevel,
    server::{
        ContinuationPoint,
        node_manager::{HistoryNode, HistoryUpdateDetails, HistoryUpdateNode},
    },
    types::{
        DataValue, HistoryData, NodeId, PerformUpdateType, ReadRawModifiedDetails, StatusCode, TimestampsToReturn,
    },
};

use super::process::{Process, stamped};

/// The time, in ticks, of the first value of the next page.
struct Resume(i64);

pub(super) fn read(
    process: &mut Process,
    asked: &ReadRawModifiedDetails,
    timestamps: TimestampsToReturn,
    node: &mut HistoryNode,
) -> Result<(), StatusCode> {
    if asked.is_read_modified {
        return Err(StatusCode::BadHistoryOperationUnsupported);
    }
    // Reading runs from the first time, which counts, towards the second, which does not.
    let (from, to) = match (asked.start_time.is_null(), asked.end_time.is_null()) {
        (true, true) => return Err(StatusCode::BadHistoryOperationInvalid),
        (true, false) => (asked.end_time.ticks(), i64::MIN),
        (false, true) => (asked.start_time.ticks(), i64::MAX),
        (false, false) => (asked.start_time.ticks(), asked.end_time.ticks()),
    };
    let from = node.continuation_point().and_then(|point| point.get::<Resume>()).map_or(from, |resume| resume.0);

    let within = process.history(node.node_id()).range(from.min(to)..=from.max(to));
    let mut values: Vec<_> = within.filter(|(time, _)| **time != to || from == to).collect();
    if from > to {
        values.reverse();
    }
    let page = asked.num_values_per_node as usize;
    if let Some((next, _)) = values.get(page).filter(|_| page > 0) {
        node.set_next_continuation_point(Some(ContinuationPoint::new(Box::new(Resume(**next)))));
        values.truncate(page);
    }
    let values = values.into_iter().map(|(_, value)| stamped(value.clone(), timestamps));
    node.set_result(HistoryData { data_values: Some(values.collect()) });
    Ok(())
}

pub(super) fn update(process: &mut Process, node: &mut HistoryUpdateNode) -> Result<(), StatusCode> {
    let id = node.details().node_id();
    match node.details() {
        HistoryUpdateDetails::UpdateData(update) => {
            let values = update.update_values.iter().flatten();
            let results = values.map(|value| put(process, id, update.perform_insert_replace, value)).collect();
            node.set_operation_results(Some(results));
        }
        HistoryUpdateDetails::DeleteRawModified(delete) if !delete.is_delete_modified => {
            let span = delete.start_time.ticks()..delete.end_time.ticks();
            process.history(id).retain(|time, _| !span.contains(time));
        }
        _ => return Err(StatusCode::BadHistoryOperationUnsupported),
    }
    Ok(())
}

fn put(process: &mut Process, id: &NodeId, how: PerformUpdateType, sample: &DataValue) -> StatusCode {
    let (Some(time), Some(value)) = (sample.source_timestamp, &sample.value) else {
        return StatusCode::BadInvalidArgument;
    };
    if let Err(status) = process.accepts(id, AccessLevel::HISTORY_WRITE, value) {
        return status;
    }
    let status = match (how, process.history(id).contains_key(&time.ticks())) {
        (PerformUpdateType::Insert, true) => return StatusCode::BadEntryExists,
        (PerformUpdateType::Replace, false) => return StatusCode::BadNoEntryExists,
        (_, true) => StatusCode::GoodEntryReplaced,
        (_, false) => StatusCode::GoodEntryInserted,
    };
    process.record(id, time, sample.clone());
    status
}
