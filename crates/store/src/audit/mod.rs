//! The audit trail: hash chains of records that can be added to, searched, verified and pruned, but not changed.

mod append;
mod planner;
mod prune;
mod publications;
mod query;
mod record;
mod rewinds;
mod row;
mod verify;

pub use append::{ADMIN_CHAIN, Appended, AuditBatch};
pub use query::{AuditCursor, AuditFilter, AuditPage};
pub use record::{AuditEntry, AuditKind, AuditRecord, AuditStamp, Signatory};
pub use rewinds::{HeadCheck, LostHead, RECOVER_AUDIT};
pub use verify::{ChainFault, ChainHead, Verification};
