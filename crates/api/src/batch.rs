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
    /// The operation.
    pub operation: Operation,
    /// The nodes. One that is malformed or over a limit is refused with `invalid_scope`; the rest are answered.
    pub scopes: Vec<S>,
}

/// One result for each scope, in order, all from one generation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "BatchOf{T}"))]
pub struct Batch<T = Answer> {
    /// The versions of the policy and groups that the results are based on, if the session and policy are known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
    /// The time left until the policy or the user's groups are stale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_for_ms: Option<u64>,
    /// Why the session is refused everything, if it is.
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
    /// The nodes. One that is malformed or over a limit gets no operations.
    pub scopes: Vec<S>,
}

/// What a session may do at one node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Permitted {
    /// The operations that `/v1/authorize` would allow unsigned.
    pub operations: Vec<Operation>,
    /// The standard OPC UA permission bits of those operations.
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
