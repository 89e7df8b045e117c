//! Plans a one-row change in 100,000 rows, and fails if that takes over five times as long as compiling them.

use std::{error::Error, hint::black_box, sync::Arc};

use rustix::time::{ClockId, clock_gettime};
use serde_json::{Value, json};
use tagward_core::{
    Channel, Document, Group, GroupName, Name, Policy, Tree,
    review::{Comparison, plan, warnings},
};

const ROWS: usize = 100_000;
const GROUPS: usize = 1000;
const TARGET: f64 = 5.0;

/// The least processor time of three runs, in milliseconds, and the last result.
fn timed<T>(mut work: impl FnMut() -> T) -> (f64, T) {
    let now = || {
        let time = clock_gettime(ClockId::ThreadCPUTime);
        time.tv_sec as f64 * 1e3 + time.tv_nsec as f64 / 1e6
    };
    let mut run = || {
        let (start, result) = (now(), black_box(work()));
        (now() - start, result)
    };
    let earlier = run().0.min(run().0);
    let (last, result) = run();
    (last.min(earlier), result)
}

/// 10 areas, 100 lines and 5,000 machines. Half the rows are grants, and half declare tags.
fn plant() -> Value {
    let line = |n: usize| format!("uns/area-{}/line-{}", n % 10, n / 10 % 10);
    let machine = |n: usize| format!("{}/machine-{}", line(n), n / 100 % 50);
    let group = |n: usize| format!("group:team-{}", n % GROUPS);
    let role = |n: usize| json!({"name": format!("Panel{n}"), "members": [group(n), group(n + 500)], "zones": [format!("Room{n}")]});
    let grant = |n: usize| match n {
        0..10 => json!({"to": format!("role:Panel{n}"), "at": format!("uns/area-{n}"), "allow": ["Engineer"]}),
        10..210 => json!({"to": group(n), "at": line(n), "allow": ["ReadOnly"]}),
        _ if n.is_multiple_of(47) => json!({"to": group(n / 7), "at": machine(n), "deny": ["Write"]}),
        _ if n.is_multiple_of(3) => json!({"to": group(n / 7), "at": machine(n), "allow": ["Operator"]}),
        _ => json!({"to": group(n / 7), "at": format!("{}/tag-{}", machine(n), n / 5000), "allow": ["Operator"]}),
    };
    let tag = |n: usize| {
        let classification = ["-1", "-1", "Operate", "Tune", "-1", "ViewOnly", "SecuredWrite"].get(n % 7).copied();
        json!({"at": format!("{}/tag-{}", machine(n), n / 5000), "id": format!("i={n}"), "classification": classification})
    };
    json!({
        "cluster": "plant",
        "namespaces": [{"name": "uns", "kind": "equipment"}],
        "roles": Vec::from_iter((0..10).map(role)),
        "grants": Vec::from_iter((0..ROWS / 2).map(grant)),
        "nodes": Vec::from_iter((0..ROWS / 2 - 11).map(tag)),
    })
}

fn main() -> Result<(), Box<dyn Error>> {
    let document: Document = serde_json::from_value(plant())?;
    let (compiling, old) = timed(|| Policy::compile(&document));
    let old = Arc::new(old?);
    println!("compiling {} rows: {compiling:.0} ms", document.rows());
    let rows = [
        (
            "an allow at a machine",
            json!({"to": "group:team-1", "at": "uns/area-1/line-1/machine-1", "allow": ["Call"]}),
        ),
        ("a group's allow at the cluster", json!({"to": "group:team-1", "at": "/", "allow": ["Engineer"]})),
        ("a group's deny at the cluster", json!({"to": "group:visitors", "at": "/", "deny": ["Write"]})),
        ("everyone's allow at the cluster", json!({"to": "role:Anonymous", "at": "/", "allow": ["ReadOnly"]})),
        ("everyone's deny at the namespace", json!({"to": "role:Anonymous", "at": "uns", "deny": ["Write"]})),
        ("inherit at the namespace", json!({"at": "uns", "inherit": "none"})),
        ("a classification at the namespace", json!({"at": "uns", "classification": "Tune"})),
        ("a restriction at the namespace", json!({"at": "uns", "restrictions": ["encryption"]})),
        (
            "a level at the namespace",
            json!({"at": "uns", "require": {"write": {"any_of": ["Authenticated/Roles/Panel1"]}}}),
        ),
    ];
    let mut worst: f64 = 0.0;
    for (name, row) in rows {
        let mut edited = document.clone();
        if row.get("to").is_some() {
            edited.grants.push(serde_json::from_value(row)?);
        } else {
            edited.nodes.push(serde_json::from_value(row)?);
        }
        let new = Policy::compile(&edited)?;
        // Timed beside each plan, since a busy machine is not equally slow throughout.
        let compiling = timed(|| Policy::compile(&edited)).0;
        let (planning, found) = timed(|| plan(Some(&old), &new));
        let lines = found.changes.len() + found.combinations.len();
        println!("{name:<36}{planning:>6.0} ms {:>5.2} x compiling {lines:>6} lines", planning / compiling);
        worst = worst.max(planning / compiling);
    }
    println!("warnings: {:.0} ms", timed(|| warnings(&document, &old)).0);
    let (indexing, tree) = timed(|| Tree::new(old.clone()));
    println!("tree: {indexing:.0} ms to index, {:.1} ms to search it all", timed(|| tree.search("absent", 50)).0);
    let mut edited = document.clone();
    edited
        .grants
        .push(serde_json::from_value(json!({"to": "group:visitors", "at": "uns/area-1/line-1", "deny": ["Write"]}))?);
    println!("100,000 sessions' losses by a deny at a line: {:.0} ms", sessions(&old, &Policy::compile(&edited)?)?);
    if worst > TARGET {
        Err(format!("a plan took {worst:.2} times as long as compiling, over {TARGET}").into())
    } else {
        Ok(())
    }
}

/// Each session is in two teams, and one in a hundred is a visitor too.
fn sessions(old: &Policy, new: &Policy) -> Result<f64, Box<dyn Error>> {
    let group = |name: String| name.parse::<GroupName>().map(Group::from);
    let groups = |n: usize| {
        let teams = [n % GROUPS, n / GROUPS].map(|team| format!("team-{team}"));
        teams.into_iter().chain(n.is_multiple_of(100).then(|| "visitors".into())).map(group).collect()
    };
    let sessions: Vec<Vec<Group>> = (0..100_000).map(groups).collect::<Result<_, _>>()?;
    let (user, channel): (Name, _) = ("someone".parse()?, Channel::default());
    let count = || {
        let mut comparison = Comparison::new(Some(old), new);
        sessions.iter().filter_map(|groups| comparison.losses(Some(&user), groups, &channel)).count()
    };
    Ok(timed(count).0)
}
