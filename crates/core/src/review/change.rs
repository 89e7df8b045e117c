//! The result of comparing two policies, and its text form.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    Ability, Area, Condition, Who,
    ability::words,
    condition::only,
    listed,
    who::{as_roles, write_reasons},
};
use crate::{Evidence, Name, NamespaceKind, Path, Quoted, text::keywords};

/// The text of a plan shows this many lines of each kind. The data holds them all.
const SHOWN: usize = 200;

keywords! {
    /// Whether access is lost or gained.
    pub enum Direction as "direction" {
        Loses = "loses",
        Gains = "gains",
    }
}

/// What replacing one policy by another does. Losses come first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Plan {
    /// Changes for a user who has the named group or user name, and no other that the policy mentions.
    pub changes: Vec<Change>,
    /// Changes that affect only people who are in several groups at once.
    pub combinations: Vec<Combination>,
    /// Changes for requests that name a scope by id, by object form or with a cluster.
    pub addresses: Vec<AddressChange>,
    /// Whether there were too many zones to try every combination of them.
    pub incomplete: bool,
}

/// Abilities that someone gains or loses.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Change {
    /// Who is affected.
    pub who: Who,
    /// The roles whose grants decide it, in the first areas.
    pub roles: Vec<Name>,
    /// Gained or lost.
    pub direction: Direction,
    /// The abilities.
    pub abilities: Vec<Ability>,
    /// The areas. It is empty inside an [`AddressChange::Id`].
    pub areas: Vec<Area>,
    /// The kinds of channel on which it applies. Empty means all.
    pub when: Vec<Condition>,
    /// What decides it under the new policy, at the top of the first area.
    pub because: Vec<Evidence>,
}

/// A change for people in several groups, shown by one example that the evaluator confirmed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Combination {
    /// The group or user whose grants or roles changed, if the change can be traced to one.
    pub who: Option<Who>,
    /// Gained or lost.
    pub direction: Direction,
    /// The abilities.
    pub abilities: Vec<Ability>,
    /// The subtree in which it happens.
    pub within: Path,
    /// The groups, and perhaps the user name, of the person in the example.
    pub example: Vec<Who>,
    /// Where the example applies: at this node, or at the undeclared paths below it.
    pub example_at: Path,
    /// The kinds of channel on which the example applies. Empty means all.
    pub when: Vec<Condition>,
}

/// A change in which node a scope refers to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum AddressChange {
    /// An id is added, removed or moved, and a request by that id gets another answer.
    Id {
        /// The id.
        id: String,
        /// The node that it named.
        from: Option<Path>,
        /// The node that it will name.
        to: Option<Path>,
        /// For an id that moves to another node: who gains and who loses access as a result.
        changes: Vec<Change>,
    },
    /// A namespace changes its kind, and so its depth and the object form of its scopes.
    Namespace {
        /// The namespace.
        name: Name,
        /// The kind that it had.
        from: NamespaceKind,
        /// The kind that it will have.
        to: NamespaceKind,
    },
    /// The two policies are for different clusters.
    Cluster {
        /// The old policy's cluster.
        from: Name,
        /// The new policy's cluster.
        to: Name,
    },
}

impl Plan {
    /// The assumption behind each line of a plan, as a text for the reader.
    pub const ASSUMES: &'static str = "Each line assumes a user who is in that group and no other. Another group \
        may already give what is gained, still give what is lost, or deny either. What changes only for people in \
        several groups is shown by example.";

    /// False only where it is certain that no session gains or loses anything.
    pub fn has_effect(&self) -> bool {
        *self != Self::default()
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.has_effect() {
            return f.write_str("No decision changes.");
        }
        let blocks = [
            listed(&self.changes, "\n", SHOWN),
            listed(&self.combinations, "\n", SHOWN),
            listed(&self.addresses, "\n", SHOWN),
        ];
        blocks.iter().filter(|block| !block.is_empty()).try_for_each(|block| writeln!(f, "{block}"))?;
        if self.incomplete {
            writeln!(
                f,
                "? There are too many zones to try every combination: a channel in several may see more changes."
            )?;
        }
        write!(f, "\n{}", Self::ASSUMES)
    }
}

impl Direction {
    pub(super) fn of(side: usize) -> Self {
        if side == super::OLD { Self::Loses } else { Self::Gains }
    }

    fn sign(self) -> char {
        if self == Self::Loses { '-' } else { '+' }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { who, roles, direction, abilities, areas, when, because } = self;
        write!(f, "{} {who}{} {direction} {}{}", direction.sign(), as_roles(roles), words(abilities), only(when))?;
        if !areas.is_empty() {
            write!(f, "\n    {}", listed(areas, "\n    ", 10))?;
        }
        write_reasons(f, "now", because)
    }
}

impl fmt::Display for Combination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { who, direction, abilities, within, example, example_at, when } = self;
        let who = who
            .as_ref()
            .map_or("someone in several groups".into(), |who| format!("{who}, together with other groups,"));
        write!(f, "{} {who} {direction} {}\n    within {within}", direction.sign(), words(abilities))?;
        write!(f, "\n    for example: {} at {example_at}{}", listed(example, " + ", usize::MAX), only(when))
    }
}

impl fmt::Display for AddressChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id { id, from, to, changes } => {
                let id = Quoted(id);
                match (from, to) {
                    (Some(from), Some(to)) => write!(f, "~ the id {id} moves from {from} to {to}")?,
                    (Some(from), None) => {
                        write!(f, "- the id {id} no longer names {from}: requests by it are refused")?
                    }
                    (None, to) => write!(f, "+ the id {id} now names {}", to.clone().unwrap_or_default())?,
                }
                changes.iter().try_for_each(|change| write!(f, "\n    {}", change.to_string().replace('\n', "\n    ")))
            }
            Self::Namespace { name, from, to } => write!(
                f,
                "~ the namespace {name} changes from {from} to {to}: scopes in the object form of {from} are refused, \
                 and only folders go deeper than a tag"
            ),
            Self::Cluster { from, to } => write!(f, "~ the policy is for the cluster {to}, not {from}"),
        }
    }
}
