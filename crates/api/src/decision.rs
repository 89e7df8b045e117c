//! Questions and their answers.

use serde::{Deserialize, Serialize};
use tagward_core::{Channel, Evidence, GroupName, Name, Operation, Reason, Scope, Stamp, Verdict, present};

use crate::{
    Password,
    strict::{object, objects, present_object, present_user, typed_user},
};

/// The body of `POST /v1/authorize`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Authorize {
    /// The session's id.
    pub session: String,
    /// The operation.
    pub operation: Operation,
    /// The node.
    pub scope: Scope,
    /// A second scope, which must allow the operation too: the Object of a Call, the EventType of ReceiveEvents.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub with: Option<Scope>,
    /// Who signs a SecuredWrite or VerifiedWrite.
    #[serde(default, deserialize_with = "present_object", skip_serializing_if = "Option::is_none")]
    pub signature: Option<Credentials>,
    /// Who verifies a VerifiedWrite.
    #[serde(default, deserialize_with = "present_object", skip_serializing_if = "Option::is_none")]
    pub verifier: Option<Credentials>,
}

impl Authorize {
    /// An unsigned question about one scope.
    ///
    /// ```
    /// # use {serde_json::json, tagward_api::*};
    /// let request = Authorize::new("s1", tagward_core::Operation::Write, "uns/kettle".parse()?);
    /// assert_eq!(json!(request), json!({"session": "s1", "operation": "Write", "scope": "uns/kettle"}));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new(session: impl Into<String>, operation: Operation, scope: Scope) -> Self {
        Self { session: session.into(), operation, scope, with: None, signature: None, verifier: None }
    }
}

/// A signature. It is valid for one request, and its password is never stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Credentials {
    /// The user's name as typed.
    #[serde(deserialize_with = "typed_user")]
    pub user: String,
    /// The user's password.
    // Naming the function makes serde report a password that is left out as missing.
    #[serde(deserialize_with = "Password::deserialize")]
    pub password: Password,
    /// The reason for the write, for the audit trail.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

impl Credentials {
    /// A signature without a comment.
    ///
    /// ```
    /// # use {serde_json::json, tagward_api::*};
    /// let signature = Credentials::new("ana", "hunter2");
    /// assert_eq!(json!(signature), json!({"user": "ana", "password": "hunter2"}));
    /// assert!(!format!("{signature:?}").contains("hunter2"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new(user: &str, password: &str) -> Self {
        Self { user: user.to_owned(), password: password.into(), comment: None }
    }
}

/// The answer to one question.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Answer {
    /// Only `Allow` allows.
    pub verdict: Verdict,
    /// The first step that failed, or `granted`.
    pub reason: Reason,
    /// The OPC UA status code to return to the client.
    pub status_code: u32,
}

impl From<Reason> for Answer {
    fn from(reason: Reason) -> Self {
        Self { verdict: reason.verdict(), reason, status_code: reason.status_code() }
    }
}

/// The answer of `POST /v1/authorize`. A refusal is not an error.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Decision {
    /// The verdict, its reason and its status code.
    #[serde(flatten)]
    pub answer: Answer,
    /// The versions of the policy and groups that it is based on. It may be absent if either could not be used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
    /// The time left until the policy or the user's groups are stale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_for_ms: Option<u64>,
    /// The rules that decided it.
    pub provenance: Vec<Evidence>,
}

/// The body of `POST /v1/clusters/{cluster}/simulate`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Simulate {
    /// The user. Without one, the session is anonymous.
    #[serde(default, deserialize_with = "present_user", skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// The user's groups. If they are given, even as an empty list, they are not looked up in the directory.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub groups: Option<Vec<GroupName>>,
    /// The session's channel.
    #[serde(default, deserialize_with = "object")]
    pub channel: Channel,
    /// The questions.
    #[serde(deserialize_with = "objects")]
    pub checks: Vec<Check>,
}

/// One question of a simulation.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Check {
    /// The operation.
    pub operation: Operation,
    /// The node.
    pub scope: Scope,
    /// A second scope, which must allow the operation too.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub with: Option<Scope>,
}

/// The answers that a session would get under the current generation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Simulation {
    /// The roles that it would hold.
    pub roles: Vec<Name>,
    /// One for each check, in order.
    pub results: Vec<Simulated>,
}

/// The answer to one check.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Simulated {
    /// The verdict, its reason and its status code.
    #[serde(flatten)]
    pub answer: Answer,
    /// The rules that decided it.
    pub provenance: Vec<Evidence>,
}
