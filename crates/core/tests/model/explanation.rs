//! The words and the fields of provenance and explanations.

use serde_json::json;
use tagward_core::{Explanation, Outcome, Proof, Question, Scope};

use crate::plant::{PLANT, compile, session, signer};

/// `ask` is an operation, then one scope or two. `signers` holds the groups of the signer and of the verifier.
fn explain(groups: &str, ask: &str, signers: &[&str]) -> Explanation {
    let policy = compile(PLANT);
    let (operation, scopes) = ask.split_once(' ').unwrap();
    let scope = |text: &str| if text.contains('=') { Scope::by_id(text) } else { text.parse().unwrap() };
    let scopes: Vec<Scope> = scopes.split(' ').map(scope).collect();
    let signers: Vec<_> = signers.iter().map(|groups| signer(&policy, groups)).collect();
    let proof = |party: usize| signers.get(party).map_or(Proof::Absent, Proof::Valid);
    let question = Question::new(operation.parse().unwrap(), &scopes[0]).with(scopes.get(1)).signed(proof(0), proof(1));
    policy.explain(&session(&policy, groups), &question)
}

/// `expected` is the reason, then the text of each piece of provenance.
#[track_caller]
fn check(groups: &str, ask: &str, signers: &[&str], expected: &[&str]) {
    let Explanation { reason, provenance, .. } = explain(groups, ask, signers);
    let texts = provenance.iter().map(|evidence| evidence.text.as_str());
    assert_eq!([reason.as_str()].into_iter().chain(texts).collect::<Vec<_>>(), expected);
}

#[test]
fn an_allow_cites_the_grants_and_bits_that_counted_from_the_top_down() {
    let (everyone, archivists) =
        ("role:Anonymous is allowed Read at /", "group:archivists is allowed Read at galaxy/Hall");
    check("archivists", "Read galaxy/hall/x", &[], &["granted", everyone, archivists]);
    let pumps = "group:fitters is allowed Write in the security group Pumps, declared at galaxy/Hall/Pump";
    check("fitters", "Write galaxy/Hall/Pump/Speed", &[], &["granted", pumps]);
    check("", "Write galaxy/Hall/Note", &[], &["granted", "galaxy/Hall/Note is classified FreeAccess"]);
    check("", "Read galaxy/Hall/Note", &[], &["granted", everyone]);
    let met = "galaxy/Hall/Valve requires any of Site/Hall, Site/Cellar, which is met";
    check("brewers", "Write galaxy/Hall/Valve", &[], &["granted", "role:Brewer is allowed Write at galaxy/Hall", met]);
}

#[test]
fn a_browsed_ancestor_cites_the_grant_further_down() {
    let direct = "role:Brewer is allowed Browse at galaxy/Hall, so the way down to it can be browsed";
    check("brewers", "Browse galaxy", &[], &["granted", direct]);
    let by_group = "group:fitters is allowed Browse in the security group Pumps, declared at galaxy/Hall/Pump, \
        so the way down to it can be browsed";
    check("fitters", "Browse galaxy/Hall", &[], &["granted", by_group]);
    check("brewers fitters", "Browse galaxy/Hall", &[], &["granted", "role:Brewer is allowed Browse at galaxy/Hall"]);
}

#[test]
fn each_refusal_names_its_cause() {
    let refusals = [
        ("", "Read cellar/x", "unknown_scope", "cellar/x: the policy knows no such namespace, id or path"),
        ("", "Read galaxy i=2", "unknown_scope", "id i=2: the policy knows no such namespace, id or path"),
        ("trainees", "Write galaxy/Hall/Note", "denied", "group:trainees is denied Write at galaxy"),
        (
            "trainees",
            "AlarmShelve i=1",
            "denied",
            "group:trainees is denied AlarmShelve in the security group Pumps, declared at galaxy/Hall/Pump",
        ),
        (
            "",
            "Browse galaxy/Hall/Recipe/x",
            "insecure_channel",
            "the restrictions at galaxy/Hall/Recipe need a channel with the security mode SignAndEncrypt",
        ),
        (
            "brewers",
            "Write galaxy/Hall/Release",
            "signature_required",
            "galaxy/Hall/Release is classified SecuredWrite: the write needs a signature",
        ),
        ("brewers", "Write galaxy/Hall galaxy/Yard", "no_grant", "no grant gives Write at galaxy/Yard"),
    ];
    for (groups, ask, reason, text) in refusals {
        check(groups, ask, &[], &[reason, text]);
    }
    let partly = [
        "no_grant",
        "group:archivists is allowed InsertHistory at galaxy",
        "group:archivists is allowed ModifyHistory at galaxy/Hall",
        "no grant gives DeleteHistory at galaxy/Hall",
    ];
    check("archivists", "HistoryUpdate galaxy/Hall", &[], &partly);
    let unmet = "galaxy/Hall/Valve requires any of Site/Hall, Site/Cellar, which is not met";
    check("archivists", "HistoryInsert galaxy/Hall/Valve", &[], &["level_required", unmet]);
}

#[test]
fn a_signed_write_says_whom_each_piece_concerns() {
    let batch = |signers, expected| check("brewers", "Write galaxy/Hall/Valve/Batch", signers, expected);
    let granted = [
        "granted",
        "galaxy/Hall/Valve/Batch is classified VerifiedWrite",
        "for the signer: role:Brewer is allowed Write at galaxy/Hall",
        "for the signer: galaxy/Hall/Valve requires any of Site/Hall, Site/Cellar, which is met",
        "for the verifier: group:chemists is allowed VerifyWrite at galaxy/Hall",
    ];
    batch(&["brewers", "chemists brewers"], &granted);
    let alone = "galaxy/Hall/Valve/Batch is classified VerifiedWrite: the write needs a second person to verify it";
    let twice = "galaxy/Hall/Valve/Batch is classified VerifiedWrite: the credentials are wrong, or signer and \
        verifier are one account";
    let refusals: [(&[&str], _); 5] = [
        (&["brewers"], ["verifier_required", alone]),
        (&["brewers chemists"; 2], ["invalid_signature", twice]),
        (&["", "trainees"], ["no_grant", "for the signer: no grant gives Write at galaxy/Hall/Valve/Batch"]),
        (&["brewers", ""], ["no_grant", "for the verifier: no grant gives VerifyWrite at galaxy/Hall/Valve/Batch"]),
        (
            &["brewers", "trainees"],
            ["denied", "for the verifier: group:trainees is denied Write, VerifyWrite at galaxy"],
        ),
    ];
    for (signers, expected) in refusals {
        check("brewers", "Write galaxy/Hall/Valve/Batch", signers, &expected);
    }
}

#[test]
fn evidence_has_who_where_and_which_bits_as_fields() {
    let mut fields = json!(explain("fitters", "Write i=1", &[]).provenance);
    fields[0].as_object_mut().unwrap().remove("text");
    let (to, at) = ("group:fitters", "galaxy/Hall/Pump");
    assert_eq!(
        fields,
        json!([{"effect": "allow", "to": to, "at": at, "security_group": "Pumps", "permissions": ["Write"]}])
    );
}

#[test]
fn a_walk_stops_at_every_level_and_shows_what_is_cut_off() {
    let grant =
        |to, allow| json!([{"to": to, "security_group": null, "allow": [allow], "deny": [], "allow_applies": false}]);
    let recipe = json!({
        "at": "galaxy/Hall/Recipe",
        "inherit": "none",
        "restrictions": ["encryption", "browse"],
        "require": {"read": {"all_of": ["Public"]}},
    });
    let stops = json!([
        {"node": {"at": "/"}, "grants": grant("role:Anonymous", "Read")},
        {"node": {"at": "galaxy"}, "grants": []},
        {"node": {"at": "galaxy/Hall"}, "grants": grant("role:Brewer", "Operator")},
        {"node": recipe, "grants": []},
        {"node": {"at": "galaxy/Hall/Recipe/Step"}, "grants": []},
    ]);
    let walk = json!({"party": "session", "stops": stops, "needed": ["Read"], "allowed": [], "denied": []});
    assert_eq!(json!(explain("brewers", "Read galaxy/Hall/Recipe/Step", &[]).walks), json!([walk]));

    let walks = explain("brewers", "Write galaxy/Hall/Valve/Batch i=1", &["brewers", "chemists"]).walks;
    let ends =
        walks.iter().map(|walk| format!("{} {} {}", walk.party, walk.needed, walk.stops.last().unwrap().node.at));
    let expected = [
        "session Write galaxy/Hall/Valve/Batch",
        "signer Write galaxy/Hall/Valve/Batch",
        "verifier VerifyWrite galaxy/Hall/Valve/Batch",
        "session Write galaxy/Hall/Pump",
    ];
    assert_eq!(ends.collect::<Vec<_>>(), expected);
}

/// One mark for each of the eleven steps: passed, failed or not reached.
fn marks(explanation: Explanation) -> String {
    assert!(explanation.steps.iter().map(|step| step.number).eq(1..=11));
    let mark = |outcome| match outcome {
        Outcome::Passed => '+',
        Outcome::Failed => 'x',
        Outcome::NotReached => '.',
    };
    explanation.steps.iter().map(|step| mark(step.outcome)).collect()
}

#[test]
fn the_steps_show_how_far_a_decision_came() {
    assert_eq!(marks(explain("", "Read galaxy", &[])), "+++++++++++");
    assert_eq!(marks(explain("", "Read cellar", &[])), "++++x......");
    assert_eq!(marks(explain("trainees", "Write galaxy", &[])), "+++++x.....");
    assert_eq!(marks(explain("", "Write galaxy", &[])), "+++++++++x.");
    assert_eq!(explain("", "Read galaxy", &[]).steps[6].check, "the channel meets the restrictions");
}

#[test]
fn a_denied_signer_is_met_only_after_step_9() {
    assert_eq!(marks(explain("", "Write galaxy/Hall/Release", &["trainees"])), "+++++x+++..");
    assert_eq!(marks(explain("", "Write galaxy/Hall/Valve/Batch", &["brewers", "trainees"])), "+++++x+++..");
    assert_eq!(marks(explain("", "Write galaxy/Hall/Release galaxy/Hall/Total", &["trainees"])), "+++++x+....");
}
