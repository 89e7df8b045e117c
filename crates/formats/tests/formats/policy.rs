//! Policy documents: what is read, what is refused and how, and what is written.

use tagward_core::{Document, Fault, Limits, Place};
use tagward_formats::policy::{self, RejectionKind};

const HEAD: &str = "cluster: c\nnamespaces: [{name: uns, kind: equipment}]\n";
const FULL: &str = r#"cluster: brewery
namespaces:
  - {name: uns, kind: equipment}
  - {name: galaxy, kind: folders, case_sensitive: true, browse_ancestors: false, declared_only: true}
roles:
  - {name: Panel, members: ["group:Qualität", "application:urn:a"], zones: ["007"], levels: [Site/Hall]}
grants:
  - {to: "group:operators", at: uns/brewing/line-1, allow: [Operator]}
  - {to: "role:Panel", security_group: Utilities, deny: [Write]}
  - {preset: RoleBasis, at: /}
nodes:
  - {at: "galaxy/pH\\/Temp", id: "nsu=urn:a;i=1", inherit: none, classification: Tune, restrictions: []}
  - {at: galaxy/Boiler house, security_group: Utilities, require: {write: {any_of: [Site/Hall]}}}
tests:
  - {user: op1, channel: {security_mode: Sign}, operation: Read, scope: {id: "nsu=urn:a;i=1"}, expect: Allow}
"#;

fn read(text: &str) -> Document {
    policy::read(text.as_bytes(), &Limits::default()).unwrap()
}

#[track_caller]
fn check(text: &str, kind: RejectionKind, expected: &[&str]) {
    let rejection = policy::read(text.as_bytes(), &Limits::default()).unwrap_err();
    assert_eq!(rejection.faults.iter().map(ToString::to_string).collect::<Vec<_>>(), expected);
    assert_eq!(rejection.kind, kind);
}

#[test]
fn what_is_written_is_stable_and_reads_back() {
    let document = read(FULL);
    assert_eq!(policy::to_yaml(&document), FULL);
    let json = policy::to_json(&document);
    assert_eq!(read(&json), document);
    assert_eq!(serde_json::from_str::<Document>(&json).unwrap(), document);
    let empty = Document::new("c".parse().unwrap());
    assert_eq!([read(&policy::to_yaml(&empty)), read(&policy::to_json(&empty))], [empty.clone(), empty]);
}

#[test]
fn version_1_is_the_default_and_a_newer_one_is_the_only_fault() {
    assert_eq!(read(&format!("version: 1\n{FULL}")), read(FULL));
    assert_eq!(read(r#"{"version": 1, "cluster": "c", "namespaces": []}"#), read("cluster: c\nnamespaces: []"));
    check(
        &format!("{HEAD}shifts: []\nversion: 2\ngrants: [{{during: night}}]"),
        RejectionKind::Malformed,
        &["4:10: the policy is of version 2, and this tagward reads version 1: upgrade tagward"],
    );
    for wrong in ["0", "1.1", "one", "[1]", ""] {
        let rejection = policy::read(format!("{HEAD}version: {wrong}").as_bytes(), &Limits::default()).unwrap_err();
        assert!(rejection.to_string().contains("version: expected the format's version, 1"), "{rejection}");
    }
}

#[test]
fn any_text_survives_both_formats() {
    let pieces = [
        "", "a", " ", "-", ":", "#", ",", "]", "}", "\"", "'", "\\", "\n", "\u{85}", "\u{a0}", "\u{2028}", "\u{feff}",
        "é", "😀", "null", "~", "1", "<<", "*", "/",
    ];
    let mut document = read(FULL);
    let test = document.tests.pop().unwrap();
    for a in pieces {
        for b in pieces {
            for name in [format!("{a}{b}"), format!("x{a}{b}")] {
                document.tests.push(tagward_core::Test { name: Some(name), ..test.clone() });
            }
        }
    }
    assert!(read(&policy::to_yaml(&document)) == document);
    assert!(read(&policy::to_json(&document)) == document);
}

#[test]
fn names_stay_as_written() {
    let document = read(
        "cluster: 007\nnamespaces: [{name: 1.10, kind: folders}, {name: NO, kind: folders}, {name: true, kind: folders}]\ntests: [{operation: Read, scope: 1.10, expect: Allow}]",
    );
    let yaml = policy::to_yaml(&document);
    for written in ["cluster: \"007\"", "name: \"1.10\"", "name: \"NO\"", "name: \"true\"", "scope: \"1.10\""] {
        assert!(yaml.contains(written), "{yaml}");
    }
}

#[test]
fn every_way_of_saving_gives_the_same_document() {
    for text in [FULL.to_owned(), policy::to_json(&read(FULL))] {
        for bytes in crate::saved_again(&text) {
            assert_eq!(policy::read(&bytes, &Limits::default()).unwrap(), read(FULL));
        }
    }
}

#[test]
fn every_fault_is_given_at_once() {
    let text = r#"cluster: c
namespaces: [{name: uns, kind: equipmnet}]
roles:
  - {name: Panel, members: [ops, "role:Panel"], zones: }
grnats:
  - {to: "role:Panel", at: uns/a, allow: [Raed, Write, 131072]}
  - {to: "role:Pnael", at: usn/a, alow: [Read]}
  - {to: "user:a", at: uns//a, deny: [Write], deny: [Read]}
  - {to: "user:a", allow: [Read]}
nodes:
  - {at: uns/a, require: {write: {any_of: [a], all_of: [b]}}, colour: red}
  - {at: UNS/A}
  - uns/b
tests:
  - {scope: {namespace: uns, aera: a}, reason: no_grant}
"#;
    check(
        text,
        RejectionKind::Invalid,
        &[
            "2:32: namespaces[0].kind: unknown kind of namespace `equipmnet`: did you mean `equipment`?",
            "4:29: roles[0].members[0]: `ops` must begin with one of `group:`, `user:`, `role:`, `application:`",
            "4:34: roles[0].members[1]: the role `Panel` cannot be a member: only Anonymous, AuthenticatedUser and TrustedApplication can",
            "4:54: roles[0].zones: expected a list, found no value: give one, or leave this out",
            "5:1: grnats: unknown key `grnats`: did you mean `grants`?",
            "6:43: grants[0].allow[0]: unknown permission `Raed`: did you mean `Read`?",
            "6:56: grants[0].allow[2]: the mask 131072 has undefined bits: a mask is 0 to 131071, or -1 for All",
            "7:10: grants[1].to: unknown role `Pnael`: did you mean `role:Panel`?",
            "7:28: grants[1].at: unknown namespace `usn`: did you mean `uns`?",
            "7:35: grants[1].alow: unknown key `alow`: did you mean `allow`?",
            "8:24: grants[2].at: `uns//a` is not a path: a segment cannot be empty",
            "8:47: grants[2].deny: the key `deny` is given twice",
            "9:5: grants[3]: a grant needs `at` or `security_group`; `at: /` is the whole cluster",
            "11:34: nodes[0].require.write: expected exactly one of the keys any_of, all_of",
            "11:63: nodes[0].colour: unknown key `colour`; the keys are at, id, inherit, classification, security_group, restrictions, require",
            "12:10: nodes[1].at: the node `UNS/A` is declared twice, also as `uns/a`",
            "13:5: nodes[2]: expected keys and values, found `uns/b`",
            "15:5: tests[0]: the key `operation` is missing",
            "15:5: tests[0]: the key `expect` is missing",
            "15:30: tests[0].scope.aera: unknown key `aera`: did you mean `area`?",
        ],
    );
}

#[test]
fn a_lost_declaration_does_not_fault_its_uses() {
    let text =
        "cluster: c\nnamespaces: [{kind: folders}]\nroles: Panel\ngrants: [{to: 'role:Panel', at: uns, allow: [Read]}]";
    let expected = ["2:14: namespaces[0]: the key `name` is missing", "3:8: roles: expected a list, found `Panel`"];
    check(text, RejectionKind::Invalid, &expected);
}

#[test]
fn json_has_places_too() {
    let text = "{\"$schema\": \"x\", \"cluster\": 7,\n\"namespaces\": [], \"namespaces\": [],\n\"nodes\": [{\"at\": \"/\"}, {\"at\": \"é\", \"id\": null}]}";
    check(
        text,
        RejectionKind::Invalid,
        &[
            "1:2: $schema: unknown key `$schema`; the keys are version, cluster, namespaces, roles, grants, nodes, tests",
            "1:29: cluster: expected text in quotes, found `7`",
            "2:19: namespaces: the key `namespaces` is given twice",
            "3:18: nodes[0].at: `/` is not a node: declare this on each namespace",
            "3:42: nodes[1].id: expected text, found no value: give one, or leave this out",
        ],
    );
}

#[test]
fn a_file_holds_one_whole_document() {
    let malformed = |text: &str, expected: &str| check(text, RejectionKind::Malformed, &[expected]);
    malformed("# nothing\n", "1:1: the file is empty");
    malformed(&format!("{HEAD}---\n{HEAD}"), "3:1: a second document begins here: a file holds only one");
    malformed(&format!("{HEAD}grants: !include more.yaml"), "3:18: the YAML tag `!include` has no meaning here");
    malformed(
        &format!("{HEAD}grants:\n  - {{at: uns"),
        "4:5: unclosed bracket '{': close it, or see whether the file was cut short",
    );
    let json = policy::to_json(&read(HEAD));
    malformed(&json.repeat(2), "7:1: more follows the end of the document: a file holds only one");
    malformed(&json[..json.len() - 2], "5:4: the file ends in the middle of its JSON: it was cut short");
}

#[test]
fn anchors_and_merges_work() {
    let anchored = "grants:\n- &g {to: 'user:a', at: &p uns/a, allow: &b [Read]}\n- {to: 'user:b', at: *p, deny: *b}\n- {<<: *g, to: 'user:c'}";
    let plain = "grants:\n- {to: 'user:a', at: uns/a, allow: [Read]}\n- {to: 'user:b', at: uns/a, deny: [Read]}\n- {to: 'user:c', at: uns/a, allow: [Read]}";
    assert_eq!(read(&format!("{HEAD}{anchored}")), read(&format!("{HEAD}{plain}")));
}

#[test]
fn nesting_and_aliases_are_bounded() {
    let last = |text: String| {
        let rejection = policy::read(text.as_bytes(), &Limits::default()).unwrap_err();
        (rejection.kind, rejection.faults.last().unwrap().fault.message.clone())
    };
    let deep = (RejectionKind::Malformed, "nested more than 32 levels deep".to_owned());
    assert_eq!(last(format!("{{\"grants\": {}", "[".repeat(100_000))), deep);
    assert_eq!(last(format!("{HEAD}grants: {}", "[".repeat(100_000))), deep);
    assert_eq!(last(format!("{HEAD}grants:\n{}x", "- ".repeat(100_000))), deep);
    assert_eq!(last(format!("{HEAD}grants: &a [*a]")).1, "this alias is inside its own anchor");
    let levels = (1..20).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(10)));
    let (kind, message) = last(format!("{HEAD}a0: &a0 lol\n{}", levels.collect::<String>()));
    assert_eq!(kind, RejectionKind::TooLarge);
    assert!(message.starts_with("anchors and aliases expand past the limit of "), "{message}");
}

#[test]
fn limits_are_named() {
    let refusal = |change: fn(&mut Limits)| {
        let mut limits = Limits::default();
        change(&mut limits);
        policy::read(FULL.as_bytes(), &limits).map(drop).map_err(|rejection| (rejection.kind, rejection.to_string()))
    };
    let too_large = |message: &str| Err((RejectionKind::TooLarge, message.to_owned()));
    assert_eq!(refusal(|limits| (limits.policy_rows, limits.policy_bytes) = (9, FULL.len())), Ok(()));
    assert_eq!(
        refusal(|limits| limits.policy_rows = 8),
        too_large("the policy has more rows than the limit of 8 (limits.policy_rows)")
    );
    let message = format!("the policy has {} bytes, over the limit of 9 (limits.policy_bytes)", FULL.len());
    assert_eq!(refusal(|limits| limits.policy_bytes = 9), too_large(&message));
}

#[test]
fn a_flood_of_faults_is_cut_off() {
    for row in ["{at: x}", "{at: }"] {
        let text = format!("{HEAD}nodes:\n{}", format!("- {row}\n").repeat(1500));
        let faults = policy::read(text.as_bytes(), &Limits::default()).unwrap_err().faults;
        assert_eq!(
            (faults.len(), faults[1000].to_string()),
            (1001, "there are more faults than these 1000".to_owned())
        );
    }
}

#[test]
fn a_place_is_found_and_shown_afterwards() {
    let places = [Place::row("grants", 2).key("at"), Place::default(), Place::row("namespaces", 0).key("absent")];
    let located = policy::locate(FULL.as_bytes(), places.map(|place| Fault::new(place, "look")));
    let expected = "\
warning: grants[2].at: look
  --> p.yaml:10:29
 10 |   - {preset: RoleBasis, at: /}
    |                             ^
warning: look
  --> p.yaml
warning: namespaces[0].absent: look
  --> p.yaml:3:5
 3 |   - {name: uns, kind: equipment}
   |     ^
";
    assert_eq!(policy::render("warning", "p.yaml", FULL.as_bytes(), &located), expected);
}

#[test]
fn the_committed_schema_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/policy.schema.json");
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        std::fs::write(path, policy::schema()).unwrap();
    }
    // As values, since the order of keys depends on which features of `serde_json` the build has.
    let value = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
    let current = value(&std::fs::read_to_string(path).unwrap()) == value(&policy::schema());
    assert!(current, "run `UPDATE_SCHEMA=1 cargo test -p tagward-formats schema`");
    assert!(!policy::schema().contains("null"));
}
