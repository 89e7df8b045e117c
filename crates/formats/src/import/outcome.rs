//! What an import gives: a policy with its summary, or the reasons why there is none.

use std::fmt;

use tagward_core::{Document, Member, Role};

use super::report::Remark;

/// A finished import.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Import {
    /// The policy, which is valid.
    pub document: Document,
    /// Notes and warnings.
    pub remarks: Vec<Remark>,
    /// What the namespace holds.
    pub summary: Summary,
}

/// What an imported namespace holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Rows in `nodes`.
    pub nodes: usize,
    /// Rows in `grants`.
    pub grants: usize,
    /// The roles that the sources name, as they are declared.
    pub roles: Vec<Role>,
    /// How many tags the sources name.
    pub tags: usize,
    /// How many of them can be written without signing in.
    pub writable_by_anyone: usize,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        for role in &self.roles {
            let members: Vec<_> = role.members.iter().map(Member::to_string).collect();
            write!(
                f,
                "role {}: {}",
                role.name,
                if members.is_empty() { "nobody".to_owned() } else { members.join(", ") }
            )?;
            role.zones.iter().flatten().try_for_each(|zone| write!(f, ", in the zone {zone}"))?;
            writeln!(f)?;
        }
        let (nodes, grants, roles) =
            (count(self.nodes, "node"), count(self.grants, "grant"), count(self.roles.len(), "role"));
        write!(
            f,
            "imported {nodes}, {grants}, {roles}; anyone may write {} of {}",
            self.writable_by_anyone,
            count(self.tags, "tag")
        )
    }
}

/// An import that gave no policy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImportError {
    /// At least one error, and whatever else was said up to then.
    pub remarks: Vec<Remark>,
}

impl fmt::Display for ImportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.remarks.iter().map(Remark::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for ImportError {}
