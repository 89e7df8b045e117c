//! Ignition tag exports.

use serde_json::{Value, json};
use tagward_core::Path;
use tagward_formats::import::Format::Ignition;

use crate::imported::*;

pub(crate) fn roles(kind: &str, names: &[&str]) -> Value {
    let leaves: Vec<_> = names.iter().map(|name| json!({"name": name, "children": []})).collect();
    json!({"type": kind, "securityLevels": [{"name": "Authenticated", "children": [{"name": "Roles", "children": leaves}]}]})
}

pub(crate) fn node(kind: &str, name: &str, type_id: &str, tags: Value) -> Value {
    json!({"name": name, "tagType": kind, "typeId": type_id, "tags": tags})
}

pub(crate) fn tag(name: &str, mut properties: Value) -> Value {
    (properties["name"], properties["tagType"]) = (name.into(), "AtomicTag".into());
    properties
}

pub(crate) fn writer(name: &str, role: &str) -> Value {
    tag(name, json!({"writePermissions": roles("AnyOf", &[role])}))
}

pub(crate) fn stub(name: &str) -> Value {
    tag(name, json!({}))
}

fn types() -> Value {
    let base = node(
        "UdtType",
        "Base",
        "",
        json!([writer("Cmd", "Base"), writer("Set", "Base"), tag("PV", json!({"readOnly": true})), stub("Note")]),
    );
    let motor = node(
        "UdtType",
        "Motor",
        "Lib/Base",
        json!([writer("Set", "Motor"), writer("Mode", "Motor"), writer("Trim", "Motor")]),
    );
    let skid = node(
        "UdtType",
        "Skid",
        "",
        json!([node("UdtInstance", "M", "Lib/Motor", json!([writer("Mode", "Skid"), writer("Trim", "Skid")]))]),
    );
    node("Folder", "_types_", "", json!([node("Folder", "Lib", "", json!([skid, motor, base]))]))
}

fn instances() -> Value {
    let nested = json!({"name": "M", "tagType": "UdtInstance", "tags": [stub("Cmd"), writer("Trim", "Own"), tag("Mode", json!({"readOnly": false}))]});
    node(
        "Folder",
        "Küche",
        "",
        json!([
            node("UdtInstance", "S1", "Lib/Skid", json!([nested])),
            node("UdtInstance", "S2", "lib/skid", json!([]))
        ]),
    )
}

pub(crate) fn provider(tags: Value) -> String {
    node("Provider", "", "", tags).to_string()
}

#[test]
fn members_take_their_permissions_from_types_parents_and_overrides() {
    let whole = provider(json!([instances(), types()]));
    let import = imported(Ignition, &[("t.json", &whole)]);
    decides(
        &import.document,
        "
        u+Base Write ns/Küche/S1/M/Cmd granted
        u Write ns/Küche/S1/M/Cmd level_required
        u+Base Write ns/Küche/S1/M/Set level_required
        u+Motor Write ns/Küche/S1/M/Set granted
        u+Motor Write ns/Küche/S1/M/Mode level_required
        u+Skid Write ns/Küche/S1/M/Mode granted
        u+Skid Write ns/Küche/S1/M/Trim level_required
        u+Own Write ns/Küche/S1/M/Trim granted
        u+Skid Write ns/Küche/S2/M/Trim granted
        u+Base Write ns/Küche/S2/M/PV not_writable
        - Read ns/Küche/S2/M/PV granted
        - Write ns/Küche/S2/M/Note granted",
    );
    assert!(import.summary.to_string().ends_with("imported 10 nodes, 1 grant, 4 roles; anyone may write 2 of 12 tags"));
    assert_eq!(warnings(&import), [""; 0]);
    let apart = [("i.json", &*json!([instances()]).to_string()), ("t.json", &*types().to_string())];
    assert_eq!(imported(Ignition, &apart).document, import.document);
    survives_saving(Ignition, &apart);
    refuses_every_cut(Ignition, apart[0].1);
}

#[test]
fn a_missing_type_is_view_only_and_strict_refuses_it() {
    let text = provider(json!([node(
        "UdtInstance",
        "P",
        "Gone",
        json!([stub("A"), tag("B", json!({"readPermissions": roles("AllOf", &["R"])}))])
    )]));
    let import = imported(Ignition, &[("t.json", &text)]);
    decides(
        &import.document,
        "- Write ns/P/A not_writable\n- Write ns/P/Unlisted not_writable\n- Read ns/P/A granted\nu Read ns/P/B level_required",
    );
    let said = "t.json:1: the type `Gone` of `P` is in none of the files: it is ViewOnly, and anyone may read it";
    assert_eq!(warnings(&import), [format!("warning: {said}")]);
    let mut strict = options();
    strict.strict = true;
    assert_eq!(attempt(Ignition, &[("t.json", &text)], strict).unwrap_err().to_string(), format!("error: {said}"));
}

#[test]
fn a_missing_parent_or_member_is_view_only_and_a_lone_type_is_matched() {
    let text = json!([
        node("UdtType", "Orphan", "Gone", json!([stub("A")])),
        node("UdtType", "Valve", "", json!([writer("Cmd", "R")])),
        node("UdtInstance", "O", "Orphan", json!([])),
        node("UdtInstance", "V", "Lib/Valve", json!([stub("New")])),
    ]);
    let import = imported(Ignition, &[("t.json", &provider(text))]);
    decides(
        &import.document,
        "- Write ns/O/A not_writable\n- Write ns/V/New not_writable\nu+R Write ns/V/Cmd granted\nu Write ns/V/Cmd level_required",
    );
    assert_eq!(
        warnings(&import),
        [
            "warning: t.json:1: the type `Gone` of `Orphan` is in none of the files: its instances are ViewOnly, and anyone may read them",
            "warning: t.json:1: this type, `Valve`, is taken to be `Lib/Valve`: export all of `_types_` to be sure",
            "warning: t.json:1: `New` is not a member of its instance's type: it is ViewOnly, and anyone may read it",
        ]
    );
}

#[test]
fn levels_folders_and_the_provider() {
    let zone = json!({"type": "AllOf", "securityLevels": [{"name": "SecurityZones", "children": [{"name": "Hall"}]}, {"name": "Authenticated"}]});
    let mut folder = node("Folder", "F", "", json!([stub("Open")]));
    folder["readOnly"] = true.into();
    let mut root = node(
        "Provider",
        "default",
        "",
        json!([
            folder,
            node("Folder", "Same", "", json!([writer("A", "a/b"), writer("B", "a/b")])),
            tag("Both", json!({"writePermissions": roles("AllOf", &["X", "Y"])})),
            tag("Zone", json!({"writePermissions": zone})),
            tag(
                "Custom",
                json!({"writePermissions": {"type": "AnyOf", "securityLevels": [{"name": "Site", "children": []}]}})
            ),
            tag("Empty", json!({"writePermissions": {"type": "AnyOf", "securityLevels": []}})),
            tag("Bound", json!({"readOnly": {"bindType": "parameter", "binding": "{ro}"}})),
            tag("Odd", json!({"readPermissions": {"type": "AllOf", "securityLevel": []}})),
        ]),
    );
    root["readPermissions"] = json!({"type": "AllOf", "securityLevels": [{"name": "Authenticated", "children": []}]});
    let import = imported(Ignition, &[("t.json", &root.to_string())]);
    decides(
        &import.document,
        "
        - Read ns/F/Open level_required
        u Write ns/F/Open granted
        u+a/b Write ns/Same/A granted
        u+a Write ns/Same/B level_required
        u+X Write ns/Both level_required
        u+X+Y Write ns/Both granted
        u Write ns/Zone level_required
        u+@Hall Write ns/Zone granted
        u+Site Write ns/Custom level_required
        - Write ns/Empty granted
        u Write ns/Bound not_writable
        u Read ns/Odd no_grant",
    );
    assert_eq!(import.document.nodes.iter().filter(|node| node.at.to_string().starts_with("ns/Same")).count(), 1);
    assert_eq!(
        warnings(&import),
        [
            "warning: t.json:1: the security set on `F` is not carried over: in Ignition it does not reach the tags inside",
            "warning: t.json:1: an export does not say who holds the security level `Site`: nobody does until a role lists it in `levels`",
            "warning: t.json:1: the writePermissions of `Empty` is an empty AnyOf, which is taken to be open to everyone",
            "warning: t.json:1: the readOnly of `Bound` is a binding or has an unknown form, so the tag is ViewOnly",
            "warning: t.json:1: the readPermissions of `Odd` is a binding or has an unknown form, so the tag is closed to everyone",
        ]
    );
}

#[test]
fn legacy_access_rights_in_json_and_xml() {
    let model = json!([{"role": "Op", "zone": "Hall", "writeAccess": true}, {"role": "View", "zone": "", "writeAccess": false}]);
    let json = json!({"tags": [
        node("UdtType", "T", "", json!([tag("RO", json!({"accessRights": "Read_Only"})), tag("RW", json!({"accessRights": "Read_Only"}))])),
        node("UdtInstance", "I", "T", json!([tag("RW", json!({"accessRights": "Read_Write"}))])),
        tag("C", json!({"accessRights": "Custom", "permissionModel": model})),
        tag("Nobody", json!({"accessRights": "Custom"})),
        writer("W", "R&D"),
    ]});
    let xml = format!(
        r#"<Tags MinVersion="8.0.0">
        <Tag name="T" type="UdtType"><Tags>
          <Tag name="RO" type="AtomicTag"><Property name="readOnly" datatype="Boolean">true</Property></Tag>
          <Tag name="RW" type="AtomicTag"><Property name="accessRights">Read_Only</Property></Tag></Tags></Tag>
        <Tag name="I" type="UdtInstance"><Property name="typeId">T</Property><Parameters><Property name="readOnly">true</Property></Parameters>
          <Tags><Tag name="RW" type="AtomicTag"><Property name="accessRights">Read_Write</Property></Tag></Tags></Tag>
        <Tag name="C" type="AtomicTag"><Property name="accessRights">Custom</Property><CompoundProperty name="permissionModel">
          <PropertySet><Property name="role">Op</Property><Property name="zone">Hall</Property><Property name="writeAccess">true</Property></PropertySet>
          <PropertySet><Property name="role">View</Property><Property name="zone"/></PropertySet></CompoundProperty></Tag>
        <Tag name="Nobody" type="AtomicTag"><Property name="accessRights">Custom</Property></Tag>
        <Tag name="W" type="AtomicTag"><Property name="writePermissions">{}</Property></Tag>
        </Tags>"#,
        roles("AnyOf", &["R&amp;D"])
    );
    let mut options = options();
    options.roles = vec![("op".parse().unwrap(), "group:shift".parse().unwrap())];
    let document = imported_with(Ignition, &[("t.json", &json.to_string())], options.clone()).document;
    assert_eq!(imported_with(Ignition, &[("t.xml", &xml)], options).document, document);
    decides(
        &document,
        "
        - Write ns/I/RO not_writable
        - Write ns/I/RW granted
        u+shift+@Hall Write ns/C granted
        u+Op+@Hall Write ns/C level_required
        u+shift Read ns/C level_required
        u+View+@Office Read ns/C granted
        u+View+@Hall Write ns/C level_required
        u+shift Read ns/Nobody no_grant
        u+R&D Write ns/W granted",
    );
    survives_saving(Ignition, &[("t.xml", &xml)]);
    refuses_every_cut(Ignition, &xml);
}

#[test]
fn a_nameless_tag_is_called_after_its_file_and_folders_join() {
    let folder = |inside: Value| node("Folder", "F", "", json!([inside])).to_string();
    let files = [
        ("dir/cv.json", r#"{"tagType": "AtomicTag", "readOnly": true, "value": NaN}"#),
        ("a.json", &folder(writer("A", "R"))),
        ("b.json", &folder(stub("B"))),
    ];
    let import = run(builder(Ignition).at(Path::root()), &files).unwrap();
    decides(&import.document, "- Write ns/cv not_writable\n- Write ns/F/A level_required\n- Write ns/F/B granted");
    assert_eq!(
        warnings(&import),
        ["warning: dir/cv.json:1: this tag has no name, so it is called `cv`, after its file"]
    );
}

#[test]
fn what_would_merge_or_run_away_is_refused() {
    let check = |text: String, expected: &str| {
        assert_eq!(refusal(Ignition, &[("t.json", &text)]), format!("error: t.json:1: {expected}"))
    };
    let list = |tags: Vec<Value>| provider(tags.into());
    let merge = "would become one, as names compare without case";
    check(list(vec![stub("Pump"), writer("pump", "R")]), &format!("the tags `Pump` and `pump` {merge}"));
    check(
        list(vec![writer("A", "Op"), writer("B", "op")]),
        &format!("the roles `Op` and `op` {merge}: rename one in the source"),
    );
    check(
        list(vec![writer("A", "Anonymous")]),
        "the role `Anonymous` would become the implicit role of that name: keep it apart with --prefix",
    );
    let nesting = |n: usize, of: usize, width: usize| {
        node(
            "UdtType",
            &format!("T{n}"),
            "",
            (0..width).map(|i| node("UdtInstance", &format!("m{i}"), &format!("T{of}"), json!([]))).collect(),
        )
    };
    check(
        list((0..500).map(|n| nesting(n, n + 1, 1)).collect()),
        "tags and types are nested more than 128 levels deep",
    );
    let mut bomb: Vec<_> = (0..30).map(|n| nesting(n, n + 1, 10)).collect();
    bomb.extend([
        node("UdtType", "T30", "", json!([stub("a"), writer("b", "R")])),
        node("UdtInstance", "I", "T0", json!([])),
    ]);
    check(list(bomb), "the policy would be over the limit of 5000000 rows (limits.policy_rows)");
    check(r#"{"tags": ["#.repeat(10_000), "nested more than 200 levels deep");
    check(r#"{"name": "a", "readOnly": true, "readOnly": false}"#.into(), "this tag has `readOnly` twice");
    check(r#"{"cluster": "c"}"#.into(), "this is not a tag export of Ignition, in JSON or XML");
    check(
        r#"<Tags><Tag name="a" path="" type="OPC"/></Tags>"#.into(),
        "`OPC` is not a tag type of Ignition 8: export the tags from 8.0 or later",
    );
}
