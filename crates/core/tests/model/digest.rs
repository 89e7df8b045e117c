//! A digest is stable from version to version, and follows every field.

use std::collections::HashMap;

use crate::plant::{compile, read};

const POLICY: &str = r#"
cluster: c
namespaces: [{name: a, kind: folders}, {name: b, kind: equipment, case_sensitive: true, browse_ancestors: false}]
roles:
  - {name: R, members: ["group:m"], applications: [u1], exclude_applications: [u2], zones: [Z], levels: [L]}
  - {name: S, endpoints: [e1], exclude_endpoints: [e2]}
grants:
  - {to: "group:g", at: a/x/y, allow: [Read]}
  - {to: "user:u", security_group: G, deny: [Write]}
  - {preset: RoleBasis, at: /}
nodes:
  - {at: a/n, id: i=1, inherit: none, classification: Tune, security_group: H, restrictions: []}
  - {at: b, require: {read: {any_of: [K]}, write: {all_of: [M]}}}
tests:
  - {name: t, user: v, groups: [w], channel: {endpoint: e3}, operation: Call, scope: a/s, with: a/w, expect: NotGranted}
"#;

/// Replicas of different versions compare digests. If this fails, mend the code and not the value.
#[test]
fn its_value_never_changes() {
    assert_eq!(compile(POLICY).digest().to_string(), "683b1cf42ce4aacb961e41de75df3974");
    assert_eq!(read(&POLICY.replace("cluster: c", "cluster: C")).digest(), read(POLICY).digest());
}

#[test]
fn it_ignores_the_order_of_rows_but_not_their_number() {
    let mut document = read(POLICY);
    document.namespaces.reverse();
    document.roles.reverse();
    document.grants.reverse();
    document.nodes.reverse();
    assert_eq!(document.digest(), read(POLICY).digest());
    document.grants.push(document.grants[0].clone());
    assert_ne!(document.digest(), read(POLICY).digest());
}

#[test]
fn it_ignores_no_field() {
    let changes = "cluster: c>cluster: d|name: a>name: A|folders>equipment|folders>folders, declared_only: true|\
        sensitive: true>sensitive: false|ancestors: false>ancestors: true|name: S>name: T|group:m>user:m|u1>u3|u2>u3|\
        [Z]>[Y]|[L]>[L/L]|e1>e4|e2>e4|group:g>user:g|group:g>group:h|a/x/y>a/xy|a/x/y>a/x/Y|a/x/y>a/x\\/y|\
        at: a/x/y>security_group: a|[Read]>[Browse]|allow>deny|[Read]>[Read], deny: [None]|[Write]>[Call]|\
        group: G>group: F|RoleBasis>Empty|at: />at: a|a/n>a/m|i=1>i=2|none>namespace|Tune>Operate|group: H>group: F|\
        []>[signing]|, restrictions: []>|any_of>all_of|[K]>[M]|[M]>[K]|name: t>name: s|user: v>user: w|[w]>[v]|e3>e4|\
        Call>Read|a/s>a/t|a/w>a/t|NotGranted>Denied|NotGranted>NotGranted, reason: no_grant";
    let mut seen = HashMap::from([(read(POLICY).digest(), "no change")]);
    for change in changes.split('|') {
        let (from, to) = change.split_once('>').unwrap();
        assert_eq!(POLICY.matches(from).count(), 1, "{change}");
        assert_eq!(seen.insert(read(&POLICY.replace(from, to)).digest(), change), None, "{change}");
    }
}
