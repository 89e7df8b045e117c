//! The wire types of tagward's HTTP interface.
//!
//! Requests are strict: an unknown key or a `null` is an error, so that a typing mistake never widens a request.
//! Answers may have unknown keys, so that a newer service can add to them.
//!
//! ```
//! use serde_json::{from_value, json};
//! use tagward_api::{Authorize, Decision};
//!
//! let request = json!({"session": "s1", "operation": "Write", "scope": "uns/kettle", "wiht": "uns/pump"});
//! assert!(from_value::<Authorize>(request).unwrap_err().to_string().starts_with("unknown field `wiht`"));
//!
//! let answer = json!({"verdict": "Allow", "reason": "granted", "status_code": 0, "provenance": [], "new_key": 1});
//! assert!(from_value::<Decision>(answer)?.answer.reason.allows());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod audit;
mod authorize_request;
pub mod authzen;
mod batch;
mod checkup;
mod decision;
mod event;
mod generation;
mod mirror;
mod problem;
mod review;
mod roster;
mod session;
mod strict;
mod write_details;

pub use audit::{AuditPage, AuditQuery, AuditRecord, ChainHead, DetailedVerification, Signature, Verification, Verify};
pub use authorize_request::{AuthorizeRequest, SignedBy};
pub use batch::{AskPermissions, AuthorizeBatch, Batch, Permitted};
pub use checkup::{Checkup, CheckupQuery, Finding, Health};
pub use decision::{Answer, Authorize, Check, Credentials, Decision, Simulate, Simulated, Simulation};
pub use event::{Event, Heartbeat, PolicyState, SessionEvent, SessionState};
pub use generation::{ClusterInfo, Clusters, GenerationInfo, History, InstallQuery, Installed, Rollback};
pub use mirror::{MirrorReport, MirrorSettings, MirroredPolicy, Report, Reported, ReportedWrite};
pub use problem::{Code, Problem, ProblemFault};
pub use review::{
    AskWhatCan, AskWhoCan, People, Person, PlanQuery, PlanReport, PlanWarning, SessionLoss, SessionLosses,
    WhatCanReport, WhoCanReport,
};
pub use roster::{Roster, RosterEntry, RosterQuery};
pub use session::{ListedSession, MembershipInfo, OpenSession, SessionInfo, SessionPage, SessionQuery};
pub use strict::{Object, Password};
pub use write_details::{DetailedAuditPage, DetailedAuditRecord, WriteDetails};
