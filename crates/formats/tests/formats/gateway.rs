//! Ignition beyond a clean export: an 8.3 gateway's files, a subfolder, keys in odd places, and broken types.

use serde_json::{Value, json};
use tagward_formats::import::Format::Ignition;

use crate::ignition::{node, provider, roles, stub, tag, writer};
use crate::imported::*;

fn gateway() -> Vec<(String, String)> {
    let folder = json!({"scope": "G", "files": ["tags.json"], "attributes": {"config": {"readOnly": false}}});
    let settings = json!({
        "readOnly": false, "readPermissions": roles("AllOf", &["Staff"]), "editPermissions": roles("AnyOf", &["Designer"]),
    });
    let files = [
        ("tag-provider/main/config.json", json!({"profile": {"type": "STANDARD"}, "settings": settings})),
        ("tag-provider/main/resource.json", json!({"scope": "A", "files": ["config.json"]})),
        ("tag-provider/System/config.json", json!({"profile": {"type": "MANAGED"}, "settings": {}})),
        (
            "tag-type-definition/main/Lib/udts.json",
            json!([node("UdtType", "Valve", "", json!([writer("Cmd", "Op"), stub("Note")]))]),
        ),
        ("tag-definition/main/tags.json", json!([stub("Clock")])),
        ("tag-definition/main/A/udts.json", json!([node("UdtInstance", "V1", "Lib/Valve", json!([stub("Cmd")]))])),
        ("tag-definition/main/A/unary-resource.json", folder),
        ("tag-definition/main/A/Empty/tags.json", json!([])),
        (
            "tag-definition/main/A/Rack%3a1/tags.json",
            json!([tag("X", json!({"readOnly": true})), tag("Y", json!({"usr": {"readOnly": true}}))]),
        ),
        (
            "tag-definition/main/B/tag-provider/tags.json",
            json!([tag("X", json!({"usr": {"writePermissions": roles("AnyOf", &["Op"])}}))]),
        ),
    ];
    files.into_iter().map(|(name, json)| (format!("data/core/ignition/{name}"), json.to_string())).collect()
}

fn borrowed(files: &[(String, String)]) -> Vec<(&str, &str)> {
    files.iter().map(|(name, text)| (&**name, &**text)).collect()
}

#[test]
fn a_gateway_is_read_as_it_lies_on_disk() {
    let files = gateway();
    let import = imported(Ignition, &borrowed(&files));
    decides(
        &import.document,
        "
        u Read ns/Clock level_required
        u+Staff Read ns/Clock granted
        u Write ns/A/V1/Cmd level_required
        u+Op Write ns/A/V1/Cmd granted
        u Write ns/A/V1/Note granted
        u Write ns/A/Rack:1/X not_writable
        u Write ns/A/Rack:1/Y not_writable
        u Write ns/A/Rack:1/Unlisted granted
        u Write ns/B/tag-provider/X level_required",
    );
    assert_eq!(import.remarks, []);
    survives_saving(Ignition, &borrowed(&files));
    let windows: Vec<_> = files.iter().map(|(name, text)| (name.replace('/', "\\"), text.clone())).collect();
    assert_eq!(imported(Ignition, &borrowed(&windows)).document, import.document);
}

#[test]
fn one_provider_and_one_copy_of_each_file_must_be_chosen() {
    let with = |builder, name: &str, text: &str| {
        run(builder, &[&borrowed(&gateway())[..], &[(&*format!("data/{name}"), text)]].concat())
    };
    let edge = "core/ignition/tag-definition/edge/tags.json";
    fails(with(builder(Ignition), edge, "[]"), "choose among `edge`, `main` with --provider");
    fails(with(builder(Ignition).provider("mian"), edge, "[]"), "has no provider `mian`");
    decides(
        &with(builder(Ignition).provider("Main"), edge, "").unwrap().document,
        "u Write ns/A/Rack:1/X not_writable",
    );
    fails(
        with(builder(Ignition), "local/ignition/tag-provider/main/config.json", "{}"),
        "depends on the gateway's deployment mode",
    );
    let export = provider(json!([stub("X")]));
    fails(with(builder(Ignition), "core/ignition/tag-provider/main/export.json", &export), "but the file holds tags");
    let secured = r#"{"attributes": {"config": {"readOnly": true}}}"#;
    let folder = with(builder(Ignition), "core/ignition/tag-definition/main/B/unary-resource.json", secured).unwrap();
    warns(&folder, &["the security set on `B` is not carried over"]);
}

#[test]
fn a_file_without_its_directory_needs_at() {
    let text = json!([tag("X", json!({"readOnly": true})), tag("Y", json!({"readOnly": true}))]).to_string();
    let at = |path: &str, name| run(builder(Ignition).at(path.parse().unwrap()), &[(name, &text)]);
    fails(run(builder(Ignition), &[("copy/tags.json", &text)]), "this is a file of an 8.3 gateway");
    let import = at("A/B", "copy/tags.json").unwrap();
    decides(&import.document, "- Write ns/A/B/X not_writable\n- Write ns/A/B/Other granted");
    warns(&import, &[]);
    warns(&at("/", "t").unwrap(), &[]);
    warns(&at("A/X", "t").unwrap(), &["`X` is put at `ns/A/X/X`"]);
    fails(at("[default]A", "t"), "--at takes the folders below the provider");
    fails(at("A", "tag-definition/main/A/tags.json"), "--at is for an exported folder or tag");
}

#[test]
fn an_access_key_in_a_place_that_is_not_read_locks_its_tag() {
    let mut instance = node("UdtInstance", "I", "T", json!([]));
    instance["parameters"] = json!({"ReadOnly": {"dataType": "Boolean", "value": false}});
    let text = provider(json!([
        tag("A", json!({"prg": {"readOnly": true}})),
        tag("B", json!({"read_only": "true"})),
        tag("C", json!({"security": [{"readPermissions": roles("AnyOf", &["R"])}]})),
        tag("D", json!({"prg": {"readOnly": false, "writePermissions": {"type": "AllOf", "securityLevels": []}}})),
        tag("E", json!({"readOnly": false, "usr": {"readOnly": true}})),
        tag(
            "F",
            json!({"writePermissions": roles("AnyOf", &["R"]), "usr": {"writePermissions": roles("AnyOf", &["S"])}})
        ),
        json!({"name": "G", "tagType": "Folder", "children": [tag("X", json!({"readOnly": true}))]}),
        node("UdtType", "T", "", json!([stub("X")])),
        instance,
    ]));
    let import = imported(Ignition, &[("t", &text)]);
    decides(
        &import.document,
        "
        - Write ns/A not_writable
        - Read ns/A granted
        - Write ns/B not_writable
        u+R Read ns/C no_grant
        - Write ns/D granted
        - Write ns/E not_writable
        u+S Write ns/F not_writable
        - Write ns/G/X not_writable
        - Write ns/I/X granted",
    );
    let stray = "bears on access, but is not read in this place, so";
    let expected = [
        &*format!("`prg.readOnly` {stray} `A` is ViewOnly"),
        "`read_only`",
        &*format!("`security.readPermissions` {stray} `C` is closed to everyone"),
        "the writePermissions of `F`",
        "`children.readOnly`",
    ];
    warns(&import, &expected);
    assert!(import.remarks.iter().any(|it| it.message.contains("`parameters.ReadOnly` of `I` is a UDT parameter")));
    let settings = [("tag-provider/p/config.json", r#"{"profile": {"readOnly": true}}"#)];
    fails(run(builder(Ignition), &settings), "the security of the provider cannot be read");
}

#[test]
fn a_broken_type_locks_its_instances_and_no_more() {
    let of_type = |name: &str, id: &str| node("UdtInstance", name, id, json!([]));
    let define = |name: &str, parent: &str, tags: Value| node("UdtType", name, parent, tags);
    let secret = tag("X", json!({"readPermissions": roles("AnyOf", &["R"])}));
    let cases = [
        (vec![define("T", "U", json!([stub("X")])), define("U", "T", json!([]))], "granted"),
        (
            vec![define("T", "", json!([stub("X"), of_type("M", "U")])), define("U", "", json!([of_type("M", "T")]))],
            "granted",
        ),
        (vec![define("T", "", json!([stub("X"), stub("x")]))], "granted"),
        (vec![define("T", "", json!([stub("X"), stub("")]))], "granted"),
        (vec![define("T", "", json!([stub("X")])), define("T", "", json!([writer("X", "R")]))], "granted"),
        (vec![define("T", "U", json!([stub("X")])), define("U", "U", json!([]))], "granted"),
        (vec![define("T", "", json!([secret, stub("x")]))], "no_grant"),
        (vec![define("T", "", json!([stub("X")])), define("T", "", json!([secret]))], "no_grant"),
    ];
    for (mut tags, reading) in cases {
        let sound = define("Sound", "", json!([stub("X")]));
        tags.extend([sound.clone(), sound, of_type("S", "Sound"), node("UdtInstance", "I", "T", json!([stub("X")]))]);
        let import = imported(Ignition, &[("t", &provider(tags.into()))]);
        decides(
            &import.document,
            &format!("- Write ns/I/X not_writable\n- Read ns/I/X {reading}\n- Write ns/S/X granted"),
        );
        let said = warnings(&import);
        assert!(!said.is_empty() && said.iter().all(|it| it.contains("its instances are")), "{said:?}");
    }
}
