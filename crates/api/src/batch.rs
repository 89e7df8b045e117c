//! Questions about many scopes at once.

use serde::{Deserialize, Serialize};
use tagward_core::{Operation, Reason, Rights, Scope, Stamp};

use crate::Answer;

/// The body of `POST /v1/authorize/batch`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct AuthorizeBatch<S = Scope> {
    /// The session's id.
    pub session: String,
    /// What it wants to do.
    pub operation: Operation,
    /// Where. One that is malformed or over a limit is refused with `invalid_scope`, and the rest are answered.
    pub scopes: Vec<S>,
}

/// One result for each scope, in order, all from one generation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "BatchOf{T}"))]
pub struct Batch<T = Answer> {
    /// What they rest on, unless the session or its policy is unknown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
    /// The time left until either staleness bound.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_for_ms: Option<u64>,
    /// Why the session may do nothing anywhere, if that is so.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Reason>,
    /// The results.
    pub results: Vec<T>,
}

/// The body of `POST /v1/permissions`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct AskPermissions<S = Scope> {
    /// The session's id.
    pub session: String,
    /// The nodes. Nothing is permitted at one that is malformed or over a limit.
    pub scopes: Vec<S>,
}

/// What a session may do at one node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Permitted {
    /// The operations that `/v1/authorize` would allow unsigned.
    pub operations: Vec<Operation>,
    /// The standard permission bits whose operation is among them.
    pub mask: u32,
    /// OPC UA's UserAccessLevel: 1 read, 2 write, 4 history read, 8 history write.
    pub user_access_level: u8,
    /// OPC UA's UserExecutable.
    pub user_executable: bool,
}

impl From<Rights> for Permitted {
    fn from(rights: Rights) -> Self {
        Self {
            operations: rights.operations().collect(),
            mask: rights.mask(),
            user_access_level: rights.user_access_level(),
            user_executable: rights.user_executable(),
        }
    }
}
