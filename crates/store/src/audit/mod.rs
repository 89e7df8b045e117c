//! The audit trail: hash chains of records that can be added to, searched, verified and pruned, but not changed.

mod append;
mod prune;
mod query;
mod record;
mod row;
mod verify;

pub use append::AuditBatch;
pub use query::{AuditCursor, AuditFilter, AuditPage};
pub use record::{AuditEntry, AuditKind, AuditRecord, AuditStamp, Signatory};
pub use verify::{ChainFault, ChainHead, Verification};
