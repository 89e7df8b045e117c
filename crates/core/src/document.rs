//! The policy document: one cluster's whole policy, as plain data.

use serde::{Deserialize, Serialize};

use crate::{
    Channel, GroupName, Member, Name, NamespaceKind, Node, Operation, Path, Permissions, Preset, Reason, Scope,
    Subject, Verdict, text::is_default,
};

/// One cluster's whole policy. Installing it makes a generation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Document {
    /// The cluster that it is for.
    pub cluster: Name,
    /// The first segments of its paths.
    pub namespaces: Vec<Namespace>,
    /// Roles, and who holds them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub roles: Vec<Role>,
    /// Who is allowed or denied what, and where.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub grants: Vec<Grant>,
    /// What nodes declare.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<Node>,
    /// Questions with their expected answers. A document whose tests fail is not installed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tests: Vec<Test>,
}

impl Document {
    /// A policy that holds nothing yet.
    pub fn new(cluster: Name) -> Self {
        Self { cluster, namespaces: vec![], roles: vec![], grants: vec![], nodes: vec![], tests: vec![] }
    }

    /// The number of rows that it is stored as.
    pub fn rows(&self) -> usize {
        self.namespaces.len() + self.roles.len() + self.grants.len() + self.nodes.len() + self.tests.len()
    }
}

/// One tree of nodes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Namespace {
    /// The first segment of its paths.
    pub name: Name,
    /// The shape of its paths.
    pub kind: NamespaceKind,
    /// Whether its path segments are case-sensitive.
    #[serde(default, skip_serializing_if = "is_default")]
    pub case_sensitive: bool,
    /// Whether a session that may browse a node may also browse that node's ancestors.
    #[serde(default = "yes", skip_serializing_if = "Clone::clone")]
    pub browse_ancestors: bool,
    /// Whether only the paths in `nodes`, and those above them, exist.
    #[serde(default, skip_serializing_if = "is_default")]
    pub declared_only: bool,
}

fn yes() -> bool {
    true
}

impl Namespace {
    /// A namespace with the default options.
    pub fn new(name: Name, kind: NamespaceKind) -> Self {
        Self { name, kind, case_sensitive: false, browse_ancestors: true, declared_only: false }
    }
}

/// A role, held when one of its members matches and all its conditions hold.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Role {
    /// Its name. Grants refer to it as `role:NAME`.
    pub name: Name,
    /// Users, groups, implicit roles and applications.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<Member>,
    /// Only for these application URIs, on a signed channel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub applications: Option<Vec<String>>,
    /// Only on a signed channel whose application URI is known and is not one of these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exclude_applications: Option<Vec<String>>,
    /// Only on these endpoint URLs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoints: Option<Vec<String>>,
    /// Only on a channel whose endpoint URL is known and is not one of these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exclude_endpoints: Option<Vec<String>>,
    /// Only in one of these zones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zones: Option<Vec<Name>>,
    /// The security levels that holding it gives.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub levels: Vec<Path>,
}

impl Role {
    /// A role without conditions or levels.
    pub fn new(name: Name, members: Vec<Member>) -> Self {
        Self {
            name,
            members,
            applications: None,
            exclude_applications: None,
            endpoints: None,
            exclude_endpoints: None,
            zones: None,
            levels: vec![],
        }
    }
}

/// One ACL row: `to` with `allow` or `deny`, or else a `preset`; and either `at` or `security_group`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Grant {
    /// The group, user or role that it applies to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Subject>,
    /// Several role grants at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preset: Option<Preset>,
    /// The node that it applies at and below; `/` is the whole cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<Path>,
    /// The security group that it applies in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub security_group: Option<Name>,
    /// The permissions that it allows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow: Option<Permissions>,
    /// The permissions that it denies. A deny overrides every allow.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deny: Option<Permissions>,
}

impl Grant {
    /// Allows something at a node.
    pub fn allow(to: Subject, at: Path, allow: Permissions) -> Self {
        Self { to: Some(to), at: Some(at), allow: Some(allow), ..Self::default() }
    }

    /// Denies something at a node.
    pub fn deny(to: Subject, at: Path, deny: Permissions) -> Self {
        Self { to: Some(to), at: Some(at), deny: Some(deny), ..Self::default() }
    }
}

/// A question with its expected answer. The directory is not asked.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Test {
    /// A name for the test, used in messages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The user. Without one, the session is anonymous.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<Name>,
    /// All the user's groups, nested ones included.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<GroupName>,
    /// The session's channel.
    #[serde(default, skip_serializing_if = "is_default")]
    pub channel: Channel,
    /// The operation.
    pub operation: Operation,
    /// The node.
    pub scope: Scope,
    /// A second scope, which must allow the operation too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub with: Option<Scope>,
    /// The verdict expected.
    pub expect: Verdict,
    /// The reason expected.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
}
