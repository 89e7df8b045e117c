//! What a dump lacks: the classifications of attributes, and each role's rights in each security group.

use std::collections::BTreeMap;

use foldhash::HashMap;
use tagward_core::{Classification, Name, Permissions, fold};

use crate::import::report::{File, Flaw, Report, Spot, did_you_mean};
use crate::import::table::{Table, items, plain, ticked};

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

/// As a number, as `Operate` or as `MxSecurityOperate`.
pub(super) fn classification(cell: &str) -> Result<Option<Classification>, Flaw> {
    let word = plain(cell);
    match word.strip_prefix("mxsecurity").unwrap_or(&word) {
        "undefined" => Ok(None),
        "readonly" => Ok(Some(Classification::ViewOnly)),
        word if word.starts_with(char::is_alphabetic)
            && let Ok(known) = word.parse() =>
        {
            Ok(Some(known))
        }
        _ => Ok(Classification::parse_declared(cell)?),
    }
}

impl Tables {
    pub(super) fn read(&mut self, file: &File<'_>, report: &mut Report<'_>) {
        let of_attributes = |heading: &str| match heading {
            "tagname" | "object" | "template" => Some(Column::Object),
            "attribute" | "attributename" => Some(Column::Attribute),
            "classification" | "securityclassification" => Some(Column::Classification),
            _ => None,
        };
        let of_rights = |heading: &str| match heading {
            "role" => Some(Column::Role),
            "securitygroup" => Some(Column::Group),
            "rights" | "permissions" => Some(Column::Rights),
            _ => right(heading).map(Column::Right),
        };
        let has = |wanted: &'static [Column]| {
            move |columns: &[Column]| columns.len() >= 3 && wanted.iter().all(|column| columns.contains(column))
        };
        if let Some(table) =
            Table::find(file, of_attributes, has(&[Column::Object, Column::Attribute, Column::Classification]))
        {
            self.read_classifications(&table, report);
        } else if let Some(table) = Table::find(file, of_rights, has(&[Column::Role, Column::Group])) {
            self.read_rights(&table, report);
        } else {
            let message = "this is not an object dump (:TEMPLATE=), a table of classifications (Tagname, Attribute, Classification) \
                or a table of rights (Role, SecurityGroup, Operate, …)";
            report.error(file.spot(0), message);
        }
    }

    fn read_classifications(&mut self, table: &Table<'_, Column>, report: &mut Report<'_>) {
        table.rows(report, |row, _| {
            let [object, attribute, cell] =
                [Column::Object, Column::Attribute, Column::Classification].map(|column| row.get(column));
            if [object, attribute, cell].contains(&"") {
                return Err("a row needs a Tagname, an Attribute and a Classification".into());
            }
            let given = classification(cell)?;
            let attributes = self.classifications.entry(fold(object).into_owned()).or_default();
            if attributes.entry(attribute.parse()?).or_insert((row.spot, given)).1 != given {
                return Err(format!("`{object}.{attribute}` is given twice, with different classifications").into());
            }
            Ok(())
        });
    }

    fn read_rights(&mut self, table: &Table<'_, Column>, report: &mut Report<'_>) {
        table.rows(report, |row, _| {
            let (role, group) = (row.get(Column::Role), row.get(Column::Group));
            if role.is_empty() || group.is_empty() {
                return Err("a row needs a Role and a SecurityGroup".into());
            }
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
