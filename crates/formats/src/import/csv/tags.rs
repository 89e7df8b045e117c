//! The rows of a table of tags: a path, and optionally a classification, a security group and an id.

use foldhash::HashMap;
use tagward_core::{Document, Namespace, Node};

use super::column::Column;
use super::place::{Cells, Places, Reach};
use crate::cell::unguarded;
use crate::import::cells::CellReader;
use crate::import::draft::Draft;
use crate::import::merge::{combine, node_key};
use crate::import::report::{Flaw, Report};
use crate::import::table::classification;

pub(super) struct TagRows<'p> {
    /// Those of `--into`, which say whether case matters in a path.
    namespaces: &'p [Namespace],
    /// The index of each node in the draft, by its path.
    listed: HashMap<String, usize>,
}

impl<'p> TagRows<'p> {
    pub(super) fn new(existing: Option<&'p Document>) -> Self {
        Self { namespaces: existing.map_or(&[], |policy| &policy.namespaces), listed: HashMap::default() }
    }

    pub(super) fn row(
        &mut self,
        row: &Cells<'_, '_>,
        places: &mut Places<'_>,
        draft: &mut Draft<'_>,
        report: &mut Report<'_>,
    ) -> Result<(), Flaw> {
        if !Reach::of(row, draft).admit(row, report) {
            return Ok(());
        }
        let cells = &mut CellReader { spot: row.spot, report };
        let at = places.path(row, &places.root(row, draft)?, draft, cells)?;
        let mut node =
            Node::new(at.ok_or("this row names no tag: fill in every row, as merged cells are saved empty")?);
        let filled = |column| Some(row.get(column)).filter(|cell| !cell.is_empty());
        if let Some(cell) = filled(Column::Classification) {
            node.classification = classification(cell)?;
        }
        if let Some(cell) = filled(Column::SecurityGroup) {
            node.security_group = Some(draft.security_group(&cells.name(cell)?)?);
        }
        node.id = filled(Column::Id).map(|cell| unguarded(cell).into_owned());
        let index = *self.listed.entry(node_key(&node.at, self.namespaces)).or_insert(draft.nodes.len());
        match draft.nodes.get_mut(index) {
            Some(first) => combine(first, node)
                .map_err(|what| format!("`{}` is given twice, with another {what}", first.at).into()),
            None => draft.node(node),
        }
    }
}
