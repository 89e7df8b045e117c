//! The columns that an ACL table can have.

use crate::import::report::{Report, did_you_mean};
use crate::import::table::Table;

/// The levels sort from the top down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Column {
    Who,
    /// Says whether `Who` is a group, a user or a role.
    Kind,
    Group,
    User,
    Role,
    Preset,
    Cluster,
    Namespace,
    Path,
    SecurityGroup,
    Allow,
    Deny,
    /// Says whether `Allow` allows or denies.
    Effect,
    Area,
    Line,
    Equipment,
    Folder(u8),
    Tag,
}

impl Column {
    pub(super) const SUBJECTS: [(Self, &'static str); 4] =
        [(Self::Who, ""), (Self::Group, "group"), (Self::User, "user"), (Self::Role, "role")];

    pub(super) fn named(heading: &str) -> Option<Self> {
        Some(match heading {
            "who" | "to" | "subject" | "principal" => Self::Who,
            "type" | "kind" => Self::Kind,
            "group" | "ldapgroup" | "adgroup" => Self::Group,
            "user" => Self::User,
            "role" => Self::Role,
            "preset" => Self::Preset,
            "cluster" => Self::Cluster,
            "namespace" => Self::Namespace,
            "where" | "at" | "path" | "scope" => Self::Path,
            "securitygroup" => Self::SecurityGroup,
            "allow" | "permissions" | "permission" | "rights" => Self::Allow,
            "deny" => Self::Deny,
            "effect" => Self::Effect,
            "area" => Self::Area,
            "line" => Self::Line,
            "equipment" => Self::Equipment,
            "folder" => Self::Folder(0),
            "tag" => Self::Tag,
            _ => Self::Folder(heading.strip_prefix("level").or_else(|| heading.strip_prefix("folder"))?.parse().ok()?),
        })
    }

    pub(super) fn is_level(self) -> bool {
        self >= Self::Area
    }

    /// Who, where and what.
    pub(super) fn enough(columns: &[Self]) -> bool {
        let any = |wanted: &[Self]| wanted.iter().any(|column| columns.contains(column));
        any(&Self::SUBJECTS.map(|(column, _)| column))
            && (any(&[Self::Path, Self::SecurityGroup, Self::Namespace])
                || columns.iter().any(|column| column.is_level()))
            && any(&[Self::Allow, Self::Deny])
    }
}

/// The columns of the levels, from the top. Without a column, or with a misspelt one, a grant would be wider than meant.
pub(super) fn levels(table: &Table<'_, Column>, report: &mut Report<'_>) -> Vec<Column> {
    for heading in table.unknown() {
        let near = did_you_mean(heading, ["deny", "effect", "path", "namespace", "area", "line", "equipment", "tag"]);
        if !near.is_empty() {
            report.error(table.header(), format!("unknown column `{heading}`{near}"));
        }
    }
    let mut levels: Vec<_> = table.columns().filter(|column| column.is_level()).collect();
    levels.sort();
    let follows = |[above, below]: &[Column; 2]| match (*above, *below) {
        (Column::Folder(above), Column::Folder(below)) => below - above <= 1,
        pair => matches!(
            pair,
            (Column::Area, Column::Line)
                | (Column::Line, Column::Equipment)
                | (Column::Equipment | Column::Folder(_), Column::Tag)
        ),
    };
    let with_path = table.columns().any(|column| column == Column::Path);
    if matches!(levels.first(), Some(Column::Line | Column::Equipment | Column::Folder(2..)))
        || !levels.array_windows().all(follows)
    {
        report.error(
            table.header(),
            "a level has no column: use Area, Line, Equipment, Tag or Level 1, Level 2, …, Tag, from the top down",
        );
    } else if with_path && !levels.is_empty() {
        report
            .error(table.header(), "there is a column for the path and columns for its levels: keep one or the other");
    }
    levels
}
