//! What a mirror (a gateway that decides locally) fetches, and what it reports back.

use serde::{Deserialize, Serialize};
use tagward_core::{Document, Name, Operation, Reason, Scope, Stamp, present};

use crate::{
    PolicyState,
    strict::{at_most, object, objects},
};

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

/// The service's settings that affect decisions.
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
    /// The decisions: at most 1,000.
    #[serde(deserialize_with = "objects")]
    pub decisions: Vec<Reported>,
    /// How many more decisions the gateway had to drop because its queue was full.
    #[serde(default)]
    pub lost: u32,
}

impl Report {
    /// The most decisions in one report.
    pub const MAX_DECISIONS: usize = 1000;
    /// The most scopes in one reported decision.
    pub const MAX_SCOPES: usize = 5;
}

/// A decision that a mirror made, or several of the same kind.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Reported {
    /// The id of one of the key's own sessions.
    pub session: String,
    /// The session's `opening`.
    pub opening: String,
    /// Its user. The audit trail takes the user from the session, and notes this only if the session has ended.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub user: Option<Name>,
    /// What it wanted to do.
    pub operation: Operation,
    /// Up to five of the scopes.
    pub scopes: Vec<Scope>,
    /// The second scope.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub with: Option<Scope>,
    /// The answer.
    pub reason: Reason,
    /// The versions of the policy and groups that it was based on.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
    /// How many decisions this record represents.
    pub count: std::num::NonZeroU32,
    /// How long ago the first was made.
    pub ms_ago: u32,
}

/// The body of `POST /v1/clusters/{cluster}/reports`. Its lists hold at most 1,000 items together.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Report"))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MirrorReport {
    /// Decisions without a value.
    #[serde(deserialize_with = "objects")]
    pub decisions: Vec<Reported>,
    /// Decisions on writes and calls, with their values.
    #[serde(default, deserialize_with = "objects", skip_serializing_if = "Vec::is_empty")]
    pub writes: Vec<ReportedWrite>,
    /// The outcomes of writes and calls that were recorded earlier. Each needs `write_id` and `upstream_status`.
    #[serde(default, deserialize_with = "objects", skip_serializing_if = "Vec::is_empty")]
    pub outcomes: Vec<ReportedWrite>,
    /// How many more records the gateway had to drop because its queue was full.
    #[serde(default)]
    pub lost: u32,
}

/// A mirror's decision on a write or a call, with what is known of its value and its outcome.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ReportedWrite {
    /// Who wrote where, and the answer.
    #[serde(deserialize_with = "object")]
    pub decision: Reported,
    /// The value or the arguments, as text. It is cut at 4,096 bytes.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// The OPC UA status code that the upstream server gave.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub upstream_status: Option<u32>,
    /// An id of at most 64 bytes that links a write to an outcome that is reported later.
    #[serde(default, deserialize_with = "at_most::<64, _>", skip_serializing_if = "Option::is_none")]
    pub write_id: Option<String>,
}

impl From<Reported> for ReportedWrite {
    fn from(decision: Reported) -> Self {
        Self { decision, value: None, upstream_status: None, write_id: None }
    }
}
