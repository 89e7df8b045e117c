//! OpenID AuthZEN 1.0. Unlike the requests under `/v1`, these ignore keys that they do not know.
//!
//! ```
//! use tagward_api::authzen::{Action, Entity};
//!
//! let resource: Entity = serde_json::from_str(r#"{"type": "uns", "id": "kettle", "colour": "red"}"#)?;
//! assert_eq!(resource, Entity::new("uns", "kettle".into()));
//! assert_eq!(Action::from(tagward_core::Operation::HistoryRead).name, "historyread");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use serde::{Deserialize, Deserializer, Serialize};
use tagward_core::{Channel, Name, Scope, Stamp, present};

use crate::{Object, strict::present_object};

/// Generated clients write `null` for an optional object that they leave out.
fn optional_object<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    Ok(Option::<Object<T>>::deserialize(from)?.map(|Object(value)| value))
}

/// An object whose content is not used.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
struct Properties {}

/// A subject or a resource.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenEntity"))]
pub struct Entity {
    /// A subject's is `session` or `user`. A resource's is its namespace.
    #[serde(default, deserialize_with = "present")]
    pub r#type: Option<String>,
    /// A session's id, a user's name, or the path below the namespace (`/` for the namespace itself).
    #[serde(default, deserialize_with = "present")]
    pub id: Option<String>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing)]
    properties: Option<Properties>,
}

impl Entity {
    /// One that a search has found.
    pub fn new(kind: &str, id: String) -> Self {
        Self { r#type: Some(kind.to_owned()), id: Some(id), properties: None }
    }
}

/// An operation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenAction"))]
pub struct Action {
    /// Its name, in any case.
    pub name: String,
    #[serde(default, deserialize_with = "optional_object", skip_serializing)]
    properties: Option<Properties>,
}

impl From<tagward_core::Operation> for Action {
    fn from(operation: tagward_core::Operation) -> Self {
        Self { name: operation.as_str().to_ascii_lowercase(), properties: None }
    }
}

/// The context of a question.
#[derive(Debug, Clone, Default, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenContext"))]
#[serde(default)]
#[non_exhaustive]
pub struct Context {
    /// The cluster. Without it, that of the session, or the only one that the key sees.
    #[serde(deserialize_with = "present")]
    pub cluster: Option<Name>,
    /// The channel of a `user`. A session has its own.
    #[serde(deserialize_with = "present_object")]
    pub channel: Option<Channel>,
    /// A second scope, which must allow the operation too.
    #[serde(deserialize_with = "present")]
    pub with: Option<Scope>,
}

/// A question, a search, or an item of a batch. Which parts it must have depends on the route.
#[derive(Debug, Clone, Default, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenRequest"))]
#[serde(default)]
#[non_exhaustive]
pub struct Request {
    /// Who.
    #[serde(deserialize_with = "present_object")]
    pub subject: Option<Entity>,
    /// What.
    #[serde(deserialize_with = "present_object")]
    pub action: Option<Action>,
    /// The node.
    #[serde(deserialize_with = "present_object")]
    pub resource: Option<Entity>,
    /// The cluster and the channel.
    #[serde(deserialize_with = "optional_object")]
    pub context: Option<Context>,
}

/// The items and options of a batch. Its other keys are the items' defaults.
#[derive(Debug, Clone, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenItems"))]
#[non_exhaustive]
pub struct Items<I = Request> {
    /// The questions. With none, the defaults are the one question.
    pub evaluations: Option<Vec<I>>,
    /// When to stop.
    #[serde(default, deserialize_with = "optional_object")]
    pub options: Option<Options>,
}

/// How a batch is run.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenOptions"))]
#[serde(default)]
#[non_exhaustive]
pub struct Options {
    /// When to stop.
    pub evaluations_semantic: Semantic,
}

/// When a batch stops.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenSemantic"))]
#[serde(rename_all = "snake_case")]
pub enum Semantic {
    /// After the last item.
    #[default]
    ExecuteAll,
    /// After the first `false`.
    DenyOnFirstDeny,
    /// After the first `true`.
    PermitOnFirstPermit,
}

/// The paging of a search. Its other keys are the question.
#[derive(Debug, Clone, Default, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenPaging"))]
#[serde(default)]
#[non_exhaustive]
pub struct Paging {
    /// Which page. Without it, the first.
    #[serde(deserialize_with = "optional_object")]
    pub page: Option<Page>,
}

/// Which page of a search.
#[derive(Debug, Clone, Default, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenPage"))]
#[serde(default)]
#[non_exhaustive]
pub struct Page {
    /// The `next_token` of the page before.
    pub token: Option<String>,
    /// The most results: 1,000, and at most 10,000.
    pub limit: Option<usize>,
}

/// The answer to one question.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenDecision"))]
pub struct Decision {
    /// Whether it is allowed.
    pub decision: bool,
    /// The reason, and other details.
    pub context: Grounds,
}

/// The reason for a decision, and other details.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenGrounds"))]
pub struct Grounds {
    /// A reason of `/v1/authorize`; `unknown_subject` or `unknown_action`; or the code of the error.
    pub reason: &'static str,
    /// For a session: the versions of the policy and groups that the answer is based on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
    /// The time left until the policy or the user's groups are stale.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_for_ms: Option<u64>,
    /// Why an item of a batch could not be decided.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
}

/// The error that an item would have got as a request of its own.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenFailure"))]
pub struct Failure {
    /// The HTTP status.
    pub status: u16,
    /// What went wrong, and where.
    pub message: String,
}

/// The answer to a batch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenDecisions"))]
#[serde(untagged)]
pub enum Decisions {
    /// The request had no items, so it gets a single answer.
    One(Decision),
    /// The request had items.
    Many {
        /// In order, up to where it stopped.
        evaluations: Vec<Decision>,
    },
}

/// One page of what a search has found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenFound{T}"))]
pub struct Found<T> {
    /// Given if there are more, or a page was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub page: Option<NextPage>,
    /// The results. Each of them would be allowed.
    pub results: Vec<T>,
}

/// How to get the next page of a search.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "AuthzenNextPage"))]
pub struct NextPage {
    /// Empty on the last page. A page before that may be short, or empty.
    pub next_token: String,
    /// The results on this page.
    pub count: usize,
}
