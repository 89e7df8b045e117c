//! Puts an imported namespace into a policy, without letting its names merge with those of other namespaces.

use std::collections::BTreeSet;

use tagward_core::{Document, Grant, Limits, Name, Node, Path, Policy, Role, Subject};

use super::Summary;
use super::draft::Draft;
use super::report::Report;
use super::roles::Declared;

/// With `only_grants` the source says nothing of nodes or roles: those of the policy stay, and are the ones it means.
pub(super) fn finish(
    draft: Draft<'_>,
    existing: Option<Document>,
    only_grants: bool,
    report: &mut Report<'_>,
) -> (Document, Summary) {
    let Draft { options, namespace, roles, mut grants, nodes, tags, writable_by_anyone, .. } = draft;
    let mut document = existing.unwrap_or_else(|| Document::new(options.cluster.clone()));
    if document.cluster != options.cluster {
        report.error(None, format!("--into holds the cluster `{}`, not `{}`", document.cluster, options.cluster));
    }
    let declared = roles.finish(report);
    let mut summary = Summary { nodes: nodes.len(), grants: grants.len(), roles: Vec::new(), tags, writable_by_anyone };
    let old = Old::of(&document, &options.namespace);
    if !document.namespaces.is_empty() {
        old.check_groups(&document, &grants, &nodes, report);
        if !only_grants {
            old.check_roles(&document, &declared, report);
        }
        // A deny to a security group still means what it did, as long as the group is there.
        let still = groups(nodes.iter());
        let kept = |grant: &&Grant| {
            grant.deny.is_some() && grant.security_group.as_ref().is_some_and(|group| still.contains(group))
        };
        let denies = document.grants.iter().filter(|grant| old.owns(grant)).filter(kept);
        grants.extend(denies.map(|grant| Grant { allow: None, ..grant.clone() }));
        old.name_dropped_denies(&document, &grants, report);
    }
    replace(&mut document.grants, |grant| old.owns(grant), grants);
    if !only_grants {
        replace(&mut document.nodes, |node| old.holds(&node.at), nodes);
    }
    if !only_grants || document.namespaces.iter().all(|known| known.name != namespace.name) {
        replace(&mut document.namespaces, |known| known.name == options.namespace, vec![namespace]);
    }
    summary.roles = add_roles(&mut document.roles, declared);
    if !report.stopped() {
        check(&document, &options.limits, report);
    }
    (document, summary)
}

fn check(document: &Document, limits: &Limits, report: &mut Report<'_>) {
    for fault in document.validate(limits) {
        report.error(None, format!("the result is not a valid policy: {fault}"));
    }
    if !document.tests.is_empty()
        && let Ok(policy) = Policy::compile(document)
    {
        for failure in policy.run_tests(&document.tests) {
            report.warn(
                None,
                format!("a test of --into now fails, so the result cannot be installed: {}", failure.fault()),
            );
        }
    }
}

/// A role that is already declared keeps the members that someone gave it, unless new ones are given.
fn add_roles(roles: &mut Vec<Role>, declared: Vec<Declared>) -> Vec<Role> {
    let known: foldhash::HashMap<_, _> =
        roles.iter().enumerate().map(|(index, role)| (role.name.clone(), index)).collect();
    let add = |Declared { role, chosen, .. }| match known.get(&role.name).and_then(|index| roles.get_mut(*index)) {
        Some(known) => {
            if chosen {
                known.members = role.members;
            }
            known.zones = role.zones.or(known.zones.take());
            known.clone()
        }
        None => {
            roles.push(role.clone());
            role
        }
    };
    declared.into_iter().map(add).collect()
}

/// The new rows go where the first old one was.
fn replace<T>(rows: &mut Vec<T>, old: impl Fn(&T) -> bool, new: Vec<T>) {
    if rows.is_empty() {
        *rows = new;
        return;
    }
    let at = rows.iter().position(&old).unwrap_or(rows.len());
    rows.retain(|row| !old(row));
    rows.splice(at..at, new);
}

fn groups<'d>(nodes: impl Iterator<Item = &'d Node>) -> BTreeSet<Name> {
    nodes.filter_map(|node| node.security_group.as_ref()).collect::<BTreeSet<_>>().into_iter().cloned().collect()
}

/// The part of a policy that is being replaced.
struct Old<'o> {
    namespace: &'o Name,
    /// The security groups that it alone declares.
    groups: BTreeSet<Name>,
}

impl<'o> Old<'o> {
    fn of(document: &Document, namespace: &'o Name) -> Self {
        let old = Self { namespace, groups: BTreeSet::new() };
        let [inside, outside] =
            [true, false].map(|side| groups(document.nodes.iter().filter(|node| old.holds(&node.at) == side)));
        Self { namespace, groups: &inside - &outside }
    }

    fn holds(&self, path: &Path) -> bool {
        path.namespace().is_some_and(|first| first.key() == self.namespace.key())
    }

    fn owns(&self, grant: &Grant) -> bool {
        grant.at.as_ref().is_some_and(|at| self.holds(at))
            || grant.security_group.as_ref().is_some_and(|group| self.groups.contains(group))
    }

    fn check_groups(&self, document: &Document, grants: &[Grant], nodes: &[Node], report: &mut Report<'_>) {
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

    fn check_roles(&self, document: &Document, declared: &[Declared], report: &mut Report<'_>) {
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

    fn name_dropped_denies(&self, document: &Document, new: &[Grant], report: &mut Report<'_>) {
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

/// The roles that these rows grant to, or require by a level.
fn roles_used<'d>(
    document: &Document,
    grants: impl Iterator<Item = &'d Grant>,
    nodes: impl Iterator<Item = &'d Node>,
) -> BTreeSet<Name> {
    let subjects = grants.flat_map(|grant| {
        grant.preset.into_iter().flat_map(|preset| preset.grants()).map(|(to, _)| to).chain(grant.to.clone())
    });
    let mut used: BTreeSet<Name> =
        subjects.filter_map(|to| if let Subject::Role(name) = to { Some(name) } else { None }).collect();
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
