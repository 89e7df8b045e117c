//! What a tag's security comes to, and how the policy says it.

use std::collections::BTreeMap;
use std::rc::Rc;

use foldhash::HashMap;
use tagward_core::{Classification, Inherit, Name, Node, Path, Require, Requirement, fold};

use super::security::{Legacy, Levels, Security, Set};
use crate::import::report::{Flaw, Report, Spot};
use crate::import::roles::Roles;

/// The default is open to everyone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Rule {
    /// Nobody gets anything.
    pub(super) closed: bool,
    pub(super) view_only: bool,
    read: Option<Rc<Levels>>,
    write: Option<Rc<Levels>>,
    legacy: Option<Rc<[Legacy]>>,
}

impl Rule {
    /// What cannot be read takes away all that it could have.
    pub(super) fn of(security: Option<&Security>) -> Self {
        let Some(security) = security else { return Self::default() };
        let narrowing = |set: &Option<Set<Rc<Levels>>>| match set {
            Some(Set::To(levels)) if !levels.admit_everyone() => Some(Rc::clone(levels)),
            _ => None,
        };
        let (read, write) = (narrowing(&security.read), narrowing(&security.write));
        let closed = Self::closed();
        let legacy = match (&security.custom, &security.model) {
            _ if security.read == Some(Set::Unreadable) => return closed,
            (None | Some(Set::To(false)), _) => None,
            (Some(Set::To(true)), Some(Set::To(rows))) if !rows.is_empty() && read.is_none() && write.is_none() => {
                Some(Rc::clone(rows))
            }
            _ => return closed,
        };
        let view_only = matches!(security.read_only, Some(Set::To(true) | Set::Unreadable))
            || security.write == Some(Set::Unreadable)
            || legacy.as_ref().is_some_and(|rows| rows.iter().all(|row| !row.write));
        Self { closed: false, view_only, read, write: write.filter(|_| !view_only), legacy }
    }

    pub(super) fn closed() -> Self {
        Self { closed: true, ..Self::default() }
    }

    pub(super) fn limits_reading(&self) -> bool {
        self.closed || self.read.is_some() || self.legacy.is_some()
    }

    pub(super) fn anyone_writes(&self) -> bool {
        // A session that has not signed in can still be in a zone.
        let open = |levels: &Levels| {
            let free =
                |leaf: &Vec<String>| matches!(leaf.first().map(String::as_str), Some("SecurityZones" | "Public"));
            if levels.all { levels.leaves.iter().all(free) } else { levels.leaves.iter().any(free) }
        };
        let legacy = |rows: &[Legacy]| rows.iter().any(|row| row.write && row.role.is_empty());
        !self.closed
            && !self.view_only
            && self.write.as_deref().is_none_or(open)
            && self.legacy.as_deref().is_none_or(legacy)
    }
}

impl Levels {
    fn admit_everyone(&self) -> bool {
        let public = |leaf: &Vec<String>| *leaf == ["Public"];
        self.leaves.iter().all(public) || (!self.all && self.leaves.iter().any(public))
    }
}

/// Says rules in the policy's words, and declares the roles that they name.
#[derive(Default)]
pub(super) struct Translator {
    done: HashMap<Rule, Node>,
    /// Every level so far and each of its ancestors, by the form in which the policy compares it.
    spellings: BTreeMap<String, String>,
}

impl Translator {
    /// A node without its path.
    pub(super) fn node(
        &mut self,
        rule: &Rule,
        spot: Spot,
        roles: &mut Roles<'_>,
        report: &mut Report<'_>,
    ) -> Result<Node, Flaw> {
        if let Some(node) = self.done.get(rule) {
            return Ok(node.clone());
        }
        let mut require = Require::default();
        for (levels, slot) in [(&rule.read, &mut require.read), (&rule.write, &mut require.write)] {
            let Some(levels) = levels else { continue };
            let paths =
                levels.leaves.iter().map(|leaf| self.level(leaf, spot, roles, report)).collect::<Result<_, _>>()?;
            *slot = Some(if levels.all { Requirement::AllOf(paths) } else { Requirement::AnyOf(paths) });
        }
        if let Some(rows) = &rule.legacy {
            let (mut read, mut write) = (Vec::new(), Vec::new());
            for row in rows.iter() {
                let level = self.legacy(row, spot, roles, report)?;
                write.extend((row.write && !rule.view_only).then(|| level.clone()));
                read.push(level);
            }
            require = Require {
                read: Some(Requirement::AnyOf(read)),
                write: (!write.is_empty()).then_some(Requirement::AnyOf(write)),
            };
        }
        let node = Node {
            inherit: if rule.closed { Inherit::None } else { Inherit::Parent },
            classification: rule.view_only.then_some(Classification::ViewOnly),
            require: Some(require).filter(|require| *require != Require::default()),
            ..Node::default()
        };
        self.done.insert(rule.clone(), node.clone());
        Ok(node)
    }

    fn legacy(
        &mut self,
        row: &Legacy,
        spot: Spot,
        roles: &mut Roles<'_>,
        report: &mut Report<'_>,
    ) -> Result<Path, Flaw> {
        if row.zone.is_empty() {
            return role_level(&roles.named(&row.role)?);
        }
        let zone = self.level(&["SecurityZones".to_owned(), row.zone.clone()], spot, roles, report)?;
        if row.role.is_empty() { Ok(zone) } else { role_level(&roles.in_zone(&row.role, row.zone.parse()?)?) }
    }

    fn level(
        &mut self,
        leaf: &[String],
        spot: Spot,
        roles: &mut Roles<'_>,
        report: &mut Report<'_>,
    ) -> Result<Path, Flaw> {
        let leaf: Vec<&str> = leaf.iter().map(String::as_str).collect();
        // Every level is below Public, and is usually written without it.
        let leaf = leaf.strip_prefix(&["Public"]).filter(|rest| !rest.is_empty()).unwrap_or(&leaf);
        if let ["Authenticated", "Roles", role] = leaf {
            return role_level(&roles.named(role)?);
        }
        if self.spellings.is_empty() {
            let built_in = ["Public", "Authenticated", "Authenticated/Roles", "SecurityZones", "SecurityZones/Default"];
            self.spellings.extend(built_in.map(|level| (fold(level).into_owned(), level.to_owned())));
        }
        let path = Path::from_segments(leaf)?;
        for level in (1..=path.depth()).map(|depth| path.prefix(depth).to_string()) {
            let known = self.spellings.entry(fold(&level).into_owned()).or_insert_with(|| level.clone());
            if *known != level {
                return Err(format!("the security levels `{known}` and `{level}` would become one, as names compare without case: rename one in the source").into());
            }
        }
        if !matches!(
            leaf,
            ["Public" | "Authenticated" | "SecurityZones"] | ["Authenticated", "Roles"] | ["SecurityZones", _]
        ) {
            report.warn(spot, format!("an export does not say who holds the security level `{path}`: nobody does until a role lists it in `levels`"));
        }
        Ok(path)
    }
}

fn role_level(role: &Name) -> Result<Path, Flaw> {
    Ok(Path::from_segments(["Authenticated", "Roles", role.as_str()])?)
}

/// Names what in one tag's own properties had to be assumed.
pub(super) fn doubts(own: &Security, all: &Security, name: &str, spot: Spot, report: &mut Report<'_>) {
    let unreadable = [
        ("readOnly", own.read_only == Some(Set::Unreadable), "ViewOnly"),
        ("writePermissions", own.write == Some(Set::Unreadable), "ViewOnly"),
        ("readPermissions", own.read == Some(Set::Unreadable), "closed to everyone"),
        ("accessRights", own.custom == Some(Set::Unreadable), "closed to everyone"),
    ];
    for (property, _, outcome) in unreadable.into_iter().filter(|(_, unreadable, _)| *unreadable) {
        report.warn(
            spot,
            format!("the {property} of `{name}` is a binding or has an unknown form, so the tag is {outcome}"),
        );
    }
    if all.custom == Some(Set::To(true)) && Rule::of(Some(all)).closed {
        report.warn(spot, format!("`{name}` has Custom access rights with no permissionModel that can be used alone, so it is closed to everyone"));
    }
    if own.custom.is_none()
        && all.custom.is_none()
        && own.model.as_ref().is_some_and(|model| *model != Set::To(Rc::from([])))
    {
        report.warn(
            spot,
            format!("the permissionModel of `{name}` is not carried over, as its accessRights is not Custom"),
        );
    }
    for (property, set) in [("readPermissions", &own.read), ("writePermissions", &own.write)] {
        if matches!(set, Some(Set::To(levels)) if !levels.all && levels.leaves.is_empty()) {
            report.warn(
                spot,
                format!("the {property} of `{name}` is an empty AnyOf, which is taken to be open to everyone"),
            );
        }
    }
}
