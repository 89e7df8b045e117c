//! The events of `GET /v1/clusters/{cluster}/events`.
//!
//! An event may be delayed in a buffer. So its `elapsed_ms` says how long after the request's arrival it was produced.
//! To get a deadline, add `elapsed_ms` and `valid_for_ms` to the moment at which you sent the request.

use serde::{Deserialize, Serialize};
use tagward_core::{Digest, Reason};

use crate::SessionInfo;

/// One server-sent event. The variant's name is its `event`, and the content its `data`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(untagged)]
#[non_exhaustive]
pub enum Event {
    /// `generation`: the first event, and then each new generation, and a policy that went stale or recovered.
    Generation(PolicyState),
    /// `session`: each of the gateway's open sessions, and then each that opens, changes or closes.
    Session(SessionEvent),
    /// `heartbeat`: every change up to this moment has been sent.
    Heartbeat(Heartbeat),
}

impl Event {
    /// Its `event` field.
    ///
    /// ```
    /// # use tagward_api::*;
    /// let state: PolicyState = serde_json::from_str(r#"{"refusal": "no_policy", "valid_for_ms": 0, "elapsed_ms": 2}"#)?;
    /// assert_eq!(Event::Generation(state).name(), "generation");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub const fn name(&self) -> &'static str {
        match self {
            Self::Generation(_) => "generation",
            Self::Session(_) => "session",
            Self::Heartbeat(_) => "heartbeat",
        }
    }
}

/// The state of a cluster's policy on one replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PolicyState {
    /// The generation enforced, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u64>,
    /// The hash of its content.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<Digest>,
    /// `no_policy` or `policy_stale`, while every question gets that answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Reason>,
    /// The time left until it is stale.
    pub valid_for_ms: u64,
    /// How long ago the database confirmed that this is its latest generation, or that it has none. A lower generation
    /// confirmed after you saw a higher one means a restored database; otherwise it comes from a lagging replica.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confirmed_ms_ago: Option<u64>,
    /// The time from the request's arrival at the service until this was produced.
    pub elapsed_ms: u64,
}

/// The state of a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum SessionState {
    /// Its questions are answered by the policy.
    Open,
    /// Its groups are too old. It is refused until a refresh succeeds.
    Stale,
    /// Its account is deleted, disabled, expired or locked by an administrator.
    Disabled,
    /// It has ended permanently.
    Closed,
}

/// The current state of a session.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SessionEvent {
    /// Its id.
    pub id: String,
    /// Distinguishes it from earlier and later sessions with the same id.
    pub opening: String,
    /// Its state.
    pub state: SessionState,
    /// Its groups, stamp and time left, unless it is closed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<Box<SessionInfo>>,
    /// The time from the request's arrival at the service until this was produced.
    pub elapsed_ms: u64,
}

/// A regular event that shows that the stream is alive, with the policy's state.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Heartbeat {
    /// The policy.
    #[serde(flatten)]
    pub policy: PolicyState,
    /// The time between heartbeats.
    pub interval_ms: u64,
    /// Every session that was open this long ago has been sent on this stream, so any other session that old is closed.
    /// It is left out while the replica does not know.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sessions_confirmed_ms_ago: Option<u64>,
}
