//! Restrictions that miss their path: patterns, which are faults, and misspellings, which are warnings.

use serde_json::{Value, json};

use super::document;
use crate::{Document, Limits, Policy, review::*};

fn deny(at: &str) -> Value {
    json!({"to": "group:temps", "at": at, "deny": ["Write"]})
}

/// A document for each kind of row that restricts, at this path.
fn restricting(at: &str, other_nodes: &[Value]) -> Vec<Document> {
    let declarations = [
        ("classification", json!("ViewOnly")),
        ("restrictions", json!(["signing"])),
        ("require", json!({"write": {"any_of": ["Authenticated"]}})),
        ("security_group", json!("Vats")),
        ("inherit", json!("none")),
    ];
    let nodes =
        declarations.map(|(key, value)| json!({"nodes": ([&[json!({"at": at, key: value})], other_nodes].concat())}));
    nodes.into_iter().chain([json!({"grants": [deny(at)], "nodes": other_nodes})]).map(document).collect()
}

fn suggestions(document: &Document) -> Vec<String> {
    near_misses(document).into_iter().map(|fault| fault.suggestion.unwrap_or_default()).collect()
}

#[test]
fn a_restriction_at_a_pattern_is_a_fault_but_still_compiles() {
    let parent = Some("uns/a");
    let cases = [
        ("uns/a/*", parent),
        ("uns/a/**", parent),
        ("uns/a/#", parent),
        ("uns/a/* ", parent),
        ("uns/+/b", None),
        ("uns/a/vat*", None),
    ];
    for (at, suggestion) in cases {
        for document in restricting(at, &[]) {
            let faults = document.validate(&Limits::default());
            assert!(
                faults.len() == 1 && faults[0].message.contains("A path already covers all below it"),
                "{faults:?}"
            );
            assert_eq!(faults[0].suggestion.as_deref(), suggestion);
            let warned = warnings(&document, &Policy::compile(&document).unwrap()).listed;
            assert!(warned.iter().any(|it| it.code == WarningCode::UnknownPath && it.place == faults[0].place));
        }
    }
    let harmless = json!({
        "grants": [{"to": "group:g", "at": "uns/a/*", "allow": ["Read"]}, deny("uns/C#"), deny("uns/24V+")],
        "nodes": [{"at": "uns/a/#"}],
    });
    assert_eq!(document(harmless).validate(&Limits::default()), []);
}

#[test]
fn a_node_with_an_id_says_that_a_tag_is_really_so_named() {
    let real = [json!({"at": "uns/Kp*/value", "id": "kp"})];
    for document in restricting("uns/KP*", &real).into_iter().chain(restricting("uns/kp*/limit", &real)) {
        assert_eq!((document.validate(&Limits::default()), near_misses(&document)), (vec![], vec![]));
    }
    for (at, nodes) in [("uns/Kp*/*", real), ("uns/Kp*", [json!({"at": "uns/Kp*/value"})])] {
        assert!(restricting(at, &nodes).iter().all(|document| document.validate(&Limits::default()).len() == 1));
    }
    let own = document(json!({"nodes": [{"at": "uns/#", "id": "count", "classification": "ViewOnly"}]}));
    assert_eq!(own.validate(&Limits::default()), []);
}

#[test]
fn a_misspelt_restriction_gets_the_path_that_was_meant() {
    let plant = [json!({"at": "uns/cheese/line-1/knife/speed"}), json!({"at": "uns/cheese/line-1/Brine tank"})];
    for (at, meant) in [
        ("uns/cheese/line-1/knfie", "uns/cheese/line-1/knife"),
        ("uns/chese/line-1/knife", "uns/cheese/line-1/knife"),
        ("uns/cheese/line1/knife", "uns/cheese/line-1/knife"),
        ("uns/cheese/line-1/knife ", "uns/cheese/line-1/knife"),
        ("uns/cheese/line-1/brine\u{a0}tank", "uns/cheese/line-1/Brine tank"),
        ("uns/cheese/line-1/kni\u{200b}fe", "uns/cheese/line-1/knife"),
        ("uns/cheese/line-2/ press", "uns/cheese/line-2/press"),
        ("uns/cheese/line-1/*knife", ""),
    ] {
        for document in restricting(at, &plant) {
            assert_eq!(suggestions(&document), [meant], "{at}");
        }
    }
    for at in
        ["uns/cheese/line-2", "uns/cheese/line-1/knife", "uns/cheese/line-1/KNIFE", "uns/brine/line-1/knfie", "uns"]
    {
        assert!(restricting(at, &plant).iter().all(|document| near_misses(document).is_empty()), "{at}");
    }
}

#[test]
fn any_other_mention_of_a_path_confirms_it() {
    let knife = json!({"at": "uns/knife", "classification": "Tune"});
    let lone = json!({"grants": [deny("uns/knfie")], "nodes": [knife]});
    assert_eq!(suggestions(&document(lone.clone())), ["uns/knife"]);
    for (section, row) in [
        ("grants", json!({"to": "group:g", "at": "uns/knfie", "allow": ["Read"]})),
        ("tests", json!({"operation": "Read", "scope": "uns/knfie/x", "expect": "NotGranted"})),
    ] {
        let mut sections = json!({"grants": [deny("uns/knfie")], "nodes": [{"at": "uns/knife"}], "tests": []});
        sections[section].as_array_mut().unwrap().push(row);
        assert_eq!(near_misses(&document(sections)), []);
    }
}

#[test]
fn the_namespace_decides_about_case_and_a_grant_gets_one_warning() {
    let document = document(json!({
        "namespaces": [{"name": "uns", "kind": "folders", "case_sensitive": true, "declared_only": true}],
        "grants": [deny("uns/knife")],
        "nodes": [{"at": "uns/Knife"}],
    }));
    let warned = warnings(&document, &Policy::compile(&document).unwrap()).listed;
    assert_eq!(
        Vec::from_iter(warned.iter().map(Warning::to_string)),
        ["grants[0].at: this grant never applies: uns/knife is not declared, and its namespace is declared_only: \
        did you mean `uns/Knife`? [unknown_path]"]
    );
}
