//! Searching and verifying the audit trail.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tagward_core::{Name, Path, Stamp, Verdict};

use crate::strict::objects;

/// The query of `GET /v1/audit`. With none, it gives the newest records.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AuditQuery {
    /// From this time on, in RFC 3339.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "schema", schemars(with = "Option<String>"))]
    pub since: Option<Timestamp>,
    /// Before this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "schema", schemars(with = "Option<String>"))]
    pub until: Option<Timestamp>,
    /// With this user, signer or verifier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Name>,
    /// With a scope at or below this path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<Path>,
    /// With this verdict.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// Of this kind.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// In this cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<Name>,
    /// The size of a page: 100, and at most 10,000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<usize>,
    /// The `next` value of the previous page.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<String>,
}

/// Some records, the newest first.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct AuditPage {
    /// The records.
    pub records: Vec<AuditRecord>,
    /// The value to send as `after` for the next page, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// One event, or several of the same kind.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct AuditRecord {
    /// When it happened.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub time: Timestamp,
    /// `sign_in`, `sign_in_failed`, `decision`, `admin`, `gap` or `checkpoint`.
    pub kind: String,
    /// In which cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<Name>,
    /// The name of the gateway's key, or of the administrator's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gateway: Option<String>,
    /// The session's id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
    /// The session's user, or the name that was typed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// The operation asked for, or what the administrator did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operation: Option<String>,
    /// The node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    /// The second scope.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub with: Option<String>,
    /// The verdict.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// The verdict's reason, or the failure's code.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The versions of the policy and groups that it was based on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
    /// Who signed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signer: Option<Signature>,
    /// Who verified.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verifier: Option<Signature>,
    /// How many events this record represents.
    pub count: u64,
    /// The first few scopes, if it represents several events.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
    /// Further details, as text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// The hash chain that holds it.
    pub chain: String,
    /// Its number in that chain.
    pub seq: u64,
}

/// Who signed or verified a write, and what they wrote.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Signature {
    /// Their user name.
    pub user: String,
    /// Their comment.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

/// The body of `POST /v1/audit/verify`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Verify {
    /// Heads from an earlier verification, kept outside the database. Each chain must still contain its head.
    #[serde(deserialize_with = "objects")]
    pub heads: Vec<ChainHead>,
}

/// The last record of a chain at some time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct ChainHead {
    /// The chain.
    pub chain: String,
    /// The record's number.
    pub seq: u64,
    /// The record's hash.
    pub hash: String,
}

/// The result of verifying the whole audit trail.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Verification {
    /// How many records were checked.
    pub records: u64,
    /// The current heads, to keep outside the database for the next verification.
    pub heads: Vec<ChainHead>,
    /// Each place where a chain was altered. Empty if the trail is intact.
    pub faults: Vec<String>,
    /// The given heads that could not be checked, since their records have been pruned.
    pub pruned: Vec<ChainHead>,
}

/// A [`Verification`] that also counts the gap records. The trail is whole only if it has neither faults nor gaps.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Verification"))]
#[non_exhaustive]
pub struct DetailedVerification {
    /// The records, heads and faults.
    #[serde(flatten)]
    pub verification: Verification,
    /// How many records say that other records were lost. They are not faults.
    #[serde(default)]
    pub gaps: u64,
    /// How many events those gap records count. A gap of unknown size counts none.
    #[serde(default)]
    pub lost_events: u64,
}

impl DetailedVerification {
    /// A verification with its number of gap records, and the sum of their counts.
    pub fn new(verification: Verification, gaps: u64, lost_events: u64) -> Self {
        Self { verification, gaps, lost_events }
    }
}
