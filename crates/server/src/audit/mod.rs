//! The audit trail's way from a request to the database: a queue in memory, a writer, and a spool on disk for outages
//! and bursts. Copies of the latest records are kept, to add again if the database loses them.

mod appender;
mod auditor;
mod coalesce;
mod error;
mod kept;
mod known_heads;
mod metrics;
mod overflow;
mod pace;
mod queue;
mod records;
mod recovery;
mod replay;
mod run_mark;
mod segment;
mod sink;
mod spool;
mod spooler;
#[cfg(test)]
mod tests;
mod witness;
mod write_details;
mod writer;

pub(crate) use self::{
    auditor::{AuditOptions, Auditor},
    records::{MAX_TEXT_BYTES, clipped, decision_record, scope_text},
    run_mark::RunMark,
    witness::OpenLoss,
    write_details::{OUTCOME, attach_write_details, split_detail},
};
