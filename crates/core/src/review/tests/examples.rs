//! What an administrator reads, word for word.

use std::sync::Arc;

use serde_json::{Value, json};

use super::policy;
use crate::{Channel, Group, GroupName, Operation, Reason, Tree, review::*};

fn planned(old: Value, new: Value) -> String {
    let plan = plan(Some(&policy(old)), &policy(new));
    assert_eq!(serde_json::from_value::<Plan>(json!(plan)).unwrap(), plan);
    plan.to_string().replace(Plan::ASSUMES, "").trim_end().to_owned()
}

fn allow(to: &str, at: &str, what: &str) -> Value {
    json!({"to": to, "at": at, "allow": [what]})
}

fn group(name: &str) -> Group {
    name.parse::<GroupName>().unwrap().into()
}

#[test]
fn all_channels_but_one_kind_are_said_as_an_exception() {
    let roles = json!([{"name": "Historian", "members": ["application:urn:h"]}]);
    let historian = allow("role:Historian", "uns", "Call");
    let old = json!({"roles": roles, "grants": [historian, allow("group:ops", "uns", "Call")]});
    assert_eq!(
        planned(old, json!({"roles": roles, "grants": [historian]})).lines().next().unwrap(),
        "- group:ops loses Call, except on a signed channel and from the application urn:h and where the application \
         is trusted"
    );
}

#[test]
fn a_rewrite_has_no_effect() {
    let old = json!({"grants": [allow("group:ops", "uns/a", "Operator"), allow("group:ops", "uns/a/b", "Read")]});
    let new =
        json!({"roles": [{"name": "R", "members": ["group:OPS"]}], "grants": [allow("role:R", "UNS/A", "Operator")]});
    assert_eq!(planned(old, new), "No decision changes.");
}

#[test]
fn a_change_names_its_role_conditions_and_exceptions() {
    let with = |zones: &[&str]| {
        json!({
            "roles": [{"name": "Panel", "members": ["group:night"], "zones": zones}],
            "grants": [allow("role:Panel", "uns/line", "Call")],
            "nodes": [{"at": "uns/line/safety", "inherit": "none"}],
        })
    };
    assert_eq!(
        planned(with(&["Floor", "Office"]), with(&["Floor"])),
        "- group:night (as role:Panel) loses Call, only in the zone Office and outside the zone Floor
    at uns/line and below, except at uns/line/safety and below
    now: no grant gives Call at uns/line"
    );
}

#[test]
fn a_deny_to_a_group_without_allows_has_an_effect() {
    let ops = allow("group:ops", "uns", "Call");
    let deny = json!({"to": "group:contractors", "at": "uns/boiler", "deny": ["Call"]});
    assert_eq!(
        planned(json!({"grants": [ops]}), json!({"grants": [ops, deny]})),
        "- group:contractors, together with other groups, loses Call
    within uns/boiler
    for example: group:contractors + group:ops at uns/boiler"
    );
}

#[test]
fn levels_that_only_two_groups_hold_together_have_an_effect() {
    let with = |levels: &[&str]| {
        json!({
            "roles": [{"name": "A", "members": ["group:a"], "levels": ["A"]}, {"name": "B", "members": ["group:b"], "levels": ["B"]}],
            "grants": [allow("role:Anonymous", "uns", "Call")],
            "nodes": [{"at": "uns/x", "require": {"write": {"all_of": levels}}}],
        })
    };
    assert_eq!(
        planned(with(&["A", "B", "C"]), with(&["A", "B"])),
        "+ someone in several groups gains Call\n    within uns/x\n    for example: group:a + group:b at uns/x"
    );
}

#[test]
fn what_holds_for_everyone_is_said_once() {
    let ops = allow("group:ops", "uns/a", "Read");
    assert_eq!(
        planned(json!({"grants": [ops]}), json!({"grants": [ops, allow("role:AuthenticatedUser", "/", "Call")]})),
        "+ any signed-in user gains Call\n    at uns and below\n    now: role:AuthenticatedUser is allowed Call at /"
    );
}

#[test]
fn a_first_policy_gives_all_that_it_allows() {
    let new = policy(json!({
        "roles": [{"name": "Hmi", "members": ["application:urn:hmi"]}],
        "grants": [allow("role:Hmi", "uns/a", "Browse")],
    }));
    let plan = plan(None, &new);
    let [change] = plan.changes.as_slice() else { panic!("{plan}") };
    assert_eq!(change.who, Who::Application("urn:hmi".into()));
    assert_eq!(listed(&change.areas, "; ", 9), "at uns (this node only); at uns/a and below");
}

#[test]
fn the_options_of_a_namespace_count() {
    let with = |kind: &str, case_sensitive: bool| {
        let namespaces = json!([{"name": "uns", "kind": kind, "case_sensitive": case_sensitive}]);
        json!({"namespaces": namespaces, "grants": [allow("group:ops", "uns/Line", "Call")]})
    };
    assert_eq!(
        planned(with("folders", false), with("folders", true)),
        "- group:ops loses Call\n    at uns/LINE and below\n    now: no grant gives Call at uns/LINE"
    );
    assert!(
        planned(with("folders", true), with("folders", false)).starts_with("+ group:ops gains Call\n    at uns/LINE")
    );
    assert!(
        planned(with("folders", true), with("equipment", true)).starts_with("~ the namespace uns changes from folders")
    );
    let removed = planned(with("folders", false), json!({"namespaces": []}));
    assert!(removed.starts_with("- group:ops loses Call\n    at uns/Line and below"), "{removed}");
}

#[test]
fn an_id_that_moves_takes_its_answers_along() {
    let with = |at: &str| json!({"grants": [allow("user:kim", "uns/a", "Call")], "nodes": [{"at": at, "id": "i=1"}]});
    assert_eq!(planned(with("uns/a/x"), with("uns/a/y")), "No decision changes.");
    let text = planned(with("uns/a/x"), with("uns/b"));
    assert!(text.starts_with("~ the id `i=1` moves from uns/a/x to uns/b\n    - user:kim loses Call\n"), "{text}");
}

#[test]
fn too_many_zones_never_pass_for_no_effect() {
    let zones = Vec::from_iter((0..9).map(|n| format!("z{n}")));
    let with = |at: &str| {
        let grants = [allow("role:R", "uns", "Call"), allow("role:R", at, "Call")];
        policy(json!({"roles": [{"name": "R", "members": ["group:g"], "zones": zones}], "grants": grants}))
    };
    let plan = plan(Some(&with("uns/a")), &with("uns/b"));
    assert!(plan.changes.is_empty() && plan.incomplete && plan.has_effect());
}

#[test]
fn a_session_keeps_what_another_group_gives() {
    let day = allow("group:day", "uns", "Call");
    let (old, new) =
        (policy(json!({"grants": [day, allow("group:night", "uns", "Call")]})), policy(json!({"grants": [day]})));
    let (mut comparison, user) = (Comparison::new(Some(&old), &new), "kim".parse().ok());
    assert_eq!(comparison.losses(user.as_ref(), &[group("night"), group("day")], &Channel::default()), None);
    let lost = comparison.losses(user.as_ref(), &[group("night")], &Channel::default()).unwrap();
    assert_eq!(lost.changes[0].abilities, [Ability { part: Part::Perform, operation: Operation::Call }]);
}

#[test]
fn who_can_lists_signers_verifiers_and_the_denied() {
    let deny = json!({"to": "group:visitors", "at": "uns", "deny": ["VerifyWrite"]});
    let policy = policy(json!({
        "grants": [allow("group:ops", "uns", "Write"), allow("user:kim", "uns", "VerifyWrite"), deny],
        "nodes": [{"at": "uns/valve", "classification": "VerifiedWrite"}],
    }));
    let text = who_can(&policy, Operation::Write, &"uns/valve".parse().unwrap()).unwrap().to_string();
    let heads = Vec::from_iter(text.lines().filter(|line| !line.starts_with(' ')));
    assert_eq!(
        heads.join("\n"),
        "everyone: sending a signed Write
group:ops: signing Write with a verifier
user:kim: verifying writes

Denied, whatever else they are:
group:visitors: verifying writes"
    );
    assert!(text.contains("because: for the signer: group:ops is allowed Write at uns"), "{text}");
    assert_eq!(who_can(&policy, Operation::Read, &"other/x".parse().unwrap()), Err(Reason::UnknownScope));
}

#[test]
fn what_can_gives_each_grant_once() {
    let policy = policy(json!({
        "grants": [{"to": "group:ops", "at": "uns/a", "allow": ["Call", "AddNode"]}],
        "nodes": [{"at": "uns", "restrictions": ["signing"]}],
    }));
    assert_eq!(
        what_can(&policy, "kim".parse().ok().as_ref(), &[group("ops")], None).to_string(),
        "at uns/a and below: Call, AddNode, only on a signed channel\n    because: group:ops is allowed Call, AddNode at uns/a"
    );
    assert_eq!(what_can(&policy, None, &[], None).to_string(), "Nothing.");
}

#[test]
fn the_tree_pages_searches_and_lists() {
    let tree = Tree::new(Arc::new(policy(json!({
        "namespaces": [{"name": "uns", "kind": "folders", "declared_only": true}, {"name": "empty", "kind": "folders"}],
        "roles": [{"name": "R", "members": ["user:Zoe"]}],
        "grants": [allow("user:kim", "uns/B", "Read"), allow("user:kim", "uns/typo", "Read"), {"to": "role:R", "security_group": "s", "deny": ["Read"]}],
        "nodes": [{"at": "uns/c"}, {"at": "uns/B", "security_group": "s", "id": "i=1"}, {"at": "uns/B/Pump"}, {"at": "uns/a"}],
    }))));
    let page = tree.children(&"UNS".parse().unwrap(), 1, 1);
    assert_eq!(
        json!(page),
        json!({"total": 3, "items": [{
            "name": "B", "node": {"at": "uns/B", "id": "i=1", "security_group": "s"}, "children": 1,
            "grants": [{"to": "user:kim", "allow": ["Read"], "deny": []}, {"to": "role:R", "security_group": "s", "allow": [], "deny": ["Read"]}],
        }]})
    );
    assert_eq!(tree.get(&"/".parse().unwrap()).unwrap().children, 2);
    assert_eq!(tree.children(&"uns/none".parse().unwrap(), 0, 9).total, 0);
    let found = |text: &str, limit| Vec::from_iter(tree.search(text, limit).into_iter().map(|branch| branch.name));
    assert_eq!([found("pUM", 9), found("i=1", 9), found("p", 1)], [["Pump"], ["B"], ["empty"]]);
    assert_eq!(listed(&Vec::from_iter(tree.paths(&"uns".parse().unwrap(), 1)), " ", 9), "uns/B uns/B/Pump uns/c");
    assert_eq!(listed(&tree.policy().users(), " ", 9), "kim Zoe");
}
