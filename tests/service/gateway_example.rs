//! Runs the Python example of `docs/gateways.md` as it is printed there.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use serde_json::json;
use tagward_testbed::{PASSWORD, Site};

use crate::rig::{LEVEL, plant};

#[test]
fn the_python_example_follows_a_revocation_and_ends_with_its_session() {
    let (_, rest) = include_str!("../../docs/gateways.md").split_once("```python\n").unwrap();
    let site = Site::embedded("");
    site.write("watch.py", rest.split_once("```").unwrap().0);
    site.add_user("alice", &["operators"]);
    let replica = site.start();
    replica.admin.install(&plant("brewing"));
    let mut python = Command::new("python3");
    python.arg(site.path("watch.py")).args(["plant", "alice", LEVEL]).stdout(Stdio::piped());
    python.envs([
        ("TAGWARD_URL", replica.url()),
        ("TAGWARD_KEY", &site.gateway),
        ("PASSWORD", PASSWORD),
        ("no_proxy", "*"),
    ]);
    let mut python = python.spawn().unwrap();
    let mut lines = BufReader::new(python.stdout.take().unwrap()).lines().map(Result::unwrap);

    assert_eq!(lines.next().unwrap(), "0x00000000 granted");
    replica.admin.install(&plant("packing"));
    assert_eq!(lines.next().unwrap(), "0x801F0000 no_grant");
    replica.admin.post("/v1/clusters/plant/rollback", json!({ "to": 1 })).expect(201);
    assert_eq!(lines.next().unwrap(), "0x00000000 granted");
    let listed = replica.gateway.get("/v1/sessions").expect(200);
    replica.gateway.delete(&format!("/v1/sessions/{}", listed["sessions"][0]["id"].as_str().unwrap())).expect(204);
    assert_eq!(Vec::from_iter(lines), ["0x80250000 unknown_session"]);
    assert!(python.wait().unwrap().success());
}
