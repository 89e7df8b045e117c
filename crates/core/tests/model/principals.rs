//! Principals and signers: what they hold, and that they are good for their own policy alone.

use tagward_core::{Channel, Name, Operation, Proof, Question, Reason, Scope};

use crate::plant::{PLANT, compile, session, signer};

fn scope(path: &str) -> Scope {
    path.parse().unwrap()
}

#[test]
fn a_principal_of_another_policy_is_refused_even_by_its_twin() {
    let (policy, twin, hall) = (compile(PLANT), compile(PLANT), scope("galaxy/Hall"));
    let (who, question) = (session(&policy, "brewers"), Question::new(Operation::Read, &hall));
    assert_eq!((policy.derived(&who), policy.decide(&who, &question)), (true, Reason::Granted));
    assert_eq!((twin.derived(&who), twin.decide(&who, &question)), (false, Reason::NoPolicy));
    assert_eq!(twin.decide_with_provenance(&who, &question).0, Reason::NoPolicy);
    assert_eq!(twin.explain(&who, &question).reason, Reason::NoPolicy);
}

#[test]
fn a_signer_or_verifier_of_another_policy_is_an_invalid_signature() {
    let (policy, twin) = (compile(PLANT), compile(PLANT));
    let ask = |path, signers_policy, verifiers_policy| {
        let (scope, first, second) =
            (scope(path), signer(signers_policy, "brewers"), signer(verifiers_policy, "chemists"));
        let question = Question::new(Operation::Write, &scope).signed(Proof::Valid(&first), Proof::Valid(&second));
        policy.decide(&session(&policy, ""), &question)
    };
    assert_eq!(ask("galaxy/Hall/Release", &policy, &twin), Reason::Granted);
    assert_eq!(ask("galaxy/Hall/Release", &twin, &policy), Reason::InvalidSignature);
    assert_eq!(ask("galaxy/Hall/Valve/Batch", &policy, &policy), Reason::Granted);
    assert_eq!(ask("galaxy/Hall/Valve/Batch", &twin, &policy), Reason::InvalidSignature);
    assert_eq!(ask("galaxy/Hall/Valve/Batch", &policy, &twin), Reason::InvalidSignature);
}

#[test]
fn a_verifier_is_needed_where_either_scope_is_a_verified_write() {
    let policy = compile(PLANT);
    let needs = |groups, operation, path, with: Option<&str>| {
        let (scope, with) = (scope(path), with.map(scope));
        policy.needs_verifier(&session(&policy, groups), &Question::new(operation, &scope).with(with.as_ref()))
    };
    assert!(needs("", Operation::Write, "galaxy/Hall/Valve/Batch", None));
    assert!(needs("", Operation::Write, "galaxy/Hall/Release", Some("galaxy/Hall/Valve/Batch")));
    assert!(!needs("", Operation::Write, "galaxy/Hall/Release", None));
    assert!(!needs("", Operation::Read, "galaxy/Hall/Valve/Batch", None));
    assert!(!needs("trainees", Operation::Write, "galaxy/Hall/Valve/Batch", None));
}

#[test]
fn roles_are_listed_implicit_first_and_as_declared() {
    let policy = compile(PLANT);
    let who = session(&policy, "BREWERS");
    assert_eq!(who.roles().iter().map(Name::as_str).collect::<Vec<_>>(), ["Anonymous", "AuthenticatedUser", "Brewer"]);
    assert_eq!(policy.principal(None, &[], &Channel::default()).roles(), ["Anonymous".parse().unwrap()]);
}

#[test]
fn denied_groups_are_those_that_a_deny_names_directly_or_through_a_role() {
    let policy = compile(
        r#"
cluster: c
namespaces: [{name: ns, kind: folders}]
roles:
  - {name: Guest, members: ["group:guests", "group:S-1-5-32-546", "user:visitor", "role:AuthenticatedUser"]}
  - {name: Staff, members: ["group:staff"]}
grants:
  - {to: "role:Staff", at: ns, allow: [All]}
  - {to: "group:readers", at: ns, allow: [Read], deny: [None]}
  - {to: "role:Guest", at: ns/a, deny: [Write]}
  - {to: "group:GUESTS", at: /, deny: [Call]}
  - {to: "group:cn=temps,dc=test", security_group: Pumps, deny: [Write]}
  - {to: "user:intern", at: ns, deny: [Write]}
"#,
    );
    let mut denied: Vec<String> = policy.denied_groups().iter().map(ToString::to_string).collect();
    denied.sort();
    assert_eq!(denied, ["S-1-5-32-546", "cn=temps,dc=test", "guests"]);
}

#[test]
fn narrowing_runs_only_on_an_allow_and_only_takes_away() {
    assert_eq!(Reason::Granted.narrow(|| true), Reason::Granted);
    assert_eq!(Reason::Granted.narrow(|| false), Reason::Narrowed);
    assert_eq!((Reason::Narrowed.verdict().as_str(), Reason::Narrowed.status_code()), ("NotGranted", 0x801F_0000));
    for refusal in Reason::ALL.iter().filter(|reason| **reason != Reason::Granted) {
        assert_eq!(refusal.narrow(|| panic!("the check ran on {refusal}")), *refusal);
    }
}
