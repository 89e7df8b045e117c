//! The events of `GET /v1/clusters/{cluster}/events`.
//!
//! An event may wait in a buffer for any time. So each says in `elapsed_ms` how long after the request's arrival it
//! was made: a listener adds that, and the time left, to the moment at which it sent the request.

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
    /// `heartbeat`: all that came before it has been told.
    Heartbeat(Heartbeat),
}

impl Event {
    /// Its `event` field.
    pub const fn name(&self) -> &'static str {
        match self {
            Self::Generation(_) => "generation",
            Self::Session(_) => "session",
            Self::Heartbeat(_) => "heartbeat",
        }
    }
}

/// How a cluster's policy stands on one replica.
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
    /// How long ago the database last held this as its latest, or held none. A lower generation that was confirmed
    /// after you heard of a higher one means that the database was restored; any other comes from a lagging replica.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confirmed_ms_ago: Option<u64>,
    /// The time from the request's arrival until this was so.
    pub elapsed_ms: u64,
}

/// How a session stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum SessionState {
    /// Its questions are answered by the policy.
    Open,
    /// Its groups are too old, until a refresh succeeds.
    Stale,
    /// Its account is not in good standing.
    Disabled,
    /// It has ended, for good.
    Closed,
}

/// A session as it stands now.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SessionEvent {
    /// Its id.
    pub id: String,
    /// Tells it from earlier and later sessions with that id.
    pub opening: String,
    /// How it stands.
    pub state: SessionState,
    /// Its groups, stamp and time left, unless it is closed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<Box<SessionInfo>>,
    /// The time from the request's arrival until this was so.
    pub elapsed_ms: u64,
}

/// A sign of life, with the time that the policy has left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Heartbeat {
    /// The policy.
    #[serde(flatten)]
    pub policy: PolicyState,
    /// The time between heartbeats.
    pub interval_ms: u64,
    /// Every session that was open this long ago has been told on this stream: any other from before then is closed.
    /// It is left out while the replica cannot say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sessions_confirmed_ms_ago: Option<u64>,
}
