//! Plans, and questions about who can do what.

use serde::{Deserialize, Serialize};
use tagward_core::{
    Channel, Digest, GroupName, Name, Operation, Scope, present,
    review::{Plan, WhatCan, WhoCan},
};

use crate::{
    ProblemFault,
    strict::{present_object, present_user},
};

/// The query of `POST /v1/clusters/{cluster}/plan` and of `GET …/generations/{generation}/plan`.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PlanQuery {
    /// The generation to compare with; 0 for no policy at all. Default: the current one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub against: Option<u64>,
    /// The most open sessions to check. Default: as many as ten seconds allow.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sessions: Option<u64>,
}

/// What installing a document would do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PlanReport {
    /// The document's cluster.
    pub cluster: Name,
    /// The hash of its content.
    pub digest: Digest,
    /// The generation that it is compared with; 0 for none.
    pub base: u64,
    /// The cluster's latest generation, or 0 for none. Send it as `If-Match` to install only while the plan is valid.
    pub current: u64,
    /// Why the current generation cannot be used, so that `base` is the one still enforced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub current_rejected: Option<String>,
    /// Whether its rows differ from the base's, even where no decision does.
    pub differs: bool,
    /// Whether anyone may gain or lose anything.
    pub has_effect: bool,
    /// Who gains and who loses what.
    pub effect: Plan,
    /// What would stop an install, apart from tests: denies to groups that the directory does not know.
    pub faults: Vec<ProblemFault>,
    /// Its tests that fail. They would stop an install.
    pub failed_tests: Vec<ProblemFault>,
    /// What looks like a mistake.
    pub warnings: Vec<PlanWarning>,
    /// How many more warnings there are.
    pub warnings_omitted: usize,
    /// The open sessions that would lose access. Absent unless `base` is the generation that they use.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sessions: Option<SessionLosses>,
}

/// Something valid that is probably not what was meant.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PlanWarning {
    /// Its kind, as a stable word such as `anonymous_write`.
    pub code: String,
    /// Where it is, and what is wrong.
    #[serde(flatten)]
    pub fault: ProblemFault,
}

/// The sessions, on all replicas, that would lose access through a change.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SessionLosses {
    /// How many sessions are open in the cluster.
    pub open: u64,
    /// How many of them were checked.
    pub checked: u64,
    /// Why the others were not checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stopped: Option<String>,
    /// How many of those checked would lose access.
    pub losing: u64,
    /// The first 200 of them.
    pub listed: Vec<SessionLoss>,
}

/// One session that would lose access.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SessionLoss {
    /// The name of the key that opened it.
    pub gateway: Name,
    /// Its id.
    pub id: String,
    /// Its user, or null for an anonymous session.
    pub user: Option<Name>,
    /// The first five things that it loses, in words.
    pub loses: Vec<String>,
    /// How many more there are.
    pub more: usize,
}

/// The body of `POST /v1/clusters/{cluster}/who-can`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AskWhoCan {
    /// The operation.
    pub operation: Operation,
    /// The node.
    pub scope: Scope,
    /// Whether to expand groups to people through the directory.
    #[serde(default)]
    pub people: bool,
    /// The generation to use. Default: the one enforced.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub generation: Option<u64>,
}

impl AskWhoCan {
    /// The question about groups and users, under the generation enforced.
    ///
    /// ```
    /// # use {serde_json::json, tagward_api::*};
    /// let request = AskWhoCan::new(tagward_core::Operation::Write, "uns/kettle".parse()?);
    /// assert_eq!(json!(request), json!({"operation": "Write", "scope": "uns/kettle", "people": false}));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new(operation: Operation, scope: Scope) -> Self {
        Self { operation, scope, people: false, generation: None }
    }
}

/// Who can do one thing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct WhoCanReport {
    /// The generation that the answer is for.
    pub generation: u64,
    /// The groups and users that are allowed, and those that are denied.
    #[serde(flatten)]
    pub answer: WhoCan,
    /// If requested: the members of the groups, each evaluated with all their groups.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub people: Option<People<WhoCan>>,
}

/// The body of `POST /v1/clusters/{cluster}/what-can`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AskWhatCan {
    /// The user. Without one, the answer is for any member of `groups`, or with no groups for an anonymous session.
    #[serde(default, deserialize_with = "present_user", skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// The user's groups. If they are given, even as an empty list, they are not looked up in the directory.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub groups: Option<Vec<GroupName>>,
    /// The channel. Default: every kind, with the conditions stated.
    #[serde(default, deserialize_with = "present_object", skip_serializing_if = "Option::is_none")]
    pub channel: Option<Channel>,
    /// Whether to answer also for each member of `groups`. It cannot be combined with `user`.
    #[serde(default)]
    pub people: bool,
    /// The generation to use. Default: the one enforced.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub generation: Option<u64>,
}

/// All that someone can do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct WhatCanReport {
    /// The generation that the answer is for.
    pub generation: u64,
    /// The user's name as the directory spells it, or null if no user was named.
    pub user: Option<Name>,
    /// The groups, each by the shortest form of its name.
    pub groups: Vec<String>,
    /// Whether the account is disabled, and so can do nothing.
    pub disabled: bool,
    /// What they can do.
    #[serde(flatten)]
    pub answer: WhatCan,
    /// If requested: the members of the groups, each evaluated with all their groups.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub people: Option<People<WhatCan>>,
}

/// An answer for each of some people.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "People{T}"))]
pub struct People<T> {
    /// By name. Disabled accounts are left out.
    pub listed: Vec<Person<T>>,
    /// How many more members the groups have, who were not evaluated.
    pub unchecked: usize,
}

/// The answer for one person.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Person{T}"))]
pub struct Person<T> {
    /// The user's name as the directory spells it.
    pub user: Name,
    /// The answer.
    #[serde(flatten)]
    pub answer: T,
}
