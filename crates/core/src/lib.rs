//! The policy model and evaluator of tagward. No I/O, no async, no clock.
//!
//! Compile a [`Document`] once, derive a [`Principal`] once for each session, and then decide as often as you like:
//!
//! ```
//! use tagward_core::{Channel, Document, Group, GroupName, Operation, Policy, Question, Reason, Scope, Verdict};
//!
//! let document: Document = serde_json::from_str(
//!     r#"{
//!         "cluster": "brewery",
//!         "namespaces": [{"name": "uns", "kind": "equipment"}],
//!         "grants": [{"to": "group:operators", "at": "uns/brewing/line-1", "allow": ["Operator"]}]
//!     }"#,
//! )?;
//! let policy = Policy::compile(&document)?;
//! let groups = [Group::from("operators".parse::<GroupName>()?)];
//! let operator = policy.principal(Some(&"op1".parse()?), &groups, &Channel::default());
//!
//! let setpoint: Scope = "uns/brewing/line-1/kettle/setpoint".parse()?;
//! assert_eq!(policy.decide(&operator, &Question::new(Operation::Write, &setpoint)).verdict(), Verdict::Allow);
//!
//! let (reason, provenance) = policy.decide_with_provenance(&operator, &Question::new(Operation::Call, &setpoint));
//! assert_eq!(reason, Reason::NoGrant);
//! assert_eq!(provenance[0].text, "no grant gives Call at uns/brewing/line-1/kettle/setpoint");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A decision has eleven steps, listed at [`Reason::step`]. [`Policy`] does steps 5 to 11. A service must also check
//! that the session's groups and the policy are still fresh (steps 2 to 4), which [`Evaluation`] does.

mod channel;
mod declaration;
mod digest;
mod dn;
mod document;
mod evaluation;
mod fault;
mod freshness;
mod generation;
mod identity;
mod limits;
mod name;
mod operation;
mod path;
mod pattern;
mod permission;
mod policy;
mod preset;
pub mod review;
mod scope;
mod segment_buf;
mod sid;
mod subject;
mod text;
mod validate;
mod verdict;

pub use channel::{Channel, SecurityMode};
pub use declaration::{Classification, Inherit, Node, Require, Requirement, Restriction};
pub use digest::Digest;
pub use dn::Dn;
pub use document::{Document, Grant, Namespace, Role, Test};
pub use evaluation::{Enforced, Evaluation, Membership};
pub use fault::{Fault, Faults, Hop, Place};
pub use freshness::{Age, Freshness, Moment};
pub use generation::{CacheView, Cluster, Generation, GenerationCache, Stamp};
pub use identity::{AccountId, Group, GroupName, Identity};
pub use limits::Limits;
pub use name::Name;
pub use operation::{Class, Operation};
pub use path::{NamespaceKind, Path, Segment};
pub use permission::Permissions;
pub use policy::{Branch, Children, Tree, TreeGrant};
pub use policy::{
    Effect, Evidence, Explanation, Outcome, Party, Policy, Principal, Proof, Question, Rights, Signer, Step, Stop,
    StopGrant, TestFailure, Walk,
};
pub use preset::Preset;
pub use scope::Scope;
pub use sid::Sid;
pub use subject::{ImplicitRole, Member, Subject, WELL_KNOWN_ROLES};
pub use text::{ParseError, Quoted, fold, nearest, present};
pub use verdict::{Reason, Verdict};
