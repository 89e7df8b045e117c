//! What a gateway that decides for itself fetches, and what it reports back.

use serde::{Deserialize, Serialize};
use tagward_core::{Document, Name, Operation, Reason, Scope, Stamp, present};

use crate::{PolicyState, strict::objects};

/// The answer of `GET /v1/clusters/{cluster}/policy`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct MirroredPolicy<D = Document> {
    /// Which generation it is, and the time that it has left.
    pub state: PolicyState,
    /// The settings that a mirror must follow to answer as the service does.
    pub settings: MirrorSettings,
    /// Its content.
    pub document: D,
}

/// The service's settings that bear on a decision.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct MirrorSettings {
    /// `limits.path_depth`.
    pub path_depth: usize,
    /// `limits.segment_bytes`.
    pub segment_bytes: usize,
    /// `audit.allowed_reads`.
    pub audit_allowed_reads: bool,
}

/// The body of `POST /v1/clusters/{cluster}/reports`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Report {
    /// At most 1,000.
    #[serde(deserialize_with = "objects")]
    pub decisions: Vec<Reported>,
    /// How many more the gateway had no room to keep.
    #[serde(default)]
    pub lost: u32,
}

impl Report {
    /// The most decisions in one report.
    pub const MAX_DECISIONS: usize = 1000;
    /// The most scopes that one of them names.
    pub const MAX_SCOPES: usize = 5;
}

/// A decision that a mirror made, or several like it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Reported {
    /// The id of one of the key's own sessions.
    pub session: String,
    /// The session's `opening`.
    pub opening: String,
    /// Its user. The trail takes the user from the session; this is only noted where that has ended.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub user: Option<Name>,
    /// What it wanted to do.
    pub operation: Operation,
    /// Where: up to five of the scopes.
    pub scopes: Vec<Scope>,
    /// The second scope.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub with: Option<Scope>,
    /// The answer.
    pub reason: Reason,
    /// What it rested on.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
    /// How many decisions it stands for.
    pub count: std::num::NonZeroU32,
    /// How long ago the first was made.
    pub ms_ago: u32,
}
