//! A cluster's open sessions, as an administrator sees them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tagward_core::{Channel, Name};

/// The query of `GET /v1/clusters/{cluster}/sessions`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RosterQuery {
    /// Only those of this user.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<Name>,
    /// Only those that the key of this name opened.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gateway: Option<Name>,
    /// The size of a page, from 1 to 1,000. Default: 100.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<usize>,
    /// The `next` value of the previous page.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after: Option<String>,
}

/// One page of the sessions that are open on any replica.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Roster {
    /// By gateway and id.
    pub sessions: Vec<RosterEntry>,
    /// How many fit the filters, on all pages.
    pub total: u64,
    /// Where the next page begins, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// One open session.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct RosterEntry {
    /// The name of the key that opened it.
    pub gateway: Name,
    /// Its id among that gateway's sessions.
    pub id: String,
    /// Its user, or null for an anonymous session.
    pub user: Option<Name>,
    /// The user's groups as last looked up, each by the shortest form of its name.
    pub groups: Vec<String>,
    /// The roles that it holds under the generation enforced.
    pub roles: Vec<Name>,
    /// Whether its account has been disabled, so that it is refused everything.
    pub disabled: bool,
    /// Its channel.
    pub channel: Channel,
    /// When it was opened.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub opened_at: Timestamp,
    /// When a replica last reported it in use.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub seen_at: Timestamp,
}
