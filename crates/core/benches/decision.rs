//! What one decision costs on a five-level plant, as ratios within one run.
//!
//! `cargo bench -p tagward-core --bench decision`

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    error::Error,
    hint::black_box,
    time::{Duration, Instant},
};

use fastrand::Rng;
use serde_json::json;
use tagward_core::{Channel, Document, Grant, Group, GroupName, Operation, Path, Permissions, Policy, Question, Scope};

type Fallible<T> = Result<T, Box<dyn Error>>;

const GROUPS: usize = 500;
const HELD: usize = 20;
const ROWS: usize = 10_000;
const SCOPES: usize = 100_000;
const ROUNDS: usize = 15;
const SLICE: usize = 250;
/// Below the namespace: the name of each level, and how many children each node has there.
const LEVELS: [(&str, usize); 4] = [("area", 10), ("line", 10), ("equipment", 25), ("tag", 100)];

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
fn with_features(mut document: Document, namespace: &str) -> Fallible<Document> {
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

/// The obvious design: a hash map of children at each node, and grants that go by the group's name.
#[derive(Default)]
struct HashTrie {
    children: HashMap<String, HashTrie>,
    grants: Vec<(String, Permissions, Permissions)>,
}

impl HashTrie {
    fn new(document: &Document) -> Self {
        let mut root = Self::default();
        for grant in &document.grants {
            let segments = grant.at.iter().flat_map(Path::segments);
            let node = segments.fold(&mut root, |node, segment| node.children.entry(segment.key().into()).or_default());
            let (allow, deny) = (grant.allow.unwrap_or_default(), grant.deny.unwrap_or_default());
            node.grants.extend(grant.to.iter().map(|to| (to.to_string(), allow, deny)));
        }
        root
    }

    fn allows(&self, groups: &HashSet<String>, needed: Permissions, path: &Path) -> bool {
        let (mut node, mut allowed, mut denied) = (self, Permissions::empty(), Permissions::empty());
        for segment in path.segments() {
            let Some(child) = node.children.get(segment.key()) else { break };
            for (_, allow, deny) in child.grants.iter().filter(|(to, ..)| groups.contains(to)) {
                (allowed, denied) = (allowed | *allow, denied | *deny);
            }
            node = child;
        }
        allowed.contains(needed) && !denied.intersects(needed)
    }
}

/// Asks every question once, and keeps in `best` the shortest time yet for each slice of them.
///
/// A slice is much shorter than a turn on the processor, so other work on the machine hardly shows in its best time.
fn pass(questions: &[(Operation, Scope)], best: &mut [Duration], allows: impl Fn(Operation, &Scope) -> bool) {
    for (slice, best) in questions.chunks(SLICE).zip(best) {
        let start = Instant::now();
        black_box(black_box(slice).iter().filter(|(operation, scope)| allows(*operation, scope)).count());
        *best = start.elapsed().min(*best);
    }
}

fn main() -> Fallible<()> {
    let mut rng = Rng::with_seed(1);
    let document = plant(&mut rng)?;
    let names: Vec<String> = (0..GROUPS).step_by(GROUPS / HELD).map(|group| format!("group-{group}")).collect();
    let groups = names.iter().map(|name| name.parse::<GroupName>().map(Group::from)).collect::<Result<Vec<_>, _>>()?;
    let held: HashSet<String> = names.iter().map(|name| format!("group:{name}")).collect();
    let (mut seen, mut questions) = (BTreeSet::new(), Vec::new());
    while questions.len() < SCOPES {
        let path = path(&mut rng, "uns", LEVELS.len());
        if seen.insert(path.clone()) {
            questions.push((if rng.bool() { Operation::Read } else { Operation::Write }, path.parse::<Scope>()?));
        }
    }

    let trie = HashTrie::new(&document);
    let plain = |operation: Operation, scope: &Scope| {
        scope.path().is_some_and(|path| trie.allows(&held, operation.needs(None), path))
    };
    let ours = |document: &Document| -> Fallible<_> {
        let policy = Policy::compile(document)?;
        let who = policy.principal(Some(&"operator".parse()?), &groups, &Channel::default());
        Ok(move |operation, scope: &Scope| policy.decide(&who, &Question::new(operation, scope)).allows())
    };
    let bare = ours(&document)?;
    let elsewhere = ours(&with_features(document.clone(), "galaxy")?)?;
    let in_play = ours(&with_features(document, "uns")?)?;
    let agreed = |(operation, scope): &(Operation, Scope)| {
        [&bare, &elsewhere, &in_play].iter().all(|allows| allows(*operation, scope) == plain(*operation, scope))
    };
    if !questions.iter().all(agreed) {
        return Err("the contestants do not give the same answers".into());
    }

    let mut best = [(); 4].map(|()| vec![Duration::MAX; SCOPES.div_ceil(SLICE)]);
    for _ in 0..ROUNDS {
        let [first, second, third, fourth] = &mut best;
        pass(&questions, first, &bare);
        pass(&questions, second, &elsewhere);
        pass(&questions, third, &in_play);
        pass(&questions, fourth, plain);
    }
    let nanoseconds = best.map(|slices| slices.iter().sum::<Duration>().as_secs_f64() * 1e9 / SCOPES as f64);
    let ([base, ..], allowed) = (nanoseconds, questions.iter().filter(|(operation, scope)| bare(*operation, scope)));
    println!("{ROWS} rows, {GROUPS} groups, a user in {HELD}; {SCOPES} different scopes, {} allowed", allowed.count());
    let labels = [
        "tagward, no roles or declarations",
        "tagward, all of them in another namespace",
        "tagward, all of them on the path",
        "a plain hash trie, which has none of them",
    ];
    for (label, time) in labels.iter().zip(nanoseconds) {
        println!("{label:44}{time:6.0} ns{:7.2}x", time / base);
    }
    Ok(())
}
