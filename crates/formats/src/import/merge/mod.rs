//! Puts what was imported into a policy: in place of a namespace, or in addition to it.

mod nodes;
mod replaced;

use foldhash::HashSet;
pub(super) use nodes::{combine, node_key};
use replaced::groups;
pub(super) use replaced::{GrantKey, Replaced, grant_key, roles_in_grants};
use tagward_core::review::near_misses;
use tagward_core::{
    Channel, Document, Fault, Grant, Hop, Limits, Node, Operation, Path, Policy, Question, Reason, Role, Scope,
};

use super::draft::{Coverage, Draft};
use super::outcome::Summary;
use super::report::Report;
use super::roles::Declared;
use crate::cell::is_wildcard;

pub(super) fn finish(draft: Draft<'_>, existing: Option<Document>, report: &mut Report<'_>) -> (Document, Summary) {
    let mut document = existing.unwrap_or_else(|| Document::new(draft.options.cluster.clone()));
    let old = Replaced::of(&document, &draft);
    let Draft {
        options,
        extras,
        coverage,
        namespace,
        root,
        roles,
        mut grants,
        mut nodes,
        tags,
        writable_by_anyone,
        ..
    } = draft;
    if document.cluster != options.cluster {
        report.error(None, format!("--into holds the cluster `{}`, not `{}`", document.cluster, options.cluster));
    }
    let declared = roles.finish(report);
    nodes.iter_mut().for_each(confirm_name);
    // Another product's paths are the plant's own, but a table's were typed.
    let earlier_misses = (coverage != Coverage::Namespace)
        .then(|| misspelt_paths(&document).map(|(path, _)| path).collect::<HashSet<_>>());
    let mut summary = Summary { nodes: nodes.len(), grants: grants.len(), roles: Vec::new(), tags, writable_by_anyone };
    let is_new = !extras.all_namespaces && document.namespaces.iter().all(|known| known.name != namespace.name);
    let listed_tags: Option<Vec<_>> = matches!(coverage, Coverage::Tables { tags: Some(_), .. })
        .then(|| nodes.iter().map(|node| node.at.clone()).collect());
    // A table means the policy's own roles and security groups. Another product's names must stay apart from them.
    match coverage {
        _ if document.namespaces.is_empty() => {}
        Coverage::Namespace => {
            old.check_groups(&document, &grants, &nodes, report);
            old.check_roles(&document, &declared, report);
        }
        Coverage::Tables { .. } if extras.add || extras.all_namespaces => {}
        Coverage::Tables { .. } => old.check_groups(&document, &grants, &[], report),
    }
    match coverage {
        _ if extras.add => {
            let kept_root = Some(&root).filter(|_| coverage == Coverage::Namespace && !is_new);
            add_grants(&mut document.grants, grants, kept_root, report);
            nodes::add(&mut document, nodes, report);
        }
        Coverage::Namespace => {
            grants.extend(surviving_denies(&document, &old, &nodes));
            replace_grants(&mut document, &old, grants, report);
            replace(&mut document.nodes, |node| old.holds(&node.at), nodes);
        }
        Coverage::Tables { grants: has_grants, tags } => {
            if has_grants {
                replace_grants(&mut document, &old, grants, report);
            }
            if let Some(columns) = tags {
                nodes::replace_tags(&mut document, &old, nodes, columns, report);
            }
        }
    }
    if is_new || (coverage == Coverage::Namespace && !extras.add) {
        replace(&mut document.namespaces, |known| known.name == options.namespace, vec![namespace]);
    }
    summary.roles = add_roles(&mut document.roles, declared);
    if !report.stopped() {
        check(&document, &options.limits, report);
    }
    if let Some(earlier) = earlier_misses.filter(|_| !report.stopped()) {
        for (_, fault) in misspelt_paths(&document).filter(|(path, _)| !earlier.contains(path)) {
            report.warn(None, format!("in the result, {fault}"));
        }
    }
    if let Some(tags) = listed_tags {
        (summary.tags, summary.writable_by_anyone) = (tags.len(), count_writable(&document, tags));
    }
    (document, summary)
}

/// Each restriction that probably misses its place, with its path.
fn misspelt_paths(document: &Document) -> impl Iterator<Item = (Path, Fault)> {
    near_misses(document).into_iter().filter_map(|fault| {
        let path = match fault.place.0.as_slice() {
            [Hop::Key(section), Hop::Index(row), ..] if section == "grants" => {
                document.grants.get(*row)?.at.as_ref()?
            }
            [_, Hop::Index(row), ..] => &document.nodes.get(*row)?.at,
            _ => return None,
        };
        Some((path.clone(), fault))
    })
}

/// An imported node that looks like a wildcard is really so named, since the tables refuse any other. In a policy
/// it is the id that says so.
fn confirm_name(node: &mut Node) {
    if node.id.is_none() && node.at.segments().skip(1).any(|segment| is_wildcard(segment.as_str().trim())) {
        node.id = Some(node.at.to_string());
    }
}

/// A deny to a security group still means what it did, as long as the new `nodes` declare the group.
fn surviving_denies(document: &Document, old: &Replaced<'_>, nodes: &[Node]) -> Vec<Grant> {
    let denies = document.grants.iter().filter(|grant| grant.deny.is_some() && old.owns(grant));
    let mut denies = denies.filter_map(|grant| Some((grant, grant.security_group.as_ref()?))).peekable();
    let still = denies.peek().map(|_| groups(nodes.iter())).unwrap_or_default();
    denies
        .filter(|(_, group)| still.contains(*group))
        .map(|(grant, _)| Grant { allow: None, ..grant.clone() })
        .collect()
}

fn replace_grants(document: &mut Document, old: &Replaced<'_>, new: Vec<Grant>, report: &mut Report<'_>) {
    if !document.grants.is_empty() {
        old.name_dropped_denies(document, &new, report);
    }
    replace(&mut document.grants, |grant| old.owns(grant), new);
}

/// Adds the grants that are not there yet. What a product allows everywhere by default is not added at `kept_root`,
/// since it would open the parts of that namespace that the import is not about.
fn add_grants(grants: &mut Vec<Grant>, new: Vec<Grant>, kept_root: Option<&Path>, report: &mut Report<'_>) {
    let mut known: HashSet<_> = grants.iter().map(grant_key).collect();
    for grant in new.into_iter().filter(|grant| known.insert(grant_key(grant))) {
        match (&grant.to, grant.allow, kept_root) {
            (Some(to), Some(allow), Some(root)) if grant.at.as_ref() == Some(root) => report.note(
                None,
                format!(
                    "the source allows {allow} to {to} everywhere; that is not added, so the grants of `{root}` decide"
                ),
            ),
            _ => grants.push(grant),
        }
    }
}

/// How many of these tags a session can write without signing in, by the whole policy.
fn count_writable(document: &Document, tags: Vec<Path>) -> usize {
    let Ok(policy) = Policy::compile(document) else { return 0 };
    let anyone = policy.principal(None, &[], &Channel::default());
    let writable = |tag: &Scope| policy.decide(&anyone, &Question::new(Operation::Write, tag)) == Reason::Granted;
    tags.into_iter().map(Scope::from).filter(writable).count()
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
