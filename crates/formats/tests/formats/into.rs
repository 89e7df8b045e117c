//! What every importer shares: `--into`, `--prefix`, `--role` and progress.

use std::cell::RefCell;

use tagward_formats::import::Format::{Csv, Galaxy};
use tagward_formats::import::{Options, Source, import};

use crate::galaxy::{DUMP, RIGHTS};
use crate::imported::*;

const FILES: Files<'_> = &[("dump.csv", DUMP), ("rights.csv", RIGHTS)];

fn into(rest: &str) -> Options {
    let mut options = options();
    options.into = Some(document(&format!(
        "cluster: c\nnamespaces: [{{name: NS, kind: equipment}}, {{name: other, kind: folders}}]\n{rest}"
    )));
    options
}

#[test]
fn one_namespace_is_replaced_and_the_rest_is_kept() {
    let options = into(
        "
roles: [{name: Tuner, members: ['group:chosen']}]
grants:
  - {to: 'user:old', at: ns, allow: [All]}
  - {to: 'role:Tuner', security_group: Pumps, allow: [Write]}
  - {to: 'user:eve', security_group: Pumps, deny: [Write]}
  - {to: 'user:bob', at: ns/P2, deny: [Read]}
  - {to: 'user:old', at: other, allow: [Read]}
  - {to: 'user:gone', at: /, deny: [All]}
nodes: [{at: ns/Old, security_group: Pumps}, {at: other/x, classification: ViewOnly}]
tests: [{user: old, operation: Write, scope: ns/Old, expect: Allow}]",
    );
    let first = imported_with(Galaxy, FILES, options.clone());
    decides(
        &first.document,
        "
        old Write ns/P2 no_grant
        old Read other/x granted
        old Write other/x not_writable
        gone Read ns/P2 denied
        eve+Operator Write ns/P2 denied
        u+chosen WriteTune ns/P2 granted
        u+chosen Write ns/P2 no_grant
        u+Tuner WriteTune ns/P2 no_grant",
    );
    let said = warnings(&first);
    assert!(
        said[1].starts_with("warning: a test of --into now fails, so the result cannot be installed: tests[0]"),
        "{said:?}"
    );
    assert_eq!(said[2], "warning: grants[3] of --into, which denies Read to user:bob, goes with the old namespace");
    let mut again = options;
    again.into = Some(first.document.clone());
    assert_eq!(imported_with(Galaxy, FILES, again).document, first.document);
}

#[test]
fn names_that_would_merge_stop_it_until_there_is_a_prefix() {
    let cases = [
        ("nodes: [{at: other/x, security_group: PUMPS}]", "security group `Pumps`"),
        ("grants: [{to: 'role:operator', at: other, allow: [Write]}]", "role `Operator`"),
        ("grants: [{preset: RoleBasis, at: other}]", "role `Operator`"),
        ("nodes: [{at: other, require: {write: {any_of: [Authenticated/Roles/Tuner]}}}]", "role `Tuner`"),
    ];
    for (rest, name) in cases {
        let mut options = into(rest);
        let said = attempt(Galaxy, FILES, options.clone()).unwrap_err().to_string();
        let expected = format!(
            "error: the {name} would merge with the one that another namespace of --into uses: keep them apart with --prefix"
        );
        assert!(said.to_lowercase().contains(&expected.to_lowercase()), "{said}");
        options.prefix = "G1.".to_owned();
        let import = imported_with(Galaxy, FILES, options);
        decides(&import.document, "u+Operator Write ns/P2 granted\nu+Operator Write other/x no_grant");
        assert!(import.summary.to_string().starts_with("role G1.Operator: group:Operator\n"));
    }
}

#[test]
fn a_role_can_be_given_other_members_but_must_exist() {
    let with = |role: &str| {
        let mut options = options();
        options.roles = ["group:day", "user:nia"].map(|member| (role.parse().unwrap(), member.parse().unwrap())).into();
        attempt(Galaxy, FILES, options)
    };
    decides(
        &with("operator").unwrap().document,
        "u+day Write ns/P2 granted\nnia Write ns/P2 granted\nu+Operator Write ns/P2 no_grant",
    );
    assert!(
        with("Operater").unwrap_err().to_string().ends_with(
            "error: --role names `Operater`, but the import declares no such role: did you mean `Operator`?"
        )
    );
}

#[test]
fn another_cluster_or_an_empty_file_is_refused() {
    let mut options = into("");
    options.cluster = "d".parse().unwrap();
    assert!(
        attempt(Galaxy, FILES, options)
            .unwrap_err()
            .to_string()
            .ends_with("error: --into holds the cluster `c`, not `d`")
    );
    assert_eq!(refusal(Galaxy, &[("dump.csv", "\n")]), "error: dump.csv: the file is empty");
}

#[test]
fn progress_rises_to_one() {
    let table = format!("Who,Path,Allow,Note\n{}", format!("user:a,b,Read,{}\n", "x".repeat(1000)).repeat(1000));
    let shares = RefCell::new(Vec::new());
    import(Csv, &[Source { name: "t", bytes: table.as_bytes() }], options(), &|share| shares.borrow_mut().push(share))
        .unwrap();
    let shares = shares.into_inner();
    assert!(shares.len() > 2 && shares.is_sorted() && shares.last() == Some(&1.0), "{shares:?}");
}
