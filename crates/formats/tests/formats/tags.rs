//! Tables of tags, and `--add`.

use tagward_core::Document;
use tagward_formats::import::Format::{Csv, Ignition, Nodeset};

use crate::imported::*;

fn plant() -> Document {
    document(
        "cluster: c
namespaces: [{name: ns, kind: equipment, declared_only: true}]
grants:
  - {to: 'group:ops', at: ns/a, allow: [Operator]}
  - {to: 'group:fitters', security_group: Drives, allow: [Write]}
  - {to: 'group:temps', at: ns/a/line-1, deny: [Write]}
nodes:
  - {at: ns/a/line-1/vat/gain, classification: Tune, restrictions: [signing]}
  - {at: ns/a/line-1/vat/level, classification: ViewOnly}
  - {at: ns/a/line-1/vat/stir}",
    )
}

const LINE_2: &str = "Path,Classification,Security group,Node id,Description,Data type
a/line-2/vat/stir,,Drives,nsu=urn:p;i=1,Stirrer,Bool
a/line-2/vat/level,View Only,,,Level,Float
a/line-2/vat/heat,,,,,Float
";

#[test]
fn a_new_line_is_added_and_the_rest_stays() {
    let add = |policy: &Document, text| run(builder_into(Csv, policy).add_to_namespace(), &[("t", text)]);
    let import = add(&plant(), LINE_2).unwrap();
    decides(
        &import.document,
        "
        u+fitters Write nsu=urn:p;i=1 granted
        u+fitters Write ns/a/line-2/vat/heat no_grant
        u+ops Write ns/a/line-2/vat/heat granted
        u+ops Write ns/a/line-2/vat/level not_writable
        u+ops Write ns/a/line-2/vat/other unknown_scope
        u+ops Write ns/a/line-1/vat/level not_writable
        u+ops+temps Write ns/a/line-1/vat/stir denied",
    );
    assert_eq!(import.remarks, []);
    assert_eq!(import.summary.to_string(), "imported 3 nodes, 0 grants, 0 roles; anyone may write 0 of 3 tags");
    assert_eq!(add(&import.document, LINE_2).unwrap().document, import.document);

    let more = add(&plant(), "Group,Path,Deny\ntemps,a/line-1,Write\nops,a/line-1/vat/stir,Write\n").unwrap().document;
    assert_eq!((&more.grants[..3], more.grants.len()), (&plant().grants[..], 4));
    fails(
        add(&plant(), "Path,Classification\nA/line-1/vat/LEVEL,Operate\n"),
        "already has `ns/a/line-1/vat/level` with another classification",
    );
    fails(run(builder(Csv).add_to_namespace(), &[("t", LINE_2)]), "--add needs --into");
    fails(run(builder_into(Nodeset, &plant()).add_to_namespace(), &[("t", LINE_2)]), "--add is only for");
}

#[test]
fn without_add_a_table_replaces_only_what_it_has_columns_for() {
    let import =
        run(builder_into(Csv, &plant()), &[("t", "Path,Classification\na/line-1/vat/gain,Operate\n")]).unwrap();
    decides(
        &import.document,
        "
        u+ops Write ns/a/line-1/vat/gain insecure_channel
        u+ops+Sign Write ns/a/line-1/vat/gain granted
        u+ops Write ns/a/line-1/vat/stir unknown_scope",
    );
    assert_eq!(import.document.grants, plant().grants);
    warns(&import, &["`ns/a/line-1/vat/level` loses the classification ViewOnly"]);
}

#[test]
fn tags_and_grants_make_a_policy_together() {
    let tags = "Area;Line;Equipment;Tag;Classification;Security Group;Type\na;1;vat;stir;;Drives;Int16\na;1;vat;note;0;;String\nA;1;vat;stir;Tune;;Int16\n";
    let files = [("tags", tags), ("grants", "Group,Security group,Allow\nfitters,Drives,WriteTune\n")];
    let import = imported(Csv, &files);
    decides(&import.document, "u+fitters Write ns/a/1/vat/stir granted\nu+fitters Write ns/a/1/vat/heat no_grant");
    assert_eq!(import.remarks, []);
    assert!(import.summary.to_string().ends_with("anyone may write 1 of 2 tags"));
    survives_saving(Csv, &files);
    fails(
        run(builder(Csv), &[("t", "Path,Classification\na,Tune\nA,ViewOnly\n")]),
        "t:3: `ns/a` is given twice, with another classification",
    );
    fails(run(builder(Csv), &[("t", "Group,Path,Entitlement\ng,a,Write\n")]), "no header was found");
}

#[test]
fn an_added_ignition_folder_does_not_open_the_rest_of_the_namespace() {
    let folder = r#"{"name": "vat", "tagType": "Folder", "tags": [{"name": "level", "readOnly": true}, {"name": "stir", "tagType": "AtomicTag"}]}"#;
    let add = builder_into(Ignition, &plant()).add_to_namespace().at("a/line-2".parse().unwrap());
    let import = run(add, &[("t", folder)]).unwrap();
    decides(&import.document, "u+ops Write ns/a/line-2/vat/level not_writable\n- Write ns/a/line-1/vat/stir no_grant");
    assert_eq!((import.document.grants, import.document.namespaces), (plant().grants, plant().namespaces));
}

#[test]
fn a_misspelt_path_in_a_table_is_named_once() {
    let add = |policy: &Document, text| run(builder_into(Csv, policy).add_to_namespace(), &[("t", text)]).unwrap();
    let first = add(&plant(), "Group,Path,Deny\nops,a/line-1/vat/levle,Write\n");
    warns(&first, &["did you mean `ns/a/line-1/vat/level`?"]);
    warns(&add(&first.document, LINE_2), &[]);
}

#[test]
fn a_tag_that_is_really_named_like_a_pattern_keeps_its_restriction() {
    let tags = ("tags", "Path,Classification\n'a/Kp*,ViewOnly\n");
    let grants = ("grants", "Group,Path,Deny\ng,'a/Kp*,Read\n");
    decides(&imported(Csv, &[tags, grants]).document, "u Write ns/a/Kp* not_writable\nu+g Read ns/a/Kp* denied");
    fails(run(builder(Csv), &[grants]), "declare it in `nodes` with an `id`");
    let export =
        r##"{"tagType": "Provider", "tags": [{"name": "#", "readOnly": true}, {"name": "n", "readOnly": false}]}"##;
    decides(&imported(Ignition, &[("t", export)]).document, "- Write ns/# not_writable\n- Write ns/n granted");
}
