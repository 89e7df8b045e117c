//! The policy model and evaluator of tagward. No I/O, no async, no clock.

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
mod permission;
mod policy;
mod preset;
mod scope;
mod sid;
mod subject;
mod text;
mod validate;
mod verdict;

pub use channel::{Channel, SecurityMode};
pub use declaration::{Classification, Inherit, Node, Require, Requirement, Restriction};
pub use digest::Digest;
pub use dn::Dn;
pub use document::{Document, Grant, Namespace, NamespaceKind, Role, Test};
pub use evaluation::{Enforced, Evaluation, Membership};
pub use fault::{Fault, Faults, Hop, Place};
pub use freshness::{Age, Freshness, Moment};
pub use generation::{CacheView, Cluster, Generation, GenerationCache, Stamp};
pub use identity::{AccountId, Group, GroupName, Identity};
pub use limits::Limits;
pub use name::{Name, fold};
pub use operation::{Class, Operation};
pub use path::{Path, Segment};
pub use permission::Permissions;
pub use policy::{
    Effect, Evidence, Explanation, Outcome, Party, Policy, Principal, Proof, Question, Signer, Step, Stop, StopGrant,
    TestFailure, Walk,
};
pub use preset::Preset;
pub use scope::Scope;
pub use sid::Sid;
pub use subject::{ImplicitRole, Member, Subject, WELL_KNOWN_ROLES};
pub use text::{ParseError, Quoted, nearest, present};
pub use verdict::{Reason, Verdict};
