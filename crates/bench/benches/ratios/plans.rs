//! What planning a one-row change in 100,000 rows costs, beside compiling them.

use serde_json::{Value, json};
use tagward_bench::{
    Fallible,
    table::{self, Target, quantile},
    timing::{by_turns, seconds},
};
use tagward_core::{Document, Policy, review::plan};

use crate::compiling::compile;

const ROWS: usize = 100_000;
const GROUPS: usize = 1000;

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

pub(crate) fn run() -> Fallible {
    let document: Document = serde_json::from_value(plant())?;
    let old = Policy::compile(&document)?;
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
    let mut timed = Vec::new();
    for (name, row) in rows {
        let mut edited = document.clone();
        if row.get("to").is_some() {
            edited.grants.push(serde_json::from_value(row)?);
        } else {
            edited.nodes.push(serde_json::from_value(row)?);
        }
        let new = Policy::compile(&edited)?;
        timed.push((name, by_turns(5, [&mut || seconds(|| Ok(plan(Some(&old), &new))), &mut || compile(&edited)])?));
    }
    let planning = |(_, [planning, _]): &&(&str, [Vec<f64>; 2])| quantile(planning.iter().copied(), 0.5);
    let slowest = timed.iter().max_by(|a, b| planning(a).total_cmp(&planning(b)));
    for (name, [planning, compiling]) in timed.first().into_iter().chain(slowest) {
        table::times(&format!("Planning {name} ÷ compiling"), planning, compiling, Target::AtMost(5.0));
    }
    Ok(())
}
