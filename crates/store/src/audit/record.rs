//! What the audit trail says about one event.

use std::{borrow::Cow, fmt, str::FromStr, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize, de::IntoDeserializer as _};
use tagward_core::{Digest, Name, Reason, Verdict};

/// What kind of event a record is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AuditKind {
    /// A session was opened.
    SignIn,
    /// A session was refused.
    SignInFailed,
    /// An operation was allowed or refused.
    Decision,
    /// An administrator changed something.
    Admin,
    /// Records were lost; `count` says how many.
    Gap,
    /// The start of this chain was pruned.
    Checkpoint,
}

impl AuditKind {
    /// The word for it.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::SignIn => "sign_in",
            Self::SignInFailed => "sign_in_failed",
            Self::Decision => "decision",
            Self::Admin => "admin",
            Self::Gap => "gap",
            Self::Checkpoint => "checkpoint",
        }
    }
}

impl fmt::Display for AuditKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for AuditKind {
    type Err = serde::de::value::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::deserialize(text.into_deserializer())
    }
}

/// The policy and the groups that a decision was made from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AuditStamp {
    /// The generation's number.
    pub generation: u64,
    /// The generation's digest.
    pub digest: Digest,
    /// The version of the user's groups.
    pub membership: u64,
}

impl From<tagward_core::Stamp> for AuditStamp {
    fn from(tagward_core::Stamp { generation, digest, membership }: tagward_core::Stamp) -> Self {
        Self { generation, digest, membership }
    }
}

/// The signer or the verifier of a write.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signatory {
    /// Who.
    pub user: String,
    /// What they wrote.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

/// A stored record, and its place.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditEntry {
    /// Its chain.
    pub chain: String,
    /// Its number in that chain, from 1.
    pub seq: u64,
    /// The record.
    #[serde(flatten)]
    pub record: AuditRecord,
}

/// One event. Any text is accepted: in the database a NUL becomes U+FFFD, and a very long text is cut.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditRecord {
    /// When; it is stored to the millisecond.
    pub time: Timestamp,
    /// What kind of event.
    pub kind: AuditKind,
    /// In which cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<Name>,
    /// The name of the gateway's or the administrator's key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_name: Option<Arc<str>>,
    /// The session's id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<Arc<str>>,
    /// The session's user, or the name that was typed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<Arc<str>>,
    /// The operation that was asked for, or what the administrator did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operation: Option<Cow<'static, str>>,
    /// Where.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    /// The second scope.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub with: Option<String>,
    /// The verdict.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// The reason for the verdict, or the code of the failure.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Cow<'static, str>>,
    /// What it was decided from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<AuditStamp>,
    /// Who signed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signer: Option<Box<Signatory>>,
    /// Who verified.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verifier: Option<Box<Signatory>>,
    /// How many events it stands for.
    pub count: u64,
    /// The first few scopes, where it stands for several events.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
    /// Anything else, in words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

impl AuditRecord {
    /// One event, now, with nothing else filled in.
    pub fn new(kind: AuditKind) -> Self {
        Self {
            time: Timestamp::now(),
            kind,
            cluster: None,
            key_name: None,
            session: None,
            user: None,
            operation: None,
            scope: None,
            with: None,
            verdict: None,
            reason: None,
            stamp: None,
            signer: None,
            verifier: None,
            count: 1,
            scopes: Vec::new(),
            detail: None,
        }
    }

    /// A decision, now.
    pub fn decision(operation: tagward_core::Operation, reason: Reason) -> Self {
        let (operation, verdict) = (Some(operation.as_str().into()), Some(reason.verdict()));
        Self { operation, verdict, reason: Some(reason.as_str().into()), ..Self::new(AuditKind::Decision) }
    }

    /// An administrative change, now: who did what, to what.
    pub fn admin(key_name: &str, operation: &'static str, detail: impl Into<String>) -> Self {
        let (key_name, operation) = (Some(key_name.into()), Some(operation.into()));
        Self { key_name, operation, detail: Some(detail.into()), ..Self::new(AuditKind::Admin) }
    }
}
