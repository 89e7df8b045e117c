//! The policy that these tests install, and the requests that they share.

use serde_json::{Value, json};
use tagward_testbed::{Api, PASSWORD, Replica, eventually};

pub(crate) const LEVEL: &str = "uns/brewing/kettle/level";
pub(crate) const SECURED: &str = "uns/brewing/kettle/valve";
pub(crate) const LOBBY: &str = "uns/lobby";

/// Operators may read and write in `area`, and anyone may read the lobby.
pub(crate) fn policy(area: &str) -> String {
    format!(
        "cluster: plant
namespaces: [{{name: uns, kind: equipment}}]
grants:
  - {{to: 'group:operators', at: uns/{area}, allow: [Read, Write]}}
  - {{to: 'role:Anonymous', at: {LOBBY}, allow: [Read]}}
nodes: [{{at: {SECURED}, classification: SecuredWrite}}]
"
    )
}

/// Has Alice sign a write, and requires that it is allowed.
#[track_caller]
pub(crate) fn sign(gateway: &Api, session: &str, comment: &str) {
    let signature = json!({ "user": "alice", "password": PASSWORD, "comment": comment });
    let request = json!({ "session": session, "operation": "Write", "scope": SECURED, "signature": signature });
    assert_eq!(gateway.post("/v1/authorize", request).expect(200)["reason"], "granted");
}

/// The audit records that a query finds, the oldest first, once there are `count` of them.
#[track_caller]
pub(crate) fn await_records(replica: &Replica, query: &str, count: usize) -> Vec<Value> {
    let mut found = Vec::new();
    eventually(&format!("{count} records match {query}"), || {
        let page = replica.admin.get(&format!("/v1/audit?limit=10000&{query}")).expect(200);
        found = page["records"].as_array().unwrap().iter().rev().cloned().collect();
        found.len() >= count
    });
    assert_eq!(found.len(), count, "{found:#?}");
    found
}

#[track_caller]
pub(crate) fn await_reason(gateway: &Api, session: &str, scope: &str, reason: &str) {
    eventually(&format!("reading {scope} is {reason}"), || gateway.reason(session, "Read", scope) == reason);
}
