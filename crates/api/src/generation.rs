//! Installing generations, and their history.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tagward_core::{Digest, Name, present};

use crate::ProblemFault;

/// The query of `POST /v1/clusters/{cluster}/generations`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct InstallQuery {
    /// Why the change is made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

/// The body of `POST /v1/clusters/{cluster}/rollback`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Rollback {
    /// The generation whose content is published again, under a new number.
    pub to: u64,
    /// The reason for the change.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

impl Rollback {
    /// A rollback without a message.
    ///
    /// ```
    /// # use {serde_json::json, tagward_api::*};
    /// assert_eq!(json!(Rollback::to(3)), json!({"to": 3}));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn to(generation: u64) -> Self {
        Self { to: generation, message: None }
    }
}

/// The generation that holds the document, and that this replica now enforces.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Installed {
    /// Its number.
    pub generation: u64,
    /// The hash of its content.
    pub digest: Digest,
    /// False if the current generation already had this content.
    pub changed: bool,
    /// What could not be checked, or may be a mistake.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<ProblemFault>,
}

/// A cluster's generations.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct History {
    /// The latest first.
    pub generations: Vec<GenerationInfo>,
}

/// One published generation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct GenerationInfo {
    /// Its number.
    pub generation: u64,
    /// When it was published.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub published_at: Timestamp,
    /// The name of the key or program that published it.
    pub author: String,
    /// The reason for the change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// Its number of rows.
    pub rows: u64,
    /// The rows that the generation before did not have, where that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows_added: Option<u64>,
    /// The rows of the generation before that it does not have, where that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows_removed: Option<u64>,
    /// The hash of its content, unless it was published with plain SQL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<Digest>,
}

/// The clusters that a key sees.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Clusters {
    /// In the order of their names.
    pub clusters: Vec<ClusterInfo>,
}

/// What this replica enforces for one cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ClusterInfo {
    /// Its name.
    pub name: Name,
    /// The generation enforced, unless none could be loaded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u64>,
    /// The hash of its content.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<Digest>,
    /// The time left until it is stale, unless the database confirms it again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_for_ms: Option<u64>,
    /// Why the latest generation in the database is not the one enforced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejected: Option<String>,
}
