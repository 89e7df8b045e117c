//! The settings that a node can declare for itself and its subtree.

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{
    Name, Path, Permissions,
    permission::WordOrNumber,
    text::{ParseError, keywords},
};

keywords! {
    /// Which allows a node inherits from above.
    #[derive(Default)]
    pub enum Inherit as "kind of inheritance" {
        #[default]
        Parent = "parent",
        Namespace = "namespace",
        None = "none",
    }
}

keywords! {
    /// What is needed to write a node's value. Galaxy numbers these from 0.
    pub enum Classification as "classification" {
        FreeAccess = "FreeAccess",
        Operate = "Operate",
        SecuredWrite = "SecuredWrite",
        VerifiedWrite = "VerifiedWrite",
        Tune = "Tune",
        Configure = "Configure",
        ViewOnly = "ViewOnly",
    }
}

impl Classification {
    /// Reads a name or a number; `-1` declares nothing.
    pub fn parse_declared(text: &str) -> Result<Option<Self>, ParseError> {
        match text.parse::<i64>() {
            Err(_) => text.parse().map(Some),
            Ok(-1) => Ok(None),
            Ok(number) => match usize::try_from(number).ok().and_then(|index| Self::ALL.get(index)) {
                Some(classification) => Ok(Some(*classification)),
                None => Err(ParseError::new(format!("unknown classification {number}: the numbers are -1 to 6"))),
            },
        }
    }

    /// Whether a value write needs a signature.
    pub const fn is_signed(self) -> bool {
        matches!(self, Self::SecuredWrite | Self::VerifiedWrite)
    }

    pub(crate) const fn needs(self) -> Permissions {
        match self {
            Self::FreeAccess | Self::ViewOnly => Permissions::empty(),
            Self::Operate | Self::SecuredWrite | Self::VerifiedWrite => Permissions::Write,
            Self::Tune => Permissions::WriteTune,
            Self::Configure => Permissions::WriteConfigure,
        }
    }
}

fn declared_classification<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Classification>, D::Error> {
    Classification::parse_declared(&WordOrNumber::deserialize(deserializer)?.into_text()).map_err(de::Error::custom)
}

#[cfg(feature = "schema")]
fn classification_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
    let by_name = generator.subschema_for::<Classification>();
    schemars::json_schema!({ "anyOf": [by_name, { "type": "integer", "minimum": -1, "maximum": 6 }] })
}

keywords! {
    /// A node's requirement on the security of the channel.
    pub enum Restriction as "restriction" {
        Signing = "signing",
        Encryption = "encryption",
        /// Makes `signing` and `encryption` apply to the Browse operation too.
        Browse = "browse",
    }
}

/// The security levels that a session must hold.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Requirement {
    /// At least one of these.
    AnyOf(#[cfg_attr(feature = "schema", schemars(length(min = 1)))] Vec<Path>),
    /// Every one of these.
    AllOf(#[cfg_attr(feature = "schema", schemars(length(min = 1)))] Vec<Path>),
}

impl Requirement {
    /// The levels that it lists.
    pub fn levels(&self) -> &[Path] {
        let (Self::AnyOf(levels) | Self::AllOf(levels)) = self;
        levels
    }

    /// `any_of` or `all_of`.
    pub const fn word(&self) -> &'static str {
        match self {
            Self::AnyOf(_) => "any_of",
            Self::AllOf(_) => "all_of",
        }
    }
}

impl std::fmt::Display for Requirement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let levels: Vec<String> = self.levels().iter().map(Path::to_string).collect();
        write!(f, "{} {}", self.word().replace('_', " "), levels.join(", "))
    }
}

/// A node's requirements, by class of operation.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Require {
    /// For operations of class read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub read: Option<Requirement>,
    /// For operations of class write.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub write: Option<Requirement>,
}

/// A declared node.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Node {
    /// Its path, which may be a namespace itself.
    pub at: Path,
    /// Lets a request name the node; unique in the cluster, usually `nsu=URI;i=N`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// Which allows it inherits from above. Denies are always inherited.
    #[serde(default, skip_serializing_if = "crate::text::is_default")]
    pub inherit: Inherit,
    /// What a value write needs, here and below.
    #[serde(default, deserialize_with = "declared_classification", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "schema", schemars(schema_with = "classification_schema"))]
    pub classification: Option<Classification>,
    /// The security group whose grants apply here and below.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub security_group: Option<Name>,
    /// The security that the channel must have, here and below. An empty list clears inherited restrictions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restrictions: Option<Vec<Restriction>>,
    /// Security levels needed here and below, in addition to those needed above.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub require: Option<Require>,
}

impl Node {
    /// A node with no settings.
    pub fn new(at: Path) -> Self {
        Self { at, ..Self::default() }
    }
}
