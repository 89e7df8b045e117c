//! The audit trail's way from a request to the database: a queue in memory, a writer, and a spool on disk for outages.

mod auditor;
mod coalesce;
mod error;
mod metrics;
mod queue;
mod records;
mod run_mark;
mod segment;
mod sink;
mod spool;
#[cfg(test)]
mod tests;
mod write_details;
mod writer;

pub(crate) use self::{
    auditor::{AuditOptions, Auditor},
    records::{MAX_TEXT_BYTES, clipped, decision_record, scope_text},
    run_mark::RunMark,
    write_details::{OUTCOME, attach_write_details, split_detail},
};
