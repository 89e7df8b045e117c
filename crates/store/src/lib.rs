//! The PostgreSQL and SQLite store of tagward: generations, keys, users, sessions and the audit trail.
//!
//! Each call on [`Store`] is one transaction, and fails if the database does not answer in time.
//!
//! Internal to the `tagward` command: any release may change it. Programs should use HTTP or `tagward-client`.

#![doc(hidden)]

mod audit;
mod changes;
mod console;
mod database;
mod encoding;
mod error;
mod generations;
mod keys;
mod listener;
mod memberships;
mod migrations;
mod password_attempts;
mod pruning;
mod replicas;
mod schema;
mod secret;
mod sessions;
mod store;
mod users;

pub use audit::{
    ADMIN_CHAIN, Appended, AuditBatch, AuditCursor, AuditEntry, AuditFilter, AuditKind, AuditPage, AuditRecord,
    AuditStamp, ChainFault, ChainHead, HeadCheck, LostHead, RECOVER_AUDIT, Signatory, Verification,
};
pub use changes::{Changes, Cursor};
pub use console::{ConsoleHolder, ConsoleSignIn};
pub use database::{DatabaseClock, HostFault, HostReport, NotPrimary, Options, Timeline};
pub use encoding::{SQL_ASCII_REMEDY, SQL_ASCII_WARNING};
pub use error::Error;
pub use generations::{Generation, GenerationSummary, Head, Install, Origin, Published};
pub use keys::{Key, KeyRole, NewKey};
pub use listener::ChangeListener;
pub use memberships::Membership;
pub use migrations::SCHEMA_VERSION;
pub use password_attempts::{Claim, ClaimWrites, PasswordAttempt};
pub use replicas::Replica;
pub use schema::Migrated;
pub use secret::{KeyHash, PlainKey, Token};
pub use sessions::{NewSession, Session, SessionFilter, SessionRef, SessionWrites};
pub use store::Store;
pub use users::{User, UserSelector};
