//! The rows of a table of grants: who, where, and what is allowed or denied.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use tagward_core::{Document, Grant, ImplicitRole, Name, Path, Permissions, Subject};

use super::column::{Column, Effect, effect, permission, subject_kind};
use super::place::{Cells, Places, Reach};
use crate::cell::{is_guarded, unguarded};
use crate::import::cells::CellReader;
use crate::import::draft::Draft;
use crate::import::merge::{GrantKey, Replaced, grant_key, roles_in_grants};
use crate::import::report::{Flaw, Report};
use crate::import::table::{enabled, items};

pub(super) struct GrantRows {
    /// The roles that the policy of `--into` declares or uses. A table means those, with the members that they have.
    known_roles: BTreeSet<Name>,
    /// The grants of that policy that this import does not replace, and whether a row has repeated each.
    staying: HashMap<GrantKey, bool>,
    /// The same few subjects and lists fill most of a table, so each is parsed once.
    subjects: HashMap<String, Subject>,
    bits: HashMap<String, Permissions>,
    new_roles: HashSet<Name>,
    key: String,
}

impl GrantRows {
    pub(super) fn new(existing: Option<&Document>, draft: &Draft<'_>) -> Self {
        let (mut known_roles, mut staying) = (BTreeSet::new(), HashMap::default());
        if let Some(policy) = existing {
            known_roles = roles_in_grants(policy.grants.iter());
            known_roles.extend(policy.roles.iter().map(|role| role.name.clone()));
            let replaced = Replaced::of(policy, draft);
            staying.extend(
                policy.grants.iter().filter(|grant| !replaced.owns(grant)).map(|grant| (grant_key(grant), false)),
            );
        }
        let (subjects, bits, new_roles) = Default::default();
        Self { known_roles, staying, subjects, bits, new_roles, key: String::new() }
    }

    pub(super) fn row(
        &mut self,
        row: &Cells<'_, '_>,
        places: &mut Places<'_>,
        draft: &mut Draft<'_>,
        report: &mut Report<'_>,
    ) -> Result<(), Flaw> {
        let reach = Reach::of(row, draft);
        let cells = &mut CellReader { spot: row.spot, report };
        // An export has the rows of the whole policy. Those for other places need no remark if they are unchanged.
        if matches!(reach, Reach::WholeCluster | Reach::OtherNamespace)
            && !self.staying.is_empty()
            && let Ok(grant) = Places::named_root(row).and_then(|root| self.grant(row, &root, places, draft, cells))
            && self.stays(&grant)
        {
            return Ok(());
        }
        if !reach.admit(row, cells.report) {
            return Ok(());
        }
        if row.has(Column::Enabled) && !enabled(row.get(Column::Enabled))? {
            let message = "this row is left out, as it is not enabled";
            match row.get(Column::Deny).is_empty() && effect(row.get(Column::Effect)) != Some(Effect::Deny) {
                true => cells.report.note(row.spot, message),
                false => cells.report.warn(row.spot, format!("{message}: it denies nothing")),
            }
            return Ok(());
        }
        let mut grant = self.grant(row, &places.root(row, draft)?, places, draft, cells)?;
        if let Some(Subject::Role(role)) = &mut grant.to {
            *role = self.declare(role, draft, cells)?;
        }
        if grant.security_group.is_some() && self.stays(&grant) { Ok(()) } else { draft.grant(grant) }
    }

    fn stays(&mut self, grant: &Grant) -> bool {
        self.staying.get_mut(&grant_key(grant)).map(|repeated| *repeated = true).is_some()
    }

    /// Deleting a row of an export has no effect if the row is for a place that is not being imported.
    pub(super) fn finish(self, draft: &Draft<'_>, report: &mut Report<'_>) {
        let missing = self.staying.values().filter(|repeated| !**repeated).count();
        if missing > 0 && missing < self.staying.len() && !draft.extras.add {
            let message = format!(
                "the table lacks {missing} of the grants that --into has outside `{}`, and they stay: to replace all grants, leave out --namespace",
                draft.options.namespace
            );
            report.warn(None, message);
        }
    }

    fn grant(
        &mut self,
        row: &Cells<'_, '_>,
        root: &Path,
        places: &mut Places<'_>,
        draft: &Draft<'_>,
        cells: &mut CellReader<'_, '_>,
    ) -> Result<Grant, Flaw> {
        let to = self.subject(row, cells)?;
        let (allow, deny) = self.permissions(row)?;
        let preset = Some(row.get(Column::Preset)).filter(|preset| !preset.is_empty()).map(str::parse).transpose()?;
        match (preset.is_some(), to.is_some(), allow.or(deny).is_some()) {
            (true, false, false) if effect(row.get(Column::Effect)) == Some(Effect::Deny) => {
                return Err("a preset cannot be denied: name the roles and the permissions".into());
            }
            (true, false, false) | (false, true, true) => {}
            (true, ..) => return Err("a row with a preset names nobody and no permissions".into()),
            (false, false, _) => {
                return Err("this row names nobody: fill in every row, as merged cells are saved empty".into());
            }
            (false, true, false) => return Err("this row has no permissions: write None if that is meant".into()),
        }
        if allow.is_some_and(|allow| allow.is_empty()) && deny.is_none() && !is_guarded(row.get(Column::Allow)) {
            let message =
                "this row allows nothing, which takes away nothing that other rows allow: to do that, deny it";
            cells.report.warn(row.spot, message);
        }
        let (at, security_group) = match (row.get(Column::SecurityGroup), places.path(row, root, draft, cells)?) {
            ("", Some(at)) => (Some(at), None),
            ("", None) if !row.get(Column::Namespace).is_empty() => (Some(root.clone()), None),
            ("", None) => return Err("this row names no place: write / for the whole namespace".into()),
            (group, None) => (None, Some(draft.security_group(&cells.name(group)?)?)),
            (_, Some(_)) => return Err("this row has both a path and a security group".into()),
        };
        Ok(Grant { to, preset, at, security_group, allow, deny })
    }

    /// What the row allows, and what it denies.
    fn permissions(&mut self, row: &Cells<'_, '_>) -> Result<(Option<Permissions>, Option<Permissions>), Flaw> {
        let (allow, deny) = (self.bits(row.get(Column::Allow))?, self.bits(row.get(Column::Deny))?);
        if allow.is_some() && row.get(Column::Deny) == "1" {
            return Err(
                "the `1` under Deny could be a tick or the mask of Browse: write the permissions that are denied"
                    .into(),
            );
        }
        match effect(row.get(Column::Effect)) {
            None if !row.has(Column::Effect) => Ok((allow, deny)),
            Some(Effect::Allow) if deny.is_none() => Ok((allow, None)),
            Some(Effect::Deny) => Ok((None, allow.into_iter().chain(deny).reduce(Permissions::union))),
            _ => {
                let given = row.get(Column::Effect).to_ascii_lowercase();
                Err(format!("the effect is `{given}`: write allow or deny, with the permissions in one column").into())
            }
        }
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

    fn subject(&mut self, row: &Cells<'_, '_>, cells: &mut CellReader<'_, '_>) -> Result<Option<Subject>, Flaw> {
        let given = Column::SUBJECTS.iter().map(|(column, kind)| (*kind, row.get(*column)));
        let mut given = given.filter(|(_, cell)| !cell.is_empty());
        let Some((column_kind, cell)) = given.next() else { return Ok(None) };
        if given.next().is_some() {
            return Err("this row names more than one of who, group, user and role: give each a row".into());
        }
        self.key.clear();
        self.key.extend([column_kind, "\0", row.get(Column::Kind), "\0", cell]);
        if let Some(subject) = self.subjects.get(&self.key) {
            return Ok(Some(subject.clone()));
        }
        let subject = parse_subject(cell, [column_kind, row.get(Column::Kind)], cells)?;
        self.subjects.insert(self.key.clone(), subject.clone());
        Ok(Some(subject))
    }

    /// The role's name in the policy. One that the policy does not have yet is declared.
    fn declare(&mut self, role: &Name, draft: &mut Draft<'_>, cells: &mut CellReader<'_, '_>) -> Result<Name, Flaw> {
        let renamed = !draft.options.prefix.is_empty() || draft.options.roles.iter().any(|(name, _)| name == role);
        if (self.known_roles.contains(role) && !renamed)
            || ImplicitRole::ALL.iter().any(|it| it.as_str().eq_ignore_ascii_case(role.key()))
        {
            return Ok(role.clone());
        }
        if self.new_roles.insert(role.clone()) {
            cells.report.note(cells.spot, format!("a table cannot say who holds the role `{role}`: see the summary"));
        }
        draft.roles.named_in_any_case(role.as_str())
    }
}

/// `kinds` are what the cell's column and the row's Type say that it is. Either may be empty.
fn parse_subject(cell: &str, kinds: [&str; 2], cells: &mut CellReader<'_, '_>) -> Result<Subject, Flaw> {
    let text = unguarded(cell);
    let prefixed = text.split_once(':').and_then(|(word, name)| Some((subject_kind(word)?, name.trim())));
    let (mut kind, name) = prefixed.map_or((None, &*text), |(kind, name)| (Some(kind), name));
    for word in kinds.into_iter().filter(|word| !word.is_empty()) {
        let said = subject_kind(word).ok_or_else(|| format!("the type is `{word}`: write group, user or role"))?;
        if *kind.get_or_insert(said) != said {
            return Err(format!("`{text}` is not a {said}").into());
        }
    }
    if kind.is_none() && text.contains(':') {
        // Most likely a misspelt kind, which the parser suggests a fix for.
        return Ok(text.parse()?);
    }
    let has_kind = |item: &str| item.split_once(':').is_some_and(|(word, _)| subject_kind(word).is_some());
    if !is_guarded(cell) && items(name).any(has_kind) {
        return Err(format!("`{text}` names more than one subject: give each a row").into());
    }
    let name = if is_guarded(cell) { name.into() } else { cells.unguarded_name(name)? };
    let kind = kind.unwrap_or_else(|| {
        cells.report.note(cells.spot, format!("`{name}` is taken to be a group; a user is written `user:{name}`"));
        "group"
    });
    Ok(format!("{kind}:{name}").parse()?)
}
