//! The inode permissions of Unified Automation's High Performance SDK: owner, group and other, with no inheritance.

mod accounts;
mod mode;

use std::rc::Rc;

use accounts::Accounts;
use foldhash::HashMap;
use mode::Mode;
use tagward_core::{ImplicitRole, Member, Node, Path, Restriction, Segment, Subject};

use super::cells::{CellReader, below};
use super::draft::{Draft, Own};
use super::report::{File, Flaw, Report, Spot};
use super::table::{ColumnRules, Row, Table, TableKind};

/// In place of a node: every node that has no permissions of its own.
const DEFAULT: &str = "*";

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Node,
    Id,
    Owner,
    Group,
    Permissions,
}

struct Listed {
    spot: Spot,
    at: Path,
    id: Option<String>,
    /// With whether anyone may write there. `None` is the default.
    own: Option<Rc<(Own, bool)>>,
}

const NODES: TableKind<Column> = TableKind {
    meanings: &["node", "id", "owner", "group", "permissions"],
    named: |heading| match heading {
        "node" | "path" => Some(Column::Node),
        "id" | "nodeid" => Some(Column::Id),
        "owner" | "user" | "uid" => Some(Column::Owner),
        "group" | "gid" => Some(Column::Group),
        "permissions" | "permission" | "mode" => Some(Column::Permissions),
        _ => None,
    },
    enough: |columns| {
        [Column::Node, Column::Owner, Column::Group, Column::Permissions].iter().all(|column| columns.contains(column))
    },
};

pub(super) fn holds_table(file: &File<'_>, rules: &ColumnRules<'_>) -> bool {
    Table::find(file, &NODES, rules).is_some()
}

pub(super) fn import(files: &[File<'_>], rules: &ColumnRules<'_>, draft: &mut Draft<'_>, report: &mut Report<'_>) {
    rules.check(&[&NODES], report);
    let (mut accounts, mut tables) = (Accounts::default(), Vec::new());
    for file in files {
        match Table::find(file, &NODES, rules) {
            Some(table) => tables.push(table),
            None => accounts.read(file, report),
        }
    }
    if tables.is_empty() && !report.stopped() {
        report.error(None, "none of the files is a table with the columns Node, Owner, Group and Permissions");
    }
    if report.stopped() {
        return;
    }
    let mut importer = Importer {
        accounts,
        draft,
        owns: HashMap::default(),
        groups: HashMap::default(),
        listed: Vec::new(),
        default: None,
    };
    tables.iter().for_each(|table| table.rows(report, |row, report| importer.row(row, report)));
    let mut spot = Spot::default();
    if !report.stopped()
        && let Err(flaw) = importer.declare(&mut spot, report)
    {
        report.error(spot, flaw);
    }
}

struct Importer<'i, 'a, 'o> {
    accounts: Accounts<'a>,
    draft: &'i mut Draft<'o>,
    /// By the text of the three cells.
    owns: HashMap<String, Rc<(Own, bool)>>,
    /// The role of each group, and whether `anonymous` is in it.
    groups: HashMap<&'a str, (Subject, bool)>,
    listed: Vec<Listed>,
    default: Option<Rc<(Own, bool)>>,
}

impl Importer<'_, '_, '_> {
    fn row(&mut self, row: &Row<'_, '_, Column>, report: &mut Report<'_>) -> Result<(), Flaw> {
        let cells = [Column::Owner, Column::Group, Column::Permissions].map(|column| row.get(column));
        let key = cells.join("\0");
        let own = match (cells, self.owns.get(&key)) {
            (["", "", ""], _) => None,
            ([_, _, ""], _) => {
                return Err(
                    "the permissions are empty: write 0 for none, or empty the owner and group too for the default"
                        .into(),
                );
            }
            (_, Some(own)) => Some(Rc::clone(own)),
            (_, None) => {
                let own = Rc::new(self.own(cells, row.spot, report)?);
                Some(Rc::clone(self.owns.entry(key).or_insert(own)))
            }
        };
        let (node, id) = (row.get(Column::Node), row.get(Column::Id));
        if node == DEFAULT {
            return match self.default.replace(own.unwrap_or_default()) {
                Some(_) => Err("the default is given twice".into()),
                None => Ok(()),
            };
        }

        let by_id = node.starts_with("nsu=");
        let root = &self.draft.root;
        let at = match by_id {
            true => root.join([node])?,
            false if node == "/" => return Err("`/` is not a node: the row for the default has `*`".into()),
            false => {
                let (namespace, provider) = (&self.draft.options.namespace, self.draft.extras.provider.as_deref());
                below(root, &CellReader { spot: row.spot, report }.path(node, namespace, provider)?)?
            }
        };
        let id = [id, if by_id { node } else { "" }].into_iter().find(|id| !id.is_empty()).map(str::to_owned);
        self.draft.fits(self.listed.len())?;
        self.listed.push(Listed { spot: row.spot, at, id, own });
        Ok(())
    }

    fn own(
        &mut self,
        [owner, group, mode]: [&str; 3],
        spot: Spot,
        report: &mut Report<'_>,
    ) -> Result<(Own, bool), Flaw> {
        let Mode { classes: [for_owner, for_group, for_others], encrypted } = mode.parse()?;
        let everyone = Subject::from(ImplicitRole::Anonymous);
        let mut own = Own::default();
        own.allow(everyone.clone(), for_others);
        // What those who are not signed in get.
        let mut open = for_others;
        if !(owner.is_empty() && for_owner.is_empty()) {
            let user = self.accounts.user(owner)?;
            open |= if user == everyone { for_owner } else { for_others };
            own.allow(user, for_owner);
        }
        if !(group.is_empty() && for_group.is_empty()) {
            let name = self.accounts.groups.find("group", group)?;
            if !self.groups.contains_key(name) {
                let members = self.accounts.members(name, report);
                let role = Subject::Role(self.draft.roles.listed(name, &members)?);
                self.groups.insert(name, (role, members.contains(&Member::Subject(everyone))));
            }
            if let Some((role, anonymous)) = self.groups.get(name) {
                open |= if *anonymous { for_group } else { for_others };
                own.allow(role.clone(), for_group);
            }
        }
        if open != for_others {
            let more = open - for_others;
            report.warn(spot, format!("here and in rows like it, `anonymous` has {more} and other users do not; the policy gives that to every session"));
        }
        if encrypted {
            own.restrictions = vec![Restriction::Encryption, Restriction::Browse];
        }
        Ok((own, open.contains(tagward_core::Permissions::Write)))
    }

    fn declare(mut self, spot: &mut Spot, report: &mut Report<'_>) -> Result<(), Flaw> {
        let default = self.default.clone().unwrap_or_default();
        let top = &default.0;
        self.draft.begin_flat(top, self.default.is_none())?;
        self.listed.sort_by(|a, b| a.at.segments().map(Segment::as_str).cmp(b.at.segments().map(Segment::as_str)));
        self.draft.nodes.reserve(self.listed.len());
        // For each declared node on the way down: its row, and what holds there.
        let mut above: Vec<(usize, Rc<(Own, bool)>)> = Vec::new();
        let mut wider = Vec::new();
        for Listed { spot: here, at, id, own } in self.listed {
            *spot = here;
            let shared = |row: usize| {
                let known = &self.draft.nodes.get(row)?.at;
                (known.depth() <= at.depth() && known.segments().zip(at.segments()).all(|(a, b)| a == b))
                    .then(|| known.depth())
            };
            while above.pop_if(|(row, _)| shared(*row).is_none()).is_some() {}
            match above.last().and_then(|(row, parent)| Some((shared(*row)?, parent))) {
                Some((depth, _)) if depth == at.depth() => return Err(format!("the node `{at}` is given twice").into()),
                // A node between two listed ones has the default.
                Some((depth, parent)) if depth + 1 < at.depth() && parent.0 != *top => {
                    self.draft.exactly(Node::new(at.prefix(depth + 1)), top, &parent.0, top)?;
                    above.push((self.draft.nodes.len() - 1, Rc::clone(&default)));
                }
                _ => {}
            }
            let own = own.unwrap_or_else(|| Rc::clone(&default));
            let by_id = at.segments().last().map(Segment::as_str) == id.as_deref();
            if self.default.is_some() && !by_id && exceeds(&own.0, top) {
                wider.push(here);
            }
            self.draft.exactly(
                Node { id, ..Node::new(at) },
                &own.0,
                above.last().map_or(top, |(_, parent)| &parent.0),
                top,
            )?;
            self.draft.tags += 1;
            self.draft.writable_by_anyone += usize::from(own.1);
            above.push((self.draft.nodes.len() - 1, own));
        }
        if let Some(first) = wider.iter().min() {
            let message = format!(
                "this node and {} others allow more than the default, and a node below them that is not listed gets the same: list those too",
                wider.len() - 1
            );
            report.warn(*first, message);
        }
        Ok(())
    }
}

fn exceeds(own: &Own, default: &Own) -> bool {
    let everyone = default.allowed(&ImplicitRole::Anonymous.into());
    let more = |to: &Subject| !(everyone | default.allowed(to)).contains(own.allowed(to));
    own.restrictions.len() < default.restrictions.len()
        || own.grants.iter().filter_map(|grant| grant.to.as_ref()).any(more)
}
