//! Opening a session, and what is known of an open one.

use serde::{Deserialize, Serialize};
use tagward_core::{Channel, Group, Name, Reason, Stamp, present};

use crate::{
    Password,
    strict::{object, present_user},
};

/// The body of `POST /v1/sessions`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct OpenSession {
    /// The cluster that the session asks about.
    pub cluster: Name,
    /// The gateway's own id for it, of up to 256 bytes. Without one, the service generates an id.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// The user's name as typed. Without one, the session is anonymous.
    #[serde(default, deserialize_with = "present_user", skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// The user's password. Without one, the gateway asserts the user's identity, which its key must permit.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub password: Option<Password>,
    /// The connection that the client came in on.
    #[serde(default, deserialize_with = "object")]
    pub channel: Channel,
}

impl OpenSession {
    /// An anonymous session on an unprotected channel.
    ///
    /// ```
    /// # use {serde_json::json, tagward_api::*};
    /// assert_eq!(json!(OpenSession::anonymous("brewery".parse()?)), json!({"cluster": "brewery", "channel": {}}));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn anonymous(cluster: Name) -> Self {
        Self { cluster, id: None, user: None, password: None, channel: Channel::default() }
    }

    /// A session for a user who gave this password.
    ///
    /// ```
    /// # use {serde_json::json, tagward_api::*};
    /// let mut request = OpenSession::with_password("brewery".parse()?, "op1", "hunter2");
    /// request.channel.security_mode = tagward_core::SecurityMode::Sign;
    /// assert_eq!(json!(request)["channel"], json!({"security_mode": "Sign"}));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_password(cluster: Name, user: &str, password: &str) -> Self {
        Self { user: Some(user.to_owned()), password: Some(password.into()), ..Self::anonymous(cluster) }
    }
}

/// An open session.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SessionInfo {
    /// The session's id, as used in requests.
    pub id: String,
    /// Distinguishes it from earlier and later sessions with the same id.
    pub opening: String,
    /// Its cluster.
    pub cluster: Name,
    /// The user's name as the directory spells it, or null for an anonymous session.
    pub user: Option<Name>,
    /// The user's groups, nested ones included, each by the shortest form of its name.
    pub groups: Vec<String>,
    /// The same groups, each with every form of its name.
    pub group_names: Vec<Group>,
    /// The roles that it holds under the current generation.
    pub roles: Vec<Name>,
    /// Its channel.
    pub channel: Channel,
    /// True while only the replica that opened it knows it, because the database was unavailable.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
    /// The state of its account and groups.
    pub membership: MembershipInfo,
    /// The versions of the policy and groups that its answers are based on, once its cluster has a generation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
    /// The time left until the policy or the user's groups are stale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_for_ms: Option<u64>,
}

/// The state of a session's account and groups.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct MembershipInfo {
    /// The `membership` of its stamps.
    pub version: u64,
    /// `account_disabled` or `session_stale`, while every question gets that answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Reason>,
    /// The time left until its groups are stale. An anonymous session has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_for_ms: Option<u64>,
}

/// The query of `GET /v1/sessions`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SessionQuery {
    /// Only those in this cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<Name>,
    /// The size of a page: 1,000, and at most 10,000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<usize>,
    /// The `next` value of the previous page.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<String>,
}

/// Some of a gateway's open sessions, in the order of their ids.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SessionPage {
    /// The sessions.
    pub sessions: Vec<ListedSession>,
    /// The value to send as `after` for the next page, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// One entry of a list of sessions.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ListedSession {
    /// The session's id, as used in requests.
    pub id: String,
    /// Its cluster.
    pub cluster: Name,
    /// The user's name as the directory spells it, or null for an anonymous session.
    pub user: Option<Name>,
    /// When it was opened.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub opened_at: jiff::Timestamp,
}
