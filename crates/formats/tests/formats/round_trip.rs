//! An export as a table, imported back into its policy.

use tagward_core::Document;
use tagward_formats::export::to_csv;
use tagward_formats::import::Format::Csv;
use tagward_formats::import::ImportBuilder;

use crate::imported::*;

fn policy() -> Document {
    document(
        r#"cluster: c
namespaces: [{name: ns, kind: equipment}, {name: Other, kind: folders, case_sensitive: true}]
roles: [{name: Panel, members: ['group:ops'], zones: [Hall]}]
grants:
  - {to: 'user:gone', at: /, deny: [All]}
  - {to: 'role:Observer', at: NS/a, allow: [Read]}
  - {to: 'role:PANEL', at: ns, allow: [Read], deny: [Call]}
  - {preset: RoleBasis, at: other}
  - {to: 'group:temps, trainees', at: 'Other/[x]a / b', deny: [Write]}
  - {to: "group:Everyone", at: "ns/All", allow: []}
  - {to: "group:a\u00a0b", at: "ns/a/x\u00a0y", deny: [1], allow: [Write]}
  - {to: 'group:cn=a\,b,dc=x', security_group: Shared, allow: [Write]}
  - {to: 'user:eve', security_group: Own, deny: [Write]}
  - {to: 'user:eve', security_group: Nowhere, allow: [Write]}
nodes: [{at: ns/a, security_group: Shared}, {at: Other/a, security_group: Shared}, {at: ns/b, security_group: Own}]"#,
    )
}

#[test]
fn an_unedited_export_changes_nothing() {
    let cases = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/cases")).unwrap();
    let cases = cases.map(|entry| document(&std::fs::read_to_string(entry.unwrap().path()).unwrap()));
    for policy in cases.chain([policy()]).filter(|policy| !policy.grants.is_empty()) {
        let export = to_csv(&policy).text;
        for (namespace, all) in policy.namespaces.iter().flat_map(|it| [(it, false), (it, true)]) {
            let mut options = options();
            (options.cluster, options.namespace) = (policy.cluster.clone(), namespace.name.clone());
            (options.into, options.strict) = (Some(policy.clone()), true);
            let builder = ImportBuilder::new(Csv, options);
            let import = run(if all { builder.all_namespaces() } else { builder }, &[("t", &export)]);
            let import = import.unwrap_or_else(|error| panic!("{error}\n{export}"));
            assert_eq!((import.document.digest(), import.remarks), (policy.digest(), vec![]), "{export}");
        }
    }
}

#[test]
fn an_edit_outside_the_namespace_is_named_or_with_all_namespaces_applied() {
    let export = to_csv(&policy()).text;
    let edited = export.lines().filter(|line| !line.starts_with("user:gone")).collect::<Vec<_>>().join("\n");
    let edited = format!("{edited}\nuser:new,Other,a,,Read,,\n");
    let one = run(builder_into(Csv, &policy()), &[("t", &edited)]).unwrap();
    assert_eq!(one.document.digest(), policy().digest());
    warns(&one, &["this row is left out, as it is for the namespace `Other`", "the table lacks 1 of the grants"]);

    let all = |text: &str| run(builder_into(Csv, &policy()).all_namespaces(), &[("t", text)]);
    let import = all(&edited).unwrap();
    decides(&import.document, "new Read Other/a granted\ngone Browse Other/a granted");
    warns(&import, &["which denies All to user:gone, goes"]);
    decides(&all("User,Path,Allow\nu,other/a,Write\n").unwrap().document, "u Write Other/a granted");
    fails(all("User,Path,Allow\nu,Othre/a,Write\n"), "--into has no namespace `Othre`: did you mean `Other`?");
    fails(all("User,Path,Allow\nu,/,Write\n"), "this row names no namespace");
}
