//! Why audit records could not be stored.

use std::io;

/// Why records are neither in the database nor in the spool.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AuditError {
    /// The spool has reached its bound.
    #[error("the audit spool is full ({0} bytes)")]
    SpoolFull(u64),
    /// The disk is full.
    #[error("the disk that holds the audit spool is full")]
    DiskFull,
    /// The spool failed in another way.
    #[error("the audit spool cannot be used: {0}")]
    Spool(String),
    /// The auditor has shut down.
    #[error("the audit trail has shut down")]
    Stopped,
}

impl From<io::Error> for AuditError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => Self::Spool(error.to_string()),
        }
    }
}
