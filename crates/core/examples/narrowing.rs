//! A program adds a check of its own: no write to equipment that is locked out. The check can only take away.
//!
//! Run it with `cargo run -p tagward-core --example narrowing`.

use std::error::Error;

use serde_json::json;
use tagward_core::{Channel, Class, Document, Group, GroupName, Operation, Path, Policy, Question, Scope};

fn main() -> Result<(), Box<dyn Error>> {
    let document: Document = serde_json::from_value(json!({
        "cluster": "brewery",
        "namespaces": [{"name": "uns", "kind": "equipment"}],
        "grants": [{"to": "group:operators", "at": "uns/brewing/line-1", "allow": ["Operator"]}],
    }))?;
    let policy = Policy::compile(&document)?;
    let groups = [Group::from("operators".parse::<GroupName>()?)];
    let operator = policy.principal(Some(&"op1".parse()?), &groups, &Channel::default());

    // What only this program knows. It compares keys, as the namespace does, so no other spelling gets past it.
    let locked_out: Path = "uns/brewing/line-1/kettle".parse()?;
    let is_locked_out = |path: &Path| {
        path.segments().take(locked_out.depth()).map(|s| s.key()).eq(locked_out.segments().map(|s| s.key()))
    };

    for (operation, path) in [
        (Operation::Write, "uns/brewing/line-1/mash/setpoint"),
        (Operation::Write, "uns/brewing/line-1/KETTLE/setpoint"),
        (Operation::Read, "uns/brewing/line-1/kettle/setpoint"),
        (Operation::Write, "uns/brewing/line-2/mash/setpoint"),
    ] {
        let path: Path = path.parse()?;
        let scope = Scope::from(path.clone());
        let reason = policy
            .decide(&operator, &Question::new(operation, &scope))
            .narrow(|| operation.class() != Class::Write || !is_locked_out(&path));
        println!("{operation:5} {path}: {} ({reason})", reason.verdict());
    }
    Ok(())
}
