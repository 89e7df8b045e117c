//! Each warning, with its place and its words.

use serde_json::{Value, json};
use tagward_testbed::check_or_shrink;

use super::{document, random::Dice};
use crate::{Document, Hop, Policy, review::*};

fn warned(document: &Document) -> Warnings {
    warnings(document, &Policy::compile(document).unwrap())
}

fn check(sections: Value, expected: &[&str]) {
    assert_eq!(Vec::from_iter(warned(&document(sections)).listed.iter().map(Warning::to_string)), expected);
}

#[test]
fn anonymous_writes_are_named_unless_they_are_stopped() {
    check(
        json!({
            "grants": [
                {"to": "role:Anonymous", "at": "uns/a", "allow": ["Call"]},
                {"preset": "TrustApplicationToModify", "at": "uns/b"},
            ],
            "nodes": [
                {"at": "uns/free", "classification": "FreeAccess"},
                {"at": "uns/shut", "classification": "FreeAccess", "require": {"write": {"any_of": ["Authenticated"]}}},
            ],
        }),
        &[
            "grants[0]: anyone can write without signing in: Call at uns/a and below [anonymous_write]",
            "nodes[0].classification: anyone can write without signing in: Write at uns/free and below [anonymous_write]",
        ],
    );
}

#[test]
fn grants_that_do_nothing_are_named() {
    check(
        json!({
            "namespaces": [{"name": "uns", "kind": "folders", "declared_only": true}],
            "grants": [
                {"to": "group:a", "at": "uns", "allow": ["Read"], "deny": ["Write"]},
                {"to": "group:a", "at": "uns/x", "allow": ["Read"]},
                {"to": "group:a", "at": "uns/cut", "allow": ["Read"]},
                {"to": "group:a", "at": "uns/x", "allow": ["WriteTune"]},
                {"to": "group:a", "at": "uns/y", "allow": ["Call"]},
                {"to": "role:Operator", "at": "uns", "allow": ["Read"]},
                {"to": "group:a", "security_group": "s", "allow": ["Read"]},
                {"to": "group:a", "at": "uns", "allow": []},
            ],
            "nodes": [{"at": "uns/x"}, {"at": "uns/cut", "inherit": "none"}],
        }),
        &[
            "grants[1]: this grant is redundant: others at or above it already say the same for group:a [redundant_grant]",
            "grants[3].allow: group:a is denied there all that this grant allows (WriteTune), and a deny always wins [always_denied]",
            "grants[4].at: this grant never applies: uns/y is not declared, and its namespace is declared_only [unknown_path]",
            "grants[5].to: this grant never applies: role:Operator has no members [empty_role]",
            "grants[6].security_group: this grant never applies: no node declares the security group `s` [unused_security_group]",
            "grants[7]: this grant allows and denies nothing [empty_grant]",
        ],
    );
}

#[test]
fn nodes_that_nobody_can_use_are_named() {
    let levels = ["Shift", "SecurityZones/Floor", "Authenticated/Roles/Lead", "Shift/Day"];
    check(
        json!({
            "roles": [{"name": "Lead", "members": ["group:leads"], "zones": ["Floor"], "levels": ["Shift/Night"]}],
            "grants": [{"to": "role:Lead", "at": "uns", "allow": ["VerifyWrite"]}],
            "nodes": [
                {"at": "uns/a", "classification": "VerifiedWrite", "restrictions": ["encryption"]},
                {"at": "uns/b", "classification": "VerifiedWrite", "inherit": "none"},
                {"at": "uns/c", "security_group": "s", "require": {"read": {"all_of": levels}}},
            ],
        }),
        &[
            "nodes[1].classification: nobody can verify a write to uns/b: allow someone VerifyWrite there [no_verifier]",
            "nodes[2].require.read.all_of[3]: nobody can hold the level Shift/Day: no role with members gives it [unreachable_level]",
            "nodes[2].security_group: the security group `s` has no grants [ungranted_security_group]",
        ],
    );
}

#[test]
fn the_list_is_bounded_and_groups_are_named_once() {
    let grants = vec![json!({"to": "group:a", "at": "uns", "allow": ["Read"]}); 151];
    let document = document(json!({"roles": [{"name": "R", "members": ["user:u", "group:b"]}], "grants": grants}));
    let found = warned(&document);
    assert_eq!((found.listed.len(), found.omitted), (100, 50));
    let groups = Vec::from_iter(named_groups(&document).iter().map(|(name, place)| format!("{name} {place}")));
    assert_eq!(groups, ["b roles[0].members[1]", "a grants[0].to"]);
}

#[test]
fn removing_every_grant_that_is_called_idle_changes_nothing() {
    let mut removed = 0;
    for seed in 0..300 {
        let whole: Document = serde_json::from_value(Dice(seed).document()).unwrap();
        check_or_shrink(seed, &whole, |whole| {
            let mut pruned = whole.clone();
            for warning in warned(whole).listed.iter().rev() {
                use WarningCode::*;
                if let (RedundantGrant | UnknownPath | UnusedSecurityGroup | EmptyRole, Hop::Index(row)) =
                    (warning.code, &warning.place.0[1])
                {
                    pruned.grants.remove(*row);
                    removed += 1;
                }
            }
            let plan = plan(Some(&Policy::compile(whole).unwrap()), &Policy::compile(&pruned).unwrap());
            assert!(!plan.has_effect(), "{plan}");
        });
    }
    assert!(removed > 100);
}
