//! ACL tables, in and out.

use tagward_core::{Grant, NamespaceKind, Path, Permissions};
use tagward_formats::export::to_csv;
use tagward_formats::import::Format::Csv;

use crate::imported::*;

const TABLE: &str = "Who,Path,Allow,Deny
group:Qualität,brewing/007,Operator,
user:eve,brewing/007/kettle,,Write
role:Anonymous,/,Browse | Read History,
";

#[test]
fn a_table_becomes_grants() {
    let import = imported(Csv, &[("acl.csv", TABLE)]);
    decides(
        &import.document,
        "
        u+Qualität Write ns/brewing/007/kettle/level granted
        eve+Qualität Write ns/brewing/007/kettle/level denied
        u+Qualität Write ns/brewing/7 no_grant
        - HistoryRead ns/other granted
        - Read ns/other no_grant",
    );
    assert_eq!(import.remarks, []);
    assert_eq!(import.summary.to_string(), "imported 0 nodes, 3 grants, 0 roles; anyone may write 0 of 3 tags");
}

#[test]
fn every_layout_gives_the_same_grants() {
    survives_saving(Csv, &[("acl.csv", TABLE)]);
    let clean = imported(Csv, &[("acl.csv", TABLE)]).document.grants;
    for table in [
        TABLE.replace(',', ";"),
        TABLE.replace(',', "\t"),
        TABLE.replace(",brewing", ",NS/brewing"),
        TABLE.replace('\n', ",\n,,,,\n\n").replace(',', " , "),
        format!("sep=,\n\"Who may, and where\",,\n\n{}# the end\nWho,Path,Allow,Deny", TABLE.replace("Who,Path", "Who ,Path")),
        "EFFECT;Permissions;Type;Subject;Level 2;Level 1;Tag;Comment\nallow;Operator;Group;Qualität;007;brewing;;\"a;\n\"\"b\"\"\"\n\
         Deny;64;user;eve;007;brewing;kettle;\nallow;Browse, ReadHistory;;role: Anonymous;;/;;"
            .to_owned(),
    ] {
        let import = imported(Csv, &[("acl.csv", &table)]);
        let shown = |grants: &[Grant]| format!("{grants:?}").replace("NS/", "ns/");
        assert_eq!((shown(&import.document.grants), warnings(&import)), (shown(&clean), vec![]), "{table}");
    }
}

#[test]
fn a_column_for_each_level_makes_an_equipment_namespace() {
    let table = "Group,Area,Line,Equipment,Tag,Permissions,Date added\n#ops,a/b,1.10,,,Read Write,2030\n";
    let import = imported(Csv, &[("acl.csv", table)]);
    assert_eq!(import.document.namespaces[0].kind, NamespaceKind::Equipment);
    decides(&import.document, r"u+#ops Write ns/a\/b/1.10/pump granted");
    assert_eq!(import.remarks, []);
}

#[test]
fn a_slip_never_widens_a_grant() {
    let check = |table: &str, expected: &str| assert_eq!(refusal(Csv, &[("t", table)]), format!("error: t:{expected}"));
    let row = |row: &str, expected: &str| check(&format!("{TABLE}{row}"), &format!("5: {expected}"));
    row("user:a,,Read,", "this row names no place: write / for the whole namespace");
    row(",a,Read,", "this row names nobody: fill in every row, as merged cells are saved empty");
    row("user:a,a,,", "this row has no permissions: write None if that is meant");
    row("user:a,a,Raed,", "unknown permission `Raed`: did you mean `Read`?");
    row("user:a,a,\"2,209\",", "`2,209` could be one mask or several: write it without commas, or put | between masks");
    row(
        "user:a,a/*,,All",
        "there are no wildcards: a path covers everything below it, so end the path before the `*`, or give each name a row. If it is really so named, put an apostrophe at the start of the cell",
    );
    row(
        "user:a,a,Read,Write,Call",
        "`Call` is in column 5, which has no heading: name the column, or put a cell that holds a list in quotes",
    );
    row("user:a,a,Read", "the last row has 3 of 4 cells and no line end: the file was cut short");
    row("user:a,\"a,Read,\nuser:b,a,,All\n", "this quote is never closed: was the file cut short?");
    row(
        "user:a,ns/a,,All",
        "some paths begin with the namespace `ns` and some do not, as `ns/a` shows: write them alike, or add a Namespace column",
    );
    check(
        "Group,Area,Line,Allow\ng,,1,Read\n",
        "2: `1` has an empty level above it: fill in every row, as merged cells are saved empty",
    );
    check(
        "Group,Area,Tag,Allow\ng,a,t,Read\n",
        "1: a level has no column: use Area, Line, Equipment, Tag or Level 1, Level 2, …, Tag, from the top down",
    );
    fails(run(builder(Csv), &[("t", "Group,Path,Allow,Denny\ng,a,Read,Write\n")]), "did you mean `deny`?");
    check(
        "Group,Path,Allow,Effect\ng,a,Read,\n",
        "2: the effect is ``: write allow or deny, with the permissions in one column",
    );
}

#[test]
fn an_export_reads_back_and_holds_no_formula() {
    let mut policy = document(
        "cluster: c\nnamespaces: [{name: ns, kind: folders}]\ngrants: [{preset: RoleBasis, at: ns}, {to: 'group:cn=a\\,b,dc=x', at: ns/ns, allow: [], deny: [Read, Call]}]",
    );
    for segment in [
        "=1+1", "+x", "-x", "@x", " =x", "x ", "'", "'x'", "a;=x", "a;'b", "a,\"b\"", "007", "*", "a/b\\", "Größe",
        "＝x",
    ] {
        policy.grants.push(Grant::allow(
            "user:=cmd".parse().unwrap(),
            Path::from_segments(["ns", segment]).unwrap(),
            Permissions::Read,
        ));
    }
    let export = to_csv(&policy);
    for cell in export.text.split([',', ';', '\n']) {
        assert!(!cell.trim_start_matches(['"', ' ']).starts_with(['=', '+', '-', '@', '＝']), "{cell}");
    }
    assert_eq!(export.omitted, [""; 0]);
    assert_eq!(imported(Csv, &[("acl.csv", &export.text)]).document, policy);
}

#[test]
fn an_export_goes_back_into_its_policy_one_namespace_at_a_time() {
    let policy = document(
        "cluster: c
namespaces: [{name: ns, kind: equipment, case_sensitive: true}, {name: other, kind: folders}]
roles: [{name: Panel, members: ['group:ops'], zones: [Hall]}]
grants:
  - {to: 'role:Panel', at: other, allow: [Read]}
  - {to: 'role:Panel', at: ns/a, allow: [Read]}
  - {to: 'role:Panel', security_group: G, deny: [Write]}
nodes: [{at: ns/a, security_group: G, restrictions: [signing]}]",
    );
    let export = to_csv(&policy);
    assert_eq!(export.omitted[1], "a table cannot carry the members, conditions and levels of roles (1 left out)");
    let mut options = options();
    options.into = Some(policy.clone());
    let import = imported_with(Csv, &[("acl.csv", &export.text)], options);
    assert_eq!(import.document, policy);
    assert_eq!(import.remarks, []);
}
