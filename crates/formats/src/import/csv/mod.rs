//! An ACL table as an administrator keeps it: who, where, and what is allowed or denied.

mod column;
mod count;

use std::collections::BTreeSet;

use column::Column;
use foldhash::HashMap;
use tagward_core::{Document, Grant, ImplicitRole, Name, NamespaceKind, ParseError, Path, Permissions, Subject, fold};

use super::draft::{Draft, below};
use super::report::{File, Flaw, Report};
use super::table::{Row, Table, items};
use crate::export::unguarded;

type Cells<'r, 'a> = Row<'r, 'a, Column>;

pub(super) fn import(files: &[File<'_>], existing: Option<&Document>, draft: &mut Draft<'_>, report: &mut Report<'_>) {
    let known = existing.into_iter().flat_map(|document| &document.roles).map(|role| role.name.clone()).collect();
    let mut importer = Importer {
        draft,
        known,
        subjects: HashMap::default(),
        bits: HashMap::default(),
        key: String::new(),
        levels: Vec::new(),
        layout: None,
    };
    let mut equipment = true;
    for file in files {
        let Some(table) = Table::find(file, Column::named, Column::enough) else {
            let message = "no header was found: it needs a column for who (Who, Group, User or Role), \
                one for where (Path, or Area, Line, Equipment, Tag) and one for what (Permissions, Allow or Deny)";
            report.error(file.spot(0), message);
            continue;
        };
        importer.levels = column::levels(&table, report);
        equipment &= importer.levels.first() == Some(&Column::Area);
        // Beside a column for the namespace, a path is below it.
        importer.layout = table.columns().any(|column| column == Column::Namespace).then_some(Layout::Beside);
        if !report.stopped() {
            table.rows(report, |row, report| importer.row(row, report));
        }
    }
    draft.namespace.kind = if equipment { NamespaceKind::Equipment } else { NamespaceKind::Folders };
    count::count_places(draft);
    if existing.is_none() && draft.grants.iter().any(|grant| grant.security_group.is_some()) {
        report.warn(None, "a table cannot say which nodes are in a security group, so its rows for them have no effect: import it --into the policy");
    }
}

/// `Read History` is one permission and `Read Write` two, but `2 209` is not two masks.
fn permission(item: &str) -> Result<Permissions, ParseError> {
    if item.contains(|c: char| c.is_ascii_digit()) {
        return item.parse();
    }
    item.replace(' ', "").parse().or_else(|_| item.split_whitespace().map(str::parse::<Permissions>).collect())
}

/// How a table writes its paths.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Beside,
    WithNamespace,
    WithoutNamespace,
}

struct Importer<'i, 'o> {
    draft: &'i mut Draft<'o>,
    /// The roles of the policy that is imported into.
    known: BTreeSet<Name>,
    /// The same few subjects and lists fill most of a table, so each is parsed once.
    subjects: HashMap<String, Subject>,
    bits: HashMap<String, Permissions>,
    key: String,
    levels: Vec<Column>,
    layout: Option<Layout>,
}

impl Importer<'_, '_> {
    fn row(&mut self, row: &Cells<'_, '_>, report: &mut Report<'_>) -> Result<(), Flaw> {
        let options = self.draft.options;
        for (column, kind, ours) in
            [(Column::Cluster, "cluster", &options.cluster), (Column::Namespace, "namespace", &options.namespace)]
        {
            match &*unguarded(row.get(column)) {
                "/" => {
                    report.warn(row.spot, "this row is for the whole cluster, and is imported for this namespace alone")
                }
                name if name.is_empty() || name == ours.as_str() || fold(name) == ours.key() => {}
                name => {
                    report.warn(row.spot, format!("this row is left out, as it is for the {kind} `{name}`"));
                    return Ok(());
                }
            }
        }
        let mut grant = Grant {
            to: self.subject(row, report)?,
            allow: self.bits(row.get(Column::Allow))?,
            deny: self.bits(row.get(Column::Deny))?,
            ..Grant::default()
        };
        match &*row.get(Column::Effect).to_ascii_lowercase() {
            "" if !row.has(Column::Effect) => {}
            "allow" | "grant" if grant.deny.is_none() => {}
            "deny" => grant.deny = grant.allow.take().into_iter().chain(grant.deny).reduce(Permissions::union),
            other => {
                return Err(format!(
                    "the effect is `{other}`: write allow or deny, with the permissions in one column"
                )
                .into());
            }
        }
        grant.preset = Some(row.get(Column::Preset)).filter(|preset| !preset.is_empty()).map(str::parse).transpose()?;
        match (grant.preset.is_some(), grant.to.is_some(), grant.allow.or(grant.deny).is_some()) {
            (true, false, false) | (false, true, true) => {}
            (true, ..) => return Err("a row with a preset names nobody and no permissions".into()),
            (false, false, _) => {
                return Err("this row names nobody: fill in every row, as merged cells are saved empty".into());
            }
            (false, true, false) => return Err("this row has no permissions: write None if that is meant".into()),
        }
        match (&*unguarded(row.get(Column::SecurityGroup)), self.path(row)?) {
            ("", Some(at)) => grant.at = Some(at),
            ("", None) if !row.get(Column::Namespace).is_empty() => grant.at = Some(self.draft.root.clone()),
            ("", None) => return Err("this row names no place: write / for the whole namespace".into()),
            (group, None) => grant.security_group = Some(self.draft.security_group(group)?),
            (_, Some(_)) => return Err("this row has both a path and a security group".into()),
        }
        self.draft.grant(grant)
    }

    fn subject(&mut self, row: &Cells<'_, '_>, report: &mut Report<'_>) -> Result<Option<Subject>, Flaw> {
        let mut given = Column::SUBJECTS
            .iter()
            .map(|(column, kind)| (*kind, unguarded(row.get(*column))))
            .filter(|(_, name)| !name.is_empty());
        let Some((kind, name)) = given.next() else { return Ok(None) };
        if given.next().is_some() {
            return Err("this row names more than one of who, group, user and role: give each a row".into());
        }
        let kind = if kind.is_empty() { row.get(Column::Kind) } else { kind };
        self.key.clear();
        self.key.extend([kind, "\0", &name]);
        if let Some(subject) = self.subjects.get(&self.key) {
            return Ok(Some(subject.clone()));
        }
        let subject = match name.split_once(':').map(|(written, name)| (written.trim(), name.trim())) {
            Some((written, name)) if kind.is_empty() || kind.eq_ignore_ascii_case(written) => {
                format!("{written}:{name}")
            }
            Some((written, _)) if Column::named(&written.to_ascii_lowercase()).is_some() => {
                return Err(format!("`{name}` is not a {kind}").into());
            }
            None if kind.is_empty() => {
                report.note(row.spot, format!("`{name}` is taken to be a group; a user is written `user:{name}`"));
                format!("group:{name}")
            }
            _ => format!("{kind}:{name}"),
        };
        let subject = match subject.parse()? {
            Subject::Role(role)
                if role.key().parse::<ImplicitRole>().is_err()
                    && (!self.known.contains(&role) || self.renames(&role)) =>
            {
                report.note(row.spot, format!("a table cannot say who holds the role `{role}`: see the summary"));
                Subject::Role(self.draft.roles.named(role.as_str())?)
            }
            subject => subject,
        };
        self.subjects.insert(self.key.clone(), subject.clone());
        Ok(Some(subject))
    }

    fn renames(&self, role: &Name) -> bool {
        !self.draft.options.prefix.is_empty() || self.draft.options.roles.iter().any(|(name, _)| name == role)
    }

    fn bits(&mut self, cell: &str) -> Result<Option<Permissions>, Flaw> {
        if cell.is_empty() {
            return Ok(None);
        }
        if let Some(bits) = self.bits.get(cell) {
            return Ok(Some(*bits));
        }
        if items(cell).count() > 1 && cell.bytes().all(|byte| byte.is_ascii_digit() || byte == b',') {
            return Err(format!(
                "`{cell}` could be one mask or several: write it without commas, or put | between masks"
            )
            .into());
        }
        let bits = items(&unguarded(cell)).map(permission).collect::<Result<Permissions, _>>()?;
        self.bits.insert(cell.to_owned(), bits);
        Ok(Some(bits))
    }

    fn path(&mut self, row: &Cells<'_, '_>) -> Result<Option<Path>, Flaw> {
        let cell = unguarded(row.get(Column::Path));
        let path = if cell.is_empty() { self.path_of_levels(row)? } else { Some(self.path_of_cell(&cell)?) };
        if path.iter().flat_map(Path::segments).any(|segment| segment.as_str() == "*")
            && !row.get(Column::Path).starts_with('\'')
        {
            return Err(
                "there are no wildcards: a grant reaches everything below its path, so end the path before the `*`"
                    .into(),
            );
        }
        Ok(path)
    }

    fn path_of_levels(&self, row: &Cells<'_, '_>) -> Result<Option<Path>, Flaw> {
        let mut cells = self.levels.iter().map(|level| (*level, unguarded(row.get(*level)))).peekable();
        let whole = cells.next_if(|(_, cell)| *cell == "/").is_some();
        let (mut path, mut gap) = (self.draft.root.clone(), whole);
        for (level, cell) in cells {
            // Folders nest to any depth, so their columns may end before the tag's.
            let after_folders =
                level == Column::Tag && path.depth() > 1 && matches!(self.levels.first(), Some(Column::Folder(_)));
            match &*cell {
                "" => gap = true,
                _ if gap && !after_folders => {
                    return Err(format!(
                        "`{cell}` has an empty level above it: fill in every row, as merged cells are saved empty"
                    )
                    .into());
                }
                _ => path.push(&cell)?,
            }
        }
        Ok(Some(path).filter(|path| whole || path.depth() > 1))
    }

    fn path_of_cell(&mut self, cell: &str) -> Result<Path, Flaw> {
        let (path, namespace) = (below(&self.draft.root, cell)?, &self.draft.options.namespace);
        let Some(first) = path.segments().nth(1) else { return Ok(path) };
        let layout = if first.key() == namespace.key() { Layout::WithNamespace } else { Layout::WithoutNamespace };
        match (*self.layout.get_or_insert(layout), layout) {
            (Layout::WithNamespace, Layout::WithNamespace) => Ok(cell.parse()?),
            (Layout::Beside, _) | (Layout::WithoutNamespace, Layout::WithoutNamespace) => Ok(path),
            _ => Err(format!(
                "some paths begin with the namespace `{namespace}` and some do not, as `{cell}` shows: write them alike, or add a Namespace column"
            ).into()),
        }
    }
}
