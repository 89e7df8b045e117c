//! The parts of the node tree to which a line of a review applies.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::listed;
use crate::{Path, text::keywords};

keywords! {
    /// How much of a subtree is meant.
    pub enum Reach as "reach" {
        /// The node and all below it.
        Subtree = "subtree",
        /// The node alone.
        Node = "node",
        /// All below the node, but not the node.
        Below = "below",
    }
}

/// A node, all below it, or both.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Extent {
    /// The node.
    pub at: Path,
    /// How much of its subtree.
    pub reach: Reach,
}

/// An extent with some parts excluded. Something inside an excluded part may be listed as another area.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Area {
    /// Where it begins.
    #[serde(flatten)]
    pub extent: Extent,
    /// What is left out further down.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub except: Vec<Extent>,
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.reach {
            Reach::Subtree => write!(f, "at {} and below", self.at),
            Reach::Node => write!(f, "at {} (this node only)", self.at),
            Reach::Below => write!(f, "below {}", self.at),
        }
    }
}

impl fmt::Display for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.extent.fmt(f)?;
        if self.except.is_empty() { Ok(()) } else { write!(f, ", except {}", listed(&self.except, ", ", 5)) }
    }
}

impl Reach {
    pub(super) fn of(node: bool, below: bool) -> Option<Self> {
        match (node, below) {
            (true, true) => Some(Self::Subtree),
            (true, false) => Some(Self::Node),
            (false, true) => Some(Self::Below),
            (false, false) => None,
        }
    }
}
