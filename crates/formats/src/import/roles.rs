//! The roles that a source names, and who is to hold them.

use std::collections::BTreeMap;

use tagward_core::{ImplicitRole, Member, Name, Role, Subject, WELL_KNOWN_ROLES};

use super::options::Options;
use super::report::{Flaw, Report, did_you_mean};

pub(super) struct Roles<'o> {
    options: &'o Options,
    declared: BTreeMap<Name, Declared>,
}

pub(super) struct Declared {
    /// What the source calls it.
    source: Name,
    pub(super) role: Role,
    /// Its members were given, not assumed from its name.
    pub(super) chosen: bool,
}

impl<'o> Roles<'o> {
    pub(super) fn new(options: &'o Options) -> Self {
        Self { options, declared: BTreeMap::new() }
    }

    /// Declares a role that is held by the directory group of its name.
    pub(super) fn named(&mut self, source: &str) -> Result<Name, Flaw> {
        self.declare(source, None, None)
    }

    /// The same, for a source in which case does not matter. The first spelling is kept.
    pub(super) fn named_in_any_case(&mut self, source: &str) -> Result<Name, Flaw> {
        let name: Name = [&self.options.prefix, source].concat().parse()?;
        match self.declared.get(&name) {
            Some(known) => Ok(known.role.name.clone()),
            None => self.named(source),
        }
    }

    /// Like [`Self::named`], but held only in one zone.
    pub(super) fn in_zone(&mut self, source: &str, zone: Name) -> Result<Name, Flaw> {
        self.declare(source, Some(zone), None)
    }

    /// Declares a role whose members the source lists.
    pub(super) fn listed(&mut self, source: &str, members: &[Member]) -> Result<Name, Flaw> {
        self.declare(source, None, Some(members))
    }

    fn declare(&mut self, source: &str, zone: Option<Name>, members: Option<&[Member]>) -> Result<Name, Flaw> {
        let suffix = zone.as_ref().map(|zone| format!("@{zone}")).unwrap_or_default();
        let name: Name = [&self.options.prefix, source, &suffix].concat().parse()?;
        if let Some(known) = self.declared.get(&name) {
            if known.source.as_str() == source && known.role.name.as_str() == name.as_str() {
                return Ok(name);
            }
            let known = &known.role.name;
            return Err(format!("the roles `{known}` and `{name}` would become one, as names compare without case: rename one in the source").into());
        }
        if name.as_str().parse::<ImplicitRole>().is_ok() {
            return Err(format!(
                "the role `{name}` would become the implicit role of that name: keep it apart with --prefix"
            )
            .into());
        }
        let source: Name = source.parse()?;
        let given = self.options.roles.iter().filter(|(role, _)| *role == source || *role == name);
        let given: Vec<_> = given.map(|(_, member)| member.clone()).collect();
        let chosen = !given.is_empty() || members.is_some();
        let members = match members {
            _ if !given.is_empty() => given,
            Some(members) => members.to_vec(),
            None => vec![Member::Subject(Subject::Group(source.as_str().parse()?))],
        };
        let role = Role { zones: zone.map(|zone| vec![zone]), ..Role::new(name.clone(), members) };
        self.declared.insert(name.clone(), Declared { source, role, chosen });
        Ok(name)
    }

    /// By name. A `--role` that matched none is an error, since the role that was meant keeps its group.
    pub(super) fn finish(self, report: &mut Report<'_>) -> Vec<Declared> {
        let mut declared = self.declared;
        let names: Vec<_> =
            declared.values().flat_map(|known| [known.source.clone(), known.role.name.clone()]).collect();
        for (name, member) in self.options.roles.iter().filter(|(name, _)| !names.contains(name)) {
            if self.options.default.is_some()
                && WELL_KNOWN_ROLES.iter().any(|known| known.eq_ignore_ascii_case(name.key()))
            {
                let new = Declared { source: name.clone(), role: Role::new(name.clone(), Vec::new()), chosen: true };
                declared.entry(name.clone()).or_insert(new).role.members.push(member.clone());
            } else {
                let near = did_you_mean(name.as_str(), names.iter().map(Name::as_str));
                report.error(None, format!("--role names `{name}`, but the import declares no such role{near}"));
            }
        }
        declared.into_values().collect()
    }
}
