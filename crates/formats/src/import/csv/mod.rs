//! Tables as an administrator keeps them: of grants, and of tags.

mod column;
mod count;
mod grants;
mod place;
mod tags;

use column::{Column, GRANTS, TAGS};
use grants::GrantRows;
use place::Places;
use tags::TagRows;
use tagward_core::{Document, NamespaceKind};

use super::draft::{Coverage, Draft, TagColumns};
use super::report::{File, Report};
use super::table::{ColumnRules, Table};

const NO_HEADER: &str = "no header was found. A table of grants needs a column for who (Who, Group, User or Role), \
    one for where (Path, or Area, Line, Equipment, Tag) and one for what (Permissions, Allow or Deny). \
    A table of tags has a column for where, and none for who or what. Give other headings a meaning with --column NAME=MEANING";

pub(super) fn holds_table(file: &File<'_>, rules: &ColumnRules<'_>) -> bool {
    [&GRANTS, &TAGS].into_iter().any(|kind| Table::find(file, kind, rules).is_some())
}

pub(super) fn import(
    files: &[File<'_>],
    rules: &ColumnRules<'_>,
    existing: Option<&Document>,
    draft: &mut Draft<'_>,
    report: &mut Report<'_>,
) {
    rules.check(&[&GRANTS, &TAGS], report);
    if report.stopped() {
        return;
    }
    let (mut grant_rows, mut tag_rows) = (GrantRows::new(existing, draft), TagRows::new(existing));
    let (mut has_grants, mut tag_columns, mut equipment) = (false, None::<TagColumns>, true);
    for file in files {
        let found = Table::find(file, &GRANTS, rules).map(|table| (table, true));
        let Some((mut table, of_grants)) = found.or_else(|| Some((Table::find(file, &TAGS, rules)?, false))) else {
            report.error(file.spot(0), NO_HEADER);
            continue;
        };
        match of_grants {
            true => column::tell_grants_by_values(&mut table),
            false => column::tell_tags_by_values(&mut table),
        }
        let mut places = match Places::of(&table, existing.filter(|_| draft.extras.all_namespaces)) {
            Ok(places) => places,
            // A column that is not understood may be the missing level, and its error says more.
            Err(_) if !table.check_header(report) => continue,
            Err(flaw) => {
                report.error(table.header(), flaw);
                continue;
            }
        };
        equipment &= places.levels.first() == Some(&Column::Area);
        if of_grants {
            has_grants = true;
            table.rows(report, |row, report| grant_rows.row(row, &mut places, draft, report));
        } else {
            let columns = tag_columns.get_or_insert_default();
            columns.classification |= table.has(Column::Classification);
            columns.security_group |= table.has(Column::SecurityGroup);
            columns.id |= table.has(Column::Id);
            table.rows(report, |row, report| tag_rows.row(row, &mut places, draft, report));
        }
    }
    grant_rows.finish(draft, report);
    draft.coverage = Coverage::Tables { grants: has_grants, tags: tag_columns };
    draft.namespace.kind = if equipment { NamespaceKind::Equipment } else { NamespaceKind::Folders };
    count::count_places(draft);
    if existing.is_none() && tag_columns.is_none() && draft.grants.iter().any(|grant| grant.security_group.is_some()) {
        report.warn(None, "a table of grants cannot say which nodes are in a security group, so its rows for them have no effect: add a table of tags, or import it --into the policy");
    }
}
