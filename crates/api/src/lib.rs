//! The wire types of tagward's HTTP interface.
//!
//! Requests are strict: an unknown key or a `null` is malformed, so that a slip never widens a request. Answers are
//! read leniently, so that a newer service may add to them.

mod audit;
mod decision;
mod generation;
mod problem;
mod session;
mod strict;

pub use audit::{AuditPage, AuditQuery, AuditRecord, ChainHead, Signature, Verification, Verify};
pub use decision::{Answer, Authorize, Check, Credentials, Decision, Simulate, Simulated, Simulation};
pub use generation::{ClusterInfo, Clusters, GenerationInfo, History, InstallQuery, Installed, Rollback};
pub use problem::{Code, Problem, ProblemFault};
pub use session::{MembershipInfo, OpenSession, SessionInfo};
pub use strict::{Object, Password};
