//! The part of an existing policy that an import replaces, and the names that must not merge with the rest.

use std::collections::BTreeSet;

use tagward_core::{Document, Grant, Name, Node, Path, Permissions, Preset, Subject};

use crate::import::draft::Draft;
use crate::import::report::Report;
use crate::import::roles::Declared;

pub(in crate::import) type GrantKey =
    (Option<Subject>, Option<Preset>, Option<Path>, Option<Name>, [Option<Permissions>; 2]);

/// All that a grant says, in a form that can be hashed.
pub(in crate::import) fn grant_key(grant: &Grant) -> GrantKey {
    let Grant { to, preset, at, security_group, allow, deny } = grant.clone();
    (to, preset, at, security_group, [allow, deny])
}

pub(super) fn groups<'d>(nodes: impl Iterator<Item = &'d Node>) -> BTreeSet<Name> {
    nodes.filter_map(|node| node.security_group.as_ref()).collect::<BTreeSet<_>>().into_iter().cloned().collect()
}

pub(in crate::import) struct Replaced<'o> {
    /// `None` is the whole policy.
    namespace: Option<&'o Name>,
    /// The security groups that it alone declares.
    groups: BTreeSet<Name>,
}

impl<'o> Replaced<'o> {
    pub(in crate::import) fn of(document: &Document, draft: &Draft<'o>) -> Self {
        let namespace = Some(&draft.options.namespace).filter(|_| !draft.extras.all_namespaces);
        let old = Self { namespace, groups: BTreeSet::new() };
        let [inside, outside] =
            [true, false].map(|side| groups(document.nodes.iter().filter(|node| old.holds(&node.at) == side)));
        Self { namespace, groups: &inside - &outside }
    }

    pub(super) fn holds(&self, path: &Path) -> bool {
        self.namespace.is_none_or(|namespace| path.namespace().is_some_and(|first| first.key() == namespace.key()))
    }

    pub(in crate::import) fn owns(&self, grant: &Grant) -> bool {
        self.namespace.is_none()
            || grant.at.as_ref().is_some_and(|at| self.holds(at))
            || grant.security_group.as_ref().is_some_and(|group| self.groups.contains(group))
    }

    pub(super) fn check_groups(&self, document: &Document, grants: &[Grant], nodes: &[Node], report: &mut Report<'_>) {
        let mut theirs = groups(document.nodes.iter().filter(|node| !self.holds(&node.at)));
        let allows = document
            .grants
            .iter()
            .filter(|grant| !self.owns(grant) && (grant.allow.is_some() || grant.preset.is_some()));
        theirs.extend(allows.filter_map(|grant| grant.security_group.clone()));
        let mut ours = groups(nodes.iter());
        ours.extend(grants.iter().filter_map(|grant| grant.security_group.clone()));
        for group in ours.intersection(&theirs) {
            report.error(None, merges("security group", group));
        }
    }

    pub(super) fn check_roles(&self, document: &Document, declared: &[Declared], report: &mut Report<'_>) {
        let everywhere = |grant: &&Grant| grant.at.as_ref().is_some_and(Path::is_root);
        let used = |inside: bool| {
            let grants = document.grants.iter().filter(|grant| !everywhere(grant) && self.owns(grant) == inside);
            roles_used(document, grants, document.nodes.iter().filter(|node| self.holds(&node.at) == inside))
        };
        let (ours, theirs) = (used(true), used(false));
        let at_root = roles_used(document, document.grants.iter().filter(everywhere), [].iter());
        for name in declared.iter().map(|declared| &declared.role.name) {
            if theirs.contains(name) || (at_root.contains(name) && !ours.contains(name)) {
                report.error(None, merges("role", name));
            }
        }
        for (index, _) in document
            .grants
            .iter()
            .enumerate()
            .filter(|(_, grant)| everywhere(grant) && (grant.allow.is_some() || grant.preset.is_some()))
        {
            report.warn(None, format!("grants[{index}] of --into is at `/`, so it adds to what the source allows"));
        }
    }

    pub(super) fn name_dropped_denies(&self, document: &Document, new: &[Grant], report: &mut Report<'_>) {
        let key = |grant: &Grant| (grant.to.clone(), grant.at.clone(), grant.security_group.clone(), grant.deny);
        let kept: foldhash::HashSet<_> = new.iter().filter(|grant| grant.deny.is_some()).map(key).collect();
        for (index, grant) in document.grants.iter().enumerate() {
            if let (Some(to), Some(deny)) = (&grant.to, grant.deny)
                && self.owns(grant)
                && !kept.contains(&key(grant))
            {
                report.warn(
                    None,
                    format!("grants[{index}] of --into, which denies {deny} to {to}, goes with the old namespace"),
                );
            }
        }
    }
}

fn merges(kind: &str, name: &Name) -> String {
    format!(
        "the {kind} `{name}` would merge with the one that another namespace of --into uses: keep them apart with --prefix"
    )
}

/// The roles that these grants are to, by name or by a preset.
pub(in crate::import) fn roles_in_grants<'d>(grants: impl Iterator<Item = &'d Grant>) -> BTreeSet<Name> {
    let subjects = grants.flat_map(|grant| {
        grant.preset.into_iter().flat_map(|preset| preset.grants()).map(|(to, _)| to).chain(grant.to.clone())
    });
    subjects.filter_map(|to| if let Subject::Role(name) = to { Some(name) } else { None }).collect()
}

/// The roles that these rows grant to, or require by a level.
fn roles_used<'d>(
    document: &Document,
    grants: impl Iterator<Item = &'d Grant>,
    nodes: impl Iterator<Item = &'d Node>,
) -> BTreeSet<Name> {
    let mut used = roles_in_grants(grants);
    let requirements =
        nodes.filter_map(|node| node.require.as_ref()).flat_map(|require| require.read.iter().chain(&require.write));
    fn keys(level: &Path) -> Vec<&str> {
        level.segments().map(|segment| segment.key()).collect()
    }
    for level in requirements.flat_map(|requirement| requirement.levels()).map(keys).collect::<BTreeSet<_>>() {
        if let ["authenticated", "roles", role] = level.as_slice() {
            used.extend(role.parse());
        }
        let givers =
            document.roles.iter().filter(|role| role.levels.iter().any(|given| keys(given).starts_with(&level)));
        used.extend(givers.map(|role| role.name.clone()));
    }
    used
}
