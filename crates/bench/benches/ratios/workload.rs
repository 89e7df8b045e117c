//! A seeded plant five levels deep, a user, and the questions asked of it.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::json;
use tagward_core::{Channel, Document, Grant, Group, GroupName, Operation, Permissions, Policy, Principal, Scope};

use crate::Fallible;

const GROUPS: usize = 500;
const HELD: usize = 20;
const ROWS: usize = 10_000;
const SCOPES: usize = 100_000;
/// Below the namespace: the name of each level, and how many children each node has there.
const LEVELS: [(&str, usize); 4] = [("area", 10), ("line", 10), ("equipment", 25), ("tag", 100)];

pub(crate) const USER: &str = "operator";

pub(crate) struct Workload {
    pub(crate) document: Document,
    /// The user's groups.
    pub(crate) groups: Vec<String>,
    /// Reads and writes, each of another scope.
    pub(crate) questions: Vec<(Operation, Scope)>,
}

impl Workload {
    pub(crate) fn new() -> Fallible<Self> {
        let mut rng = Rng::with_seed(1);
        let document = plant(&mut rng)?;
        let groups = (0..GROUPS).step_by(GROUPS / HELD).map(|group| format!("group-{group}")).collect();
        let (mut seen, mut questions) = (BTreeSet::new(), Vec::new());
        while questions.len() < SCOPES {
            let path = path(&mut rng, "uns", LEVELS.len());
            if seen.insert(path.clone()) {
                questions.push((if rng.bool() { Operation::Read } else { Operation::Write }, path.parse()?));
            }
        }
        Ok(Self { document, groups, questions })
    }

    /// A document compiled, and what the user holds under it.
    pub(crate) fn compile(&self, document: &Document) -> Fallible<(Policy, Principal)> {
        let groups = self.groups.iter().map(|name| name.parse::<GroupName>().map(Group::from));
        let (policy, groups) = (Policy::compile(document)?, groups.collect::<Result<Vec<_>, _>>()?);
        let who = policy.principal(Some(&USER.parse()?), &groups, &Channel::default());
        Ok((policy, who))
    }
}

fn path(rng: &mut Rng, namespace: &str, depth: usize) -> String {
    let levels = LEVELS.iter().take(depth);
    levels.fold(namespace.to_owned(), |path, (level, width)| format!("{path}/{level}-{}", rng.usize(..width)))
}

/// Allows and denies to groups, and nothing else.
fn plant(rng: &mut Rng) -> Fallible<Document> {
    let namespaces = json!([{"name": "uns", "kind": "equipment"}, {"name": "galaxy", "kind": "folders"}]);
    let mut document: Document = serde_json::from_value(json!({"cluster": "plant", "namespaces": namespaces}))?;
    for _ in 0..ROWS {
        let depth = match rng.u8(..100) {
            0 => 1,
            1..10 => 2,
            10..60 => 3,
            _ => 4,
        };
        let (to, at) = (format!("group:group-{}", rng.usize(..GROUPS)).parse()?, path(rng, "uns", depth).parse()?);
        document.grants.push(match rng.u8(..20) {
            0 => Grant::deny(to, at, Permissions::Write),
            1..10 => Grant::allow(to, at, "ReadOnly".parse()?),
            _ => Grant::allow(to, at, "Operator".parse()?),
        });
    }
    Ok(document)
}

/// The same plant with roles, and with every kind of declaration on the areas and lines of `namespace`.
pub(crate) fn with_features(mut document: Document, namespace: &str) -> Fallible<Document> {
    for role in 0..50 {
        let (name, members) = (format!("role-{role}"), [format!("group:group-{}", role * 5)]);
        let role = json!({"name": name, "members": members, "zones": ["Default"], "levels": ["Site/Hall"]});
        document.roles.push(serde_json::from_value(role)?);
        let grant = json!({"to": format!("role:{name}"), "security_group": "Pumps", "allow": ["WriteTune"]});
        document.grants.push(serde_json::from_value(grant)?);
    }
    document.grants.push(serde_json::from_value(json!({"preset": "RoleBasis", "at": "galaxy"}))?);
    for area in 0..10 {
        let (at, levels) = (format!("{namespace}/area-{area}"), json!({"any_of": ["Site"]}));
        let node = json!({"at": at, "id": at, "inherit": "namespace", "require": {"read": levels, "write": levels}});
        document.nodes.push(serde_json::from_value(node)?);
        for line in 0..10 {
            let at = format!("{at}/line-{line}");
            let node = json!({"at": at, "security_group": "Pumps", "classification": "Operate", "restrictions": []});
            document.nodes.push(serde_json::from_value(node)?);
        }
    }
    Ok(document)
}
