//! The text and the place of each fault that validation finds.

use serde_json::{Value, json};
use tagward_core::{Document, Limits, Policy};

fn document(section: &str, rows: Value) -> Document {
    let namespaces =
        json!([{"name": "uns", "kind": "equipment"}, {"name": "ua", "kind": "folders", "case_sensitive": true}]);
    let mut document = json!({"cluster": "c", "namespaces": namespaces});
    document[section] = rows;
    serde_json::from_value(document).unwrap()
}

fn faults(document: &Document, limits: &Limits) -> Vec<String> {
    document.validate(limits).iter().map(ToString::to_string).collect()
}

#[track_caller]
fn check(section: &str, rows: Value, expected: &[&str]) {
    let document = document(section, rows);
    assert_eq!(faults(&document, &Limits::default()), expected);
    assert_eq!(Policy::compile(&document).unwrap_err().0, document.validate(&Limits::default()));
}

#[test]
fn of_namespaces() {
    check(
        "namespaces",
        ["uns", "UNS", ".."].map(|name| json!({"name": name, "kind": "folders"})).into(),
        &[
            "namespaces[1].name: the namespace `UNS` is declared twice",
            "namespaces[2].name: `..` cannot begin a path: a segment cannot be `..`",
        ],
    );
}

#[test]
fn of_roles() {
    let members = json!(["role:anonymous", "role:Operator", "application:urn:a\tb"]);
    check(
        "roles",
        json!([{"name": "anonymous"}, {"name": "Prüfer"}, {"name": "PRÜFER", "members": members, "levels": ["a", "/"]}]),
        &[
            "roles[0].name: `anonymous` is an implicit role, and cannot be declared",
            "roles[2].name: the role `PRÜFER` is declared twice",
            "roles[2].members[1]: the role `Operator` cannot be a member: only Anonymous, AuthenticatedUser and \
             TrustedApplication can",
            "roles[2].members[2]: `urn:a\\tb` can match nothing: it is empty, or has a control character or a space \
             around it",
            "roles[2].levels[1]: `/` is not a level",
        ],
    );
}

#[test]
fn of_conditions() {
    for key in ["zones", "applications", "exclude_applications", "endpoints", "exclude_endpoints"] {
        let empty =
            format!("roles[0].{key}: a condition cannot be an empty list: list at least one, or leave the key out");
        check("roles", json!([{"name": "R", key: []}]), &[&empty]);
        for text in ["", "urn:a "].into_iter().filter(|_| key != "zones") {
            let why = "can match nothing: it is empty, or has a control character or a space around it";
            check(
                "roles",
                json!([{"name": "R", key: ["urn:b", text]}]),
                &[&format!("roles[0].{key}[1]: `{text}` {why}")],
            );
        }
    }
}

#[test]
fn of_a_grants_shape() {
    check(
        "grants",
        json!([
            {},
            {"to": "user:u", "at": "/"},
            {"preset": "Empty", "to": "user:u", "at": "/"},
            {"preset": "Empty", "deny": ["Read"], "at": "/"},
            {"preset": "Empty", "at": "/", "security_group": "G"},
        ]),
        &[
            "grants[0]: a grant needs `to` or `preset`",
            "grants[0]: a grant needs `at` or `security_group`; `at: /` is the whole cluster",
            "grants[1]: a grant needs `allow` or `deny`",
            "grants[2]: a `preset` takes no `to`, `allow` or `deny`",
            "grants[3]: a `preset` takes no `to`, `allow` or `deny`",
            "grants[4]: a grant takes `at` or `security_group`, not both",
        ],
    );
}

#[test]
fn of_what_a_grant_names() {
    let grants =
        [("Opreator", "usn/a"), ("Nobody", "elsewhere"), ("observer", "UNS/a/b/c/d"), ("Anonymous", "uns/a/b/c/d/e")];
    check(
        "grants",
        grants.map(|(role, at)| json!({"to": format!("role:{role}"), "at": at, "allow": [1]})).into(),
        &[
            "grants[0].to: unknown role `Opreator`: did you mean `role:Operator`?",
            "grants[0].at: unknown namespace `usn`: did you mean `uns`?",
            "grants[1].to: unknown role `Nobody`",
            "grants[1].at: unknown namespace `elsewhere`",
            "grants[3].at: `uns/a/b/c/d/e` is too deep: a namespace of kind `equipment` has area, line, equipment and tag",
        ],
    );
}

#[test]
fn of_a_mask_with_undefined_bits() {
    for mask in [131_072, -2] {
        let error = serde_json::from_value::<tagward_core::Grant>(json!({"allow": [mask]})).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("the mask {mask} has undefined bits: a mask is 0 to 131071, or -1 for All")
        );
    }
}

#[test]
fn of_nodes_declared_twice_in_any_spelling() {
    let paths = ["uns/Wärme", "UNS/WA\u{308}RME", "ua/x", "ua/X", "UA/x", "ua/X", "ua/a/b", r"ua/a\/b", "/"];
    check(
        "nodes",
        paths.map(|at| json!({"at": at})).into(),
        &[
            "nodes[1].at: the node `UNS/WA\u{308}RME` is declared twice, also as `uns/Wärme`",
            "nodes[4].at: the node `UA/x` is declared twice, also as `ua/x`",
            "nodes[5].at: the node `ua/X` is declared twice",
            "nodes[8].at: `/` is not a node: declare this on each namespace",
        ],
    );
}

#[test]
fn of_ids_and_requirements() {
    check(
        "nodes",
        json!([
            {"at": "ua/a", "id": "i=1"},
            {"at": "ua/b", "id": "I=1", "require": {}},
            {"at": "uns", "id": "i=1", "require": {"read": {"any_of": []}, "write": {"all_of": ["a", "/"]}}},
            {"at": "ua/c", "id": ""},
            {"at": "au/d", "id": "\0"},
        ]),
        &[
            "nodes[1].require: `require` cannot be empty: give `read` or `write`",
            "nodes[2].id: the id `i=1` is declared twice, also at `ua/a`",
            "nodes[2].require.read.any_of: a requirement cannot be empty: list at least one level",
            "nodes[2].require.write.all_of[1]: `/` is not a level",
            "nodes[3].id: an id cannot be empty or hold a NUL character",
            "nodes[4].at: unknown namespace `au`: did you mean `ua`?",
            "nodes[4].id: an id cannot be empty or hold a NUL character",
        ],
    );
}

#[test]
fn of_tests() {
    check(
        "tests",
        json!([
            {"operation": "Read", "scope": "uns", "expect": "NotGranted", "reason": "denied"},
            {"operation": "Read", "scope": {"id": "\0"}, "expect": "Allow"},
        ]),
        &[
            "tests[0].reason: `denied` comes with Denied, not with NotGranted",
            "tests[1]: a test cannot hold a NUL character",
        ],
    );
}

#[test]
fn of_limits_each_by_its_name() {
    let mut limits = Limits::default();
    (limits.path_depth, limits.segment_bytes, limits.policy_rows) = (2, 3, 4);
    let nodes = json!([{"at": "ua/a/b"}, {"at": "ua/abc", "require": {"read": {"any_of": ["abcd"]}}}]);
    let expected = [
        "nodes[0].at: the path's depth is 3, over the limit of 2 (limits.path_depth)",
        "nodes[1].require.read.any_of[0]: a segment's length is 4 bytes, over the limit of 3 (limits.segment_bytes)",
    ];
    assert_eq!(faults(&document("nodes", nodes), &limits), expected);
    let tests = json!([{"operation": "Call", "scope": "ua", "with": "ua/a/b", "expect": "Allow"}]);
    let expected = ["tests[0].with: the path's depth is 3, over the limit of 2 (limits.path_depth)"];
    assert_eq!(faults(&document("tests", tests), &limits), expected);
    let expected = ["the policy has 5 rows, over the limit of 4 (limits.policy_rows)"];
    assert_eq!(faults(&document("grants", json!([{}, {}, {}])), &limits), expected);
}

#[test]
fn many_faults_are_shown_as_ten_and_a_count() {
    let shown = Policy::compile(&document("grants", vec![json!({"at": "/"}); 12].into())).unwrap_err().to_string();
    assert!(shown.ends_with("; grants[9]: a grant needs `to` or `preset`; and 2 more"), "{shown}");
}
