//! What a dump lacks: the classifications of attributes, and each role's rights in each security group.

use std::collections::BTreeMap;

use foldhash::HashMap;
use tagward_core::{Classification, Name, Permissions, fold};

use crate::import::cells::CellReader;
use crate::import::report::{File, Report, Spot, did_you_mean};
use crate::import::table::{ColumnRules, Table, TableKind, classification, enabled, items, plain, ticked};

const RIGHTS: [(&str, Permissions); 6] = [
    ("Operate", Permissions::Write),
    ("Tune", Permissions::WriteTune),
    ("Configure", Permissions::WriteConfigure),
    ("Verify Writes", Permissions::VerifyWrite),
    ("Acknowledge Alarms", Permissions::AlarmAcknowledge),
    ("Shelve Alarms", Permissions::AlarmShelve),
];

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Object,
    Attribute,
    Classification,
    Role,
    Group,
    Rights,
    Right(Permissions),
    Enabled,
}

/// The attributes of one object or template, by name.
pub(super) type Attributes = BTreeMap<Name, (Spot, Option<Classification>)>;

#[derive(Default)]
pub(super) struct Tables {
    /// By the folded name of an object or a template.
    pub(super) classifications: HashMap<String, Attributes>,
    /// By security group, then role.
    pub(super) rights: BTreeMap<(Name, Name), (Spot, Permissions)>,
}

fn right(word: &str) -> Option<Permissions> {
    let word = word.strip_prefix("can").unwrap_or(word);
    let word = word.strip_prefix("modify").map_or(word, |rest| rest.trim_end_matches("attributes"));
    RIGHTS.iter().find(|(name, _)| plain(name).trim_end_matches('s') == word.trim_end_matches('s')).map(|(_, bit)| *bit)
}

const CLASSIFICATIONS: TableKind<Column> = TableKind {
    meanings: &["tagname", "attribute", "classification"],
    named: |heading| match heading {
        "tagname" | "object" | "template" => Some(Column::Object),
        "attribute" | "attributename" => Some(Column::Attribute),
        "classification" | "securityclassification" => Some(Column::Classification),
        _ => None,
    },
    enough: |columns| [Column::Object, Column::Attribute, Column::Classification].iter().all(|it| columns.contains(it)),
};

const ROLE_RIGHTS: TableKind<Column> = TableKind {
    meanings: &[
        "role",
        "security-group",
        "rights",
        "operate",
        "tune",
        "configure",
        "verify-writes",
        "acknowledge-alarms",
        "shelve-alarms",
        "enabled",
    ],
    named: |heading| match heading {
        "role" | "rolename" => Some(Column::Role),
        "securitygroup" => Some(Column::Group),
        "rights" | "permissions" => Some(Column::Rights),
        "enabled" | "active" => Some(Column::Enabled),
        _ => right(heading).map(Column::Right),
    },
    enough: |columns| {
        [Column::Role, Column::Group].iter().all(|it| columns.contains(it))
            && columns.iter().any(|it| matches!(it, Column::Rights | Column::Right(_)))
    },
};

pub(super) fn is_table(file: &File<'_>, rules: &ColumnRules<'_>) -> bool {
    [&CLASSIFICATIONS, &ROLE_RIGHTS].into_iter().any(|kind| Table::find(file, kind, rules).is_some())
}

pub(super) fn check_rules(rules: &ColumnRules<'_>, report: &mut Report<'_>) {
    rules.check(&[&CLASSIFICATIONS, &ROLE_RIGHTS], report);
}

impl Tables {
    pub(super) fn read(&mut self, file: &File<'_>, rules: &ColumnRules<'_>, report: &mut Report<'_>) {
        if let Some(table) = Table::find(file, &CLASSIFICATIONS, rules) {
            self.read_classifications(&table, report);
        } else if let Some(table) = Table::find(file, &ROLE_RIGHTS, rules) {
            self.read_rights(&table, report);
        } else {
            let message = "this is not an object dump (:TEMPLATE=), a table of classifications (Tagname, Attribute, Classification) \
                or a table of rights (Role, SecurityGroup, Operate, …)";
            report.error(file.spot(0), message);
        }
    }

    fn read_classifications(&mut self, table: &Table<'_, Column>, report: &mut Report<'_>) {
        table.rows(report, |row, report| {
            let [object, attribute, cell] =
                [Column::Object, Column::Attribute, Column::Classification].map(|column| row.get(column));
            if [object, attribute, cell].contains(&"") {
                return Err("a row needs a Tagname, an Attribute and a Classification".into());
            }
            let mut cells = CellReader { spot: row.spot, report };
            let (object, attribute, given) = (cells.segment(object)?, cells.segment(attribute)?, classification(cell)?);
            if attribute.split_once('.').is_some_and(|(first, _)| fold(first) == fold(&object)) {
                report.warn(row.spot, format!("`{attribute}` begins with its object's name, and is read as the attribute `{object}.{attribute}`"));
            }
            let attributes = self.classifications.entry(fold(&object).into_owned()).or_default();
            if attributes.entry(attribute.parse()?).or_insert((row.spot, given)).1 != given {
                return Err(format!("`{object}.{attribute}` is given twice, with different classifications").into());
            }
            Ok(())
        });
    }

    fn read_rights(&mut self, table: &Table<'_, Column>, report: &mut Report<'_>) {
        table.rows(report, |row, report| {
            let (role, group) = (row.get(Column::Role), row.get(Column::Group));
            if role.is_empty() || group.is_empty() {
                return Err("a row needs a Role and a SecurityGroup".into());
            }
            if row.has(Column::Enabled) && !enabled(row.get(Column::Enabled))? {
                report.note(row.spot, "this row is left out, as it is not enabled");
                return Ok(());
            }
            let mut cells = CellReader { spot: row.spot, report };
            let (role, group) = (cells.name(role)?, cells.name(group)?);
            let mut allow = Permissions::empty();
            for (_, bit) in RIGHTS {
                allow.set(bit, ticked(row.get(Column::Right(bit)))?);
            }
            for item in items(row.get(Column::Rights)) {
                let unknown = || format!("unknown right `{item}`{}", did_you_mean(item, RIGHTS.map(|(name, _)| name)));
                allow |= right(&plain(item)).ok_or_else(unknown)?;
            }
            self.rights.entry((group.parse()?, role.parse()?)).or_insert((row.spot, allow)).1 |= allow;
            Ok(())
        });
    }
}
