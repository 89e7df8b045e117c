//! The columns that a table of grants or a table of tags can have.

use std::borrow::Cow;

use tagward_core::{ParseError, Permissions};

use crate::import::table::{Table, TableKind, Use, enabled, is_remark, items, plain};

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
    Allow,
    Deny,
    /// Says whether `Allow` allows or denies.
    Effect,
    Enabled,
    Cluster,
    Namespace,
    Path,
    SecurityGroup,
    Classification,
    Id,
    Area,
    Line,
    Equipment,
    Folder(u8),
    Tag,
}

pub(super) const GRANTS: TableKind<Column> = TableKind {
    meanings: &[
        "who",
        "kind",
        "group",
        "user",
        "role",
        "path",
        "area",
        "line",
        "equipment",
        "tag",
        "level1",
        "level2",
        "security-group",
        "cluster",
        "namespace",
        "allow",
        "deny",
        "permissions",
        "effect",
        "preset",
        "enabled",
    ],
    named: |heading| of_grants(heading).or_else(|| of_place(heading)).or_else(|| first_guess(heading)),
    enough: |columns| {
        let any = |wanted: &[Column]| wanted.iter().any(|column| columns.contains(column));
        any(&Column::SUBJECTS.map(|(column, _)| column))
            && (any(&[Column::SecurityGroup, Column::Namespace]) || has_path(columns))
            && any(&[Column::Allow, Column::Deny])
    },
};

/// It knows the columns of grants too, so that a table of grants with one wrong heading is not taken for tags.
pub(super) const TAGS: TableKind<Column> = TableKind {
    meanings: &[
        "path",
        "area",
        "line",
        "equipment",
        "tag",
        "level1",
        "level2",
        "cluster",
        "namespace",
        "classification",
        "security-group",
        "id",
    ],
    named: |heading| match heading {
        "classification" | "securityclassification" => Some(Column::Classification),
        "id" | "nodeid" => Some(Column::Id),
        _ => of_place(heading).or_else(|| of_grants(heading).filter(|column| *column <= Column::Deny)),
    },
    enough: |columns| has_path(columns) && columns.iter().all(|column| *column > Column::Deny),
};

fn has_path(columns: &[Column]) -> bool {
    columns.iter().any(|column| *column == Column::Path || column.is_level())
}

fn of_grants(heading: &str) -> Option<Column> {
    Some(match heading {
        "who" | "to" | "subject" | "principal" | "trustee" | "identity" | "userorgroup" => Column::Who,
        "subjecttype" | "principaltype" | "whotype" => Column::Kind,
        "group" | "groups" | "groupname" | "ldapgroup" | "adgroup" => Column::Group,
        "user" | "username" => Column::User,
        "role" | "rolename" => Column::Role,
        "preset" => Column::Preset,
        "allow" | "allowed" | "permissions" | "permission" | "rights" => Column::Allow,
        "deny" | "denied" => Column::Deny,
        "effect" | "allowdeny" | "allowordeny" | "denyallow" | "grantdeny" | "grantordeny" | "permitdeny"
        | "acetype" | "accesscontroltype" | "decision" | "verdict" => Column::Effect,
        "enabled" | "active" | "isenabled" | "isactive" => Column::Enabled,
        _ => return None,
    })
}

fn of_place(heading: &str) -> Option<Column> {
    Some(match heading {
        "cluster" => Column::Cluster,
        "namespace" => Column::Namespace,
        "where" | "at" | "path" | "scope" | "tagpath" | "fullpath" | "nodepath" | "node" | "resource" => Column::Path,
        "securitygroup" => Column::SecurityGroup,
        "area" | "plantarea" | "processarea" => Column::Area,
        "line" | "productionline" | "processcell" | "workcenter" | "workcentre" => Column::Line,
        "equipment" | "machine" | "device" | "asset" | "workunit" | "workcell" => Column::Equipment,
        "folder" => Column::Folder(0),
        "tag" | "tagname" | "signal" | "point" | "variable" => Column::Tag,
        _ => Column::Folder(heading.strip_prefix("level").or_else(|| heading.strip_prefix("folder"))?.parse().ok()?),
    })
}

/// For a heading that has several usual meanings. [`tell_grants_by_values`] decides.
fn first_guess(heading: &str) -> Option<Column> {
    match heading {
        "type" | "kind" | "accesstype" | "permissiontype" | "ruletype" | "rule" | "mode" | "policy" => {
            Some(Column::Kind)
        }
        "access" | "accesslevel" | "accessrights" | "level" | "action" | "actions" | "operation" | "operations"
        | "privilege" | "privileges" | "grant" => Some(Column::Allow),
        _ => None,
    }
}

impl Column {
    pub(super) const SUBJECTS: [(Self, &'static str); 4] =
        [(Self::Who, ""), (Self::Group, "group"), (Self::User, "user"), (Self::Role, "role")];

    pub(super) fn is_level(self) -> bool {
        self >= Self::Area
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effect {
    Allow,
    Deny,
}

pub(super) fn effect(cell: &str) -> Option<Effect> {
    const ALLOW: [&str; 6] = ["allow", "allowed", "grant", "granted", "permit", "permitted"];
    const DENY: [&str; 8] = ["deny", "denied", "block", "blocked", "forbid", "forbidden", "disallow", "disallowed"];
    let among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(cell));
    among(&ALLOW).then_some(Effect::Allow).or_else(|| among(&DENY).then_some(Effect::Deny))
}

/// `group`, `user` or `role`, for a word that means one of them.
pub(super) fn subject_kind(word: &str) -> Option<&'static str> {
    match &*plain(word) {
        "group" | "adgroup" | "ldapgroup" => Some("group"),
        "user" => Some("user"),
        "role" => Some("role"),
        _ => None,
    }
}

/// `Read History` is one permission and `Read Write` two, but `2 209` is not two masks.
pub(super) fn permission(item: &str) -> Result<Permissions, ParseError> {
    if item.contains(|c: char| c.is_ascii_digit()) {
        return item.parse();
    }
    let words = || item.split(['/', ' ']).filter(|word| !word.is_empty()).map(str::parse::<Permissions>);
    item.replace(' ', "").parse().or_else(|error| if words().next().is_some() { words().collect() } else { Err(error) })
}

/// The first of the `candidates` that every cell fits. A column that fits none, or is empty, is unknown.
fn fitting(cells: &mut dyn Iterator<Item = Cow<'_, str>>, candidates: &[Column]) -> Use<Column> {
    let fits = |column: &Column, cell: &str| match column {
        Column::Effect => effect(cell).is_some(),
        Column::Kind => subject_kind(cell).is_some(),
        Column::Enabled => enabled(cell).is_ok(),
        // A bare number may be anything, so it is a mask only under a heading that says so.
        _ => items(cell).all(|item| !item.contains(|c: char| c.is_ascii_digit()) && permission(item).is_ok()),
    };
    let mut left: Option<Vec<Column>> = None;
    for cell in cells {
        let left = left.get_or_insert_with(|| candidates.to_vec());
        left.retain(|column| fits(column, &cell));
        if left.is_empty() {
            break;
        }
    }
    left.iter().flatten().next().map_or(Use::Unknown, |column| Use::Read(*column))
}

/// ISA-88 calls the level below a line a unit, but in a list of tags a unit is more often `°C`.
fn unit_or_cell(table: &Table<'_, Column>) -> Option<Use<Column>> {
    (table.has(Column::Line) && !table.has(Column::Equipment)).then_some(Use::Read(Column::Equipment))
}

/// A column of remarks that says only "allow" and "deny" may be the effect.
fn remark_or_effect(cells: &mut dyn Iterator<Item = Cow<'_, str>>) -> Option<Use<Column>> {
    let denies = cells.map(|cell| effect(&cell)).try_fold(false, |denies, it| Some(denies || it? == Effect::Deny));
    denies?.then_some(Use::Unknown)
}

pub(super) fn tell_grants_by_values(table: &mut Table<'_, Column>) {
    let can_deny = table.has(Column::Deny) || table.has(Column::Effect);
    let below_line = unit_or_cell(table);
    table.tell_by_values(|heading, cells| match heading {
        "permission" | "permissions" | "rights" => {
            Some(fitting(cells, &[Column::Effect])).filter(|it| *it != Use::Unknown)
        }
        "status" | "state" => Some(fitting(cells, &[Column::Effect, Column::Enabled])),
        "unit" | "cell" => below_line,
        _ if is_remark(heading) && !can_deny => remark_or_effect(cells),
        _ => first_guess(heading).map(|_| fitting(cells, &[Column::Effect, Column::Kind, Column::Allow])),
    });
}

pub(super) fn tell_tags_by_values(table: &mut Table<'_, Column>) {
    const DATA_TYPES: &str = "bool boolean bit byte sbyte int uint dint udint sint lint integer short long word dword \
        float double real lreal string text datetime analog digital discrete";
    let below_line = unit_or_cell(table);
    let is_data_type = |cell: &str| {
        let word = plain(cell);
        DATA_TYPES.split(' ').any(|known| known == word.trim_end_matches(|c: char| c.is_ascii_digit()))
    };
    table.tell_by_values(|heading, mut cells| match heading {
        "datatype" | "units" | "engunit" | "engunits" | "engineeringunit" | "engineeringunits" | "uom" | "address"
        | "plcaddress" | "min" | "max" | "range" | "scanrate" => Some(Use::Remark),
        "type" => Iterator::all(&mut cells, |cell| is_data_type(&cell)).then_some(Use::Remark),
        "unit" | "cell" => below_line,
        _ => None,
    });
}
