//! The place that a row is about: its namespace, and its path from one column or from a column for each level.

use tagward_core::{Document, Name, Path, fold};

use super::column::{Column, Effect, effect};
use crate::cell::{is_guarded, split_provider, unguarded};
use crate::import::cells::{CellReader, below};
use crate::import::draft::Draft;
use crate::import::report::{Flaw, Report, did_you_mean};
use crate::import::table::{Row, Table};

pub(super) type Cells<'r, 'a> = Row<'r, 'a, Column>;

/// Whom a row concerns, by its columns for the cluster and the namespace.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    /// A namespace that is being imported.
    Imported,
    WholeCluster,
    OtherNamespace,
    OtherCluster,
}

impl Reach {
    pub(super) fn of(row: &Cells<'_, '_>, draft: &Draft<'_>) -> Self {
        let names = |cell: &str, ours: &Name| cell.is_empty() || cell == ours.as_str() || fold(cell) == ours.key();
        let [cluster, namespace] = [Column::Cluster, Column::Namespace].map(|column| unguarded(row.get(column)));
        if cluster != "/" && !names(&cluster, &draft.options.cluster) {
            Self::OtherCluster
        } else if draft.extras.all_namespaces {
            Self::Imported
        } else if namespace != "/" && !names(&namespace, &draft.options.namespace) {
            Self::OtherNamespace
        } else if cluster == "/" || namespace == "/" {
            Self::WholeCluster
        } else {
            Self::Imported
        }
    }

    /// Warns unless the row is imported as it is. Returns whether it is imported at all.
    pub(super) fn admit(self, row: &Cells<'_, '_>, report: &mut Report<'_>) -> bool {
        let left_out = |kind: &str, column| {
            format!("this row is left out, as it is for the {kind} `{}`", unguarded(row.get(column)))
        };
        let message = match self {
            Self::Imported => return true,
            Self::WholeCluster => {
                "this row is for the whole cluster, and is imported for this namespace alone".to_owned()
            }
            Self::OtherNamespace => left_out("namespace", Column::Namespace),
            Self::OtherCluster => left_out("cluster", Column::Cluster),
        };
        report.warn(row.spot, message);
        self == Self::WholeCluster
    }
}

/// Reads the paths of one table.
pub(super) struct Places<'p> {
    /// The columns of the levels, from the top.
    pub(super) levels: Vec<Column>,
    /// Whether paths begin with the namespace, once a row has shown it.
    with_namespace: Option<bool>,
    /// The policy whose namespaces the rows may name, where the import covers them all.
    whole_policy: Option<&'p Document>,
}

impl<'p> Places<'p> {
    /// Without a column for each level down to the last, a row would reach further than was meant.
    pub(super) fn of(table: &Table<'_, Column>, whole_policy: Option<&'p Document>) -> Result<Self, Flaw> {
        let mut levels: Vec<_> = table.columns().filter(|column| column.is_level()).collect();
        levels.sort();
        levels.dedup();
        let follows = |[above, below]: &[Column; 2]| match (*above, *below) {
            (Column::Folder(above), Column::Folder(below)) => below - above <= 1,
            pair => matches!(
                pair,
                (Column::Area, Column::Line)
                    | (Column::Line, Column::Equipment)
                    | (Column::Equipment | Column::Folder(_), Column::Tag)
            ),
        };
        if table.has(Column::Path) && !levels.is_empty() {
            return Err("there is a column for the path and columns for its levels: keep one or the other. \
                If the path is the tag's folder, give --column 'Path=folder'"
                .into());
        }
        if matches!(levels.first(), Some(Column::Line | Column::Equipment | Column::Folder(2..)))
            || !levels.array_windows().all(follows)
        {
            return Err(
                "a level has no column: use Area, Line, Equipment, Tag or Level 1, Level 2, …, Tag, from the top down"
                    .into(),
            );
        }
        Ok(Self { levels, with_namespace: None, whole_policy })
    }

    /// The path of the namespace as the row spells it. It is `/` for the whole cluster, or where the row names none.
    pub(super) fn named_root(row: &Cells<'_, '_>) -> Result<Path, Flaw> {
        match &*unguarded(row.get(Column::Namespace)) {
            "" | "/" => Ok(Path::root()),
            name => Ok(Path::from_segments([name])?),
        }
    }

    /// The path that the row's own path is below.
    pub(super) fn root(&self, row: &Cells<'_, '_>, draft: &Draft<'_>) -> Result<Path, Flaw> {
        let named = Self::named_root(row)?;
        Ok(if named.is_root() && self.whole_policy.is_none() { draft.root.clone() } else { named })
    }

    /// `None` where the row's cells for the path are empty.
    pub(super) fn path(
        &mut self,
        row: &Cells<'_, '_>,
        root: &Path,
        draft: &Draft<'_>,
        cells: &mut CellReader<'_, '_>,
    ) -> Result<Option<Path>, Flaw> {
        let path = match row.get(Column::Path) {
            "" => self.path_of_levels(row, root, draft, cells)?,
            cell => Some(self.path_of_cell(cell, row, root, draft, cells)?),
        };
        let (Some(policy), Some(path)) = (self.whole_policy, &path) else { return Ok(path) };
        match path.namespace() {
            None if row.get(Column::Namespace) != "/" => {
                Err("this row names no namespace: write / in a Namespace column for the whole cluster".into())
            }
            Some(first) if policy.namespaces.iter().all(|known| known.name.key() != first.key()) => {
                let near = did_you_mean(first.as_str(), policy.namespaces.iter().map(|known| known.name.as_str()));
                let name = first.as_str();
                Err(format!("without --namespace each row names its own, and --into has no namespace `{name}`{near}")
                    .into())
            }
            _ => Ok(Some(path.clone())),
        }
    }

    fn path_of_levels(
        &mut self,
        row: &Cells<'_, '_>,
        root: &Path,
        draft: &Draft<'_>,
        cells: &mut CellReader<'_, '_>,
    ) -> Result<Option<Path>, Flaw> {
        let Some(top) = self.levels.first().copied() else { return Ok(None) };
        let (mut path, mut gap, mut skip) = (root.clone(), false, 0);
        let first = row.get(top);
        // A column `Tag` or `Folder` with none above or beside it holds whole paths.
        let holds_paths =
            matches!(*self.levels, [Column::Tag] | [Column::Folder(0)] | [Column::Folder(0), Column::Tag]);
        if first == "/" {
            (gap, skip) = (true, 1);
        } else if holds_paths && (first.contains('/') || split_provider(first).is_some()) {
            (path, skip) = (self.path_of_cell(first, row, root, draft, cells)?, 1);
        }
        for level in self.levels.iter().skip(skip) {
            // Folders nest to any depth, so their columns may end before the tag's.
            let after_folders =
                *level == Column::Tag && path.depth() > root.depth() && matches!(top, Column::Folder(_));
            match row.get(*level) {
                "" => gap = true,
                cell if gap && !after_folders => {
                    return Err(format!(
                        "`{cell}` has an empty level above it: fill in every row, as merged cells are saved empty"
                    )
                    .into());
                }
                cell => {
                    let segment = cells.segment(cell)?;
                    if segment.contains('/') && !is_guarded(cell) && restricts(row) {
                        let message = format!(
                            "`{segment}` is read as one level: if it is a path, give each level a column. \
                            If it is really so named, put an apostrophe at the start of the cell"
                        );
                        cells.report.warn(row.spot, message);
                    }
                    path.push(&segment)?;
                }
            }
        }
        Ok(Some(path).filter(|path| skip > 0 || path.depth() > root.depth()))
    }

    fn path_of_cell(
        &mut self,
        cell: &str,
        row: &Cells<'_, '_>,
        root: &Path,
        draft: &Draft<'_>,
        cells: &mut CellReader<'_, '_>,
    ) -> Result<Path, Flaw> {
        let namespace = &draft.options.namespace;
        if root.is_root() && split_provider(cell).is_some() {
            return Err(format!("`{cell}` begins with a provider: give --namespace").into());
        }
        let named = root.namespace().filter(|_| !draft.root.eq(root)).and_then(|name| name.as_str().parse().ok());
        let text = cells.path(cell, named.as_ref().unwrap_or(namespace), draft.extras.provider.as_deref())?;
        let path = below(root, &text)?;
        // After a provider, or beside a column for the namespace, a path is below the namespace.
        let settled = root.is_root() || row.has(Column::Namespace) || split_provider(cell).is_some();
        let Some(first) = path.segments().nth(1).filter(|_| !settled) else { return Ok(path) };
        let with_namespace = first.key() == namespace.key();
        if *self.with_namespace.get_or_insert(with_namespace) != with_namespace {
            return Err(format!(
                "some paths begin with the namespace `{namespace}` and some do not, as `{text}` shows: write them alike, or add a Namespace column"
            ).into());
        }
        if with_namespace { Ok(text.parse()?) } else { Ok(path) }
    }
}

/// Whether access would be wider if this row missed its place.
fn restricts(row: &Cells<'_, '_>) -> bool {
    effect(row.get(Column::Effect)) == Some(Effect::Deny)
        || !row.get(Column::Deny).is_empty()
        || !row.get(Column::Classification).is_empty()
        || !row.get(Column::SecurityGroup).is_empty()
}
