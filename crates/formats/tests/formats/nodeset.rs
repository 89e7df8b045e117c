//! NodeSet2 files.

use tagward_core::Preset;
use tagward_formats::import::Format::Nodeset;

use crate::imported::*;

const PRESS: &str = r#"<?xml version="1.0" encoding="utf-8"?>
<UANodeSet xmlns="http://opcfoundation.org/UA/2011/03/UANodeSet.xsd">
<NamespaceUris><Uri>urn:press</Uri></NamespaceUris>
<Models><Model ModelUri="urn:press" AccessRestrictions="1">
  <RolePermissions><RolePermission Permissions="33">Users</RolePermission></RolePermissions>
  <RequiredModel ModelUri="urn:x"><RolePermissions><RolePermission Permissions="97">i=15644</RolePermission></RolePermissions></RequiredModel>
</Model></Models>
<Aliases><Alias Alias="Users">i=15656</Alias><Alias Alias="Has">i=47</Alias></Aliases>
<UAObject NodeId="ns=1;i=1" BrowseName="1:Press" AccessRestrictions="11">
  <References><Reference ReferenceType="Has">ns=1;i=2</Reference></References>
  <RolePermissions><RolePermission Permissions="4193">i=15680</RolePermission><RolePermission Permissions="1">ns=1;i=9</RolePermission></RolePermissions>
</UAObject>
<UAVariable NodeId="ns=1;i=2" BrowseName="1:Höhe"><RolePermissions/></UAVariable>
<UAVariable NodeId="ns=1;s=a&amp;b" BrowseName="1:höhe" HasNoPermissions="true">
  <References><Reference ReferenceType="i=46" IsForward="false">ns=1;i=1</Reference></References>
</UAVariable>
<UAVariable NodeId="ns=1;i=4" BrowseName="1:Lamp" ParentNodeId="ns=1;i=1">
  <RolePermissions><RolePermission Permissions="97">i=15644</RolePermission></RolePermissions>
</UAVariable>
<UAVariable NodeId="ns=1;i=5" BrowseName="Lamp" ParentNodeId="ns=1;i=1"/>
<UAObject NodeId="ns=1;i=9" BrowseName="1:Setter" ParentNodeId="i=15606"/>
</UANodeSet>
"#;

fn other(nodes: &str) -> String {
    format!("<UANodeSet><NamespaceUris><Uri>urn:oven</Uri><Uri>urn:press</Uri></NamespaceUris>\n{nodes}</UANodeSet>")
}

const PRESS_DECIDES: &str = "
    u+Operator+SignAndEncrypt Write nsu=urn:press;i=1 granted
    u+Operator+SignAndEncrypt AlarmAcknowledge ns/Press granted
    u+Operator+Sign Browse ns/Press insecure_channel
    u+SignAndEncrypt Browse ns/Press no_grant
    u+Setter+SignAndEncrypt Browse ns/Press granted
    u+Sign Read ns/Press/Höhe granted
    u Read ns/Press/Höhe insecure_channel
    u+Operator+Sign Write nsu=urn:press;i=2 no_grant
    u+Operator+Sign Read nsu=urn:press;s=a&b no_grant
    u+Sign Read ns/Press/höhe no_grant
    -+Sign Write ns/Press/Lamp [i=4] granted
    -+Sign Write ns/Press/Lamp [i=5] no_grant
    u+Sign Read ns/Press/Absent unknown_scope";

#[test]
fn a_list_replaces_the_default_and_nothing_is_inherited() {
    let import = imported(Nodeset, &[("a.xml", PRESS)]);
    decides(&import.document, PRESS_DECIDES);
    assert_eq!(warnings(&import), [""; 0]);
    let summary = "role Operator: group:Operator\nrole Setter: group:Setter\nimported 7 nodes, 4 grants, 2 roles; anyone may write 1 of 4 tags";
    assert_eq!(import.summary.to_string(), summary);
}

#[test]
fn a_node_never_gets_the_default_of_another_model() {
    let oven = other(r#"<UAVariable NodeId="ns=1;i=1" BrowseName="Heat" ParentNodeId="ns=2;i=2"/>"#);
    let files = [("a.xml", PRESS), ("b.xml", &oven)];
    let import = imported(Nodeset, &files);
    decides(&import.document, PRESS_DECIDES);
    decides(&import.document, "u Read ns/Press/Höhe/Heat no_grant\nu+Sign Read nsu=urn:oven;i=1 no_grant");
    survives_saving(Nodeset, &files);
    let mut options = options();
    options.default = Some(Preset::RoleBasis);
    options.roles = vec![("Engineer".parse().unwrap(), "group:eng".parse().unwrap())];
    let document = imported_with(Nodeset, &files, options).document;
    decides(&document, PRESS_DECIDES);
    decides(&document, "u+eng Write nsu=urn:oven;i=1 granted\nu+Observer HistoryRead nsu=urn:oven;i=1 no_grant");
}

#[test]
fn what_a_parent_says_is_not_repeated() {
    let list = r#"<RolePermissions><RolePermission Permissions="33">i=15668</RolePermission></RolePermissions>"#;
    let node = |n: usize| {
        format!(r#"<UAObject NodeId="ns=1;i={n}" BrowseName="N{n}" ParentNodeId="ns=1;i=0">{list}</UAObject>"#)
    };
    let document = imported(Nodeset, &[("a.xml", &other(&(0..5).map(node).collect::<String>()))]).document;
    assert_eq!(document.grants.len(), 1);
    decides(&document, "u+Observer Read ns/N0/N4 granted");
}

#[test]
fn cycles_long_chains_and_odd_names_all_get_a_path() {
    let node = |n: usize, parent: usize, name: &str| {
        format!(r#"<UAObject NodeId="ns=1;i={n}" BrowseName="{name}" ParentNodeId="ns=1;i={parent}"/>"#)
    };
    let mut nodes: String = (1..200).map(|n| node(n, n + 1, "x")).collect();
    nodes.extend([
        node(300, 301, ".."),
        node(301, 300, ""),
        node(302, 300, "a/b&#9;"),
        node(303, 303, &"y".repeat(2000)),
    ]);
    let document = imported(Nodeset, &[("a.xml", &other(&nodes))]).document;
    assert_eq!(document.nodes.len(), 203);
    decides(&document, "u Read nsu=urn:oven;i=1 no_grant\nu Read nsu=urn:oven;i=302 no_grant");
}

#[test]
fn a_role_that_borrows_a_name_is_kept_apart() {
    let text = other(
        r#"<UAObject NodeId="ns=1;i=1" BrowseName="1:anonymous"><RolePermissions>
        <RolePermission Permissions="33">ns=1;i=1</RolePermission><RolePermission Permissions="131073">ns=1;i=7</RolePermission></RolePermissions></UAObject>"#,
    );
    let import = imported(Nodeset, &[("a.xml", &text)]);
    decides(&import.document, "- Read ns/anonymous no_grant\nu+anonymous~2 Read ns/anonymous granted");
    assert_eq!(
        warnings(&import),
        [
            "warning: a.xml:2: the mask 131073 has undefined bits, which are left out wherever it is used",
            "warning: a.xml:2: the role nsu=urn:oven;i=1 has the name of another, so it is called `anonymous~2`: give it members with --role",
            "warning: a.xml:2: the role nsu=urn:oven;i=7 is in none of the files, so it is called `Role i 7`: give it members with --role",
        ]
    );
}

#[test]
fn bad_files_are_refused_with_the_place() {
    let check = |text: &str, expected: &str| {
        assert_eq!(refusal(Nodeset, &[("a.xml", text)]), format!("error: a.xml:{expected}"))
    };
    check(
        "<!DOCTYPE x [<!ENTITY e SYSTEM \"other.xml\">]><UANodeSet/>",
        "1: a DOCTYPE is refused, since it can define entities: remove it",
    );
    check("<Tags/>", "1: this is not a NodeSet2 file: it does not open with <UANodeSet>");
    check(&other(&format!("<Extensions>{}", "<a>".repeat(10_000))), "2: nested more than 256 levels deep");
    check(
        &other(r#"<UAObject NodeId="ns=3;i=1"/>"#),
        "2: `ns=3;i=1` is in a namespace that NamespaceUris does not list",
    );
    check(&other(r#"<UAObject NodeId="i=1" AccessRestrictions="x"/>"#), "2: `x` is not a mask");
    check(
        &other("<UAObject NodeId=\"i=1\"/>\n<UAObject NodeId=\"ns=0;i=01\" AccessRestrictions=\"1\"/>"),
        "3: the node nsu=http://opcfoundation.org/UA/;i=1 is given twice, with another name or other permissions",
    );
    check(PRESS.trim_end_matches("</UANodeSet>\n"), "21: the file ends in the middle of its XML: it was cut short");
    refuses_every_cut(Nodeset, PRESS);
}

/// A NamespaceMetadata object in `urn:oven` with these attributes, and a property of it with this value.
fn with_default(object: &str, property: &str, value: &str, more: &str) -> String {
    other(&format!(
        r#"<UAObject NodeId="ns=1;i=1" {object}><References><Reference ReferenceType="i=46">ns=1;i=2</Reference></References></UAObject>
        <UAVariable NodeId="ns=1;i=2" BrowseName="{property}"><Value xmlns:uax="urn:x">{value}</Value></UAVariable>
        <UAVariable NodeId="ns=1;i=3" BrowseName="1:Heat"/><UAVariable NodeId="ns=2;i=3" BrowseName="2:Force"/>{more}"#
    ))
}

#[test]
fn defaults_may_be_values_of_the_namespace_that_they_name() {
    let roles = "<uax:ListOfExtensionObject><uax:ExtensionObject><uax:TypeId><uax:Identifier>i=16126</uax:Identifier></uax:TypeId>
        <uax:Body><uax:RolePermissionType><uax:RoleId><uax:Identifier>i=15680</uax:Identifier></uax:RoleId>
        <uax:Permissions>97</uax:Permissions></uax:RolePermissionType></uax:Body></uax:ExtensionObject></uax:ListOfExtensionObject>";
    let import = |object, property, value, more| {
        run(builder(Nodeset), &[("n.xml", &with_default(object, property, value, more))])
    };
    let (named, permissions) = (r#"BrowseName="1:urn:oven""#, "DefaultRolePermissions");
    let by_name = import(named, permissions, roles, "").unwrap();
    decides(
        &by_name.document,
        "u+Operator Write ns/Heat granted\nu+Operator Write ns/Force no_grant\nu Read ns/Heat no_grant",
    );
    warns(&by_name, &[]);

    let uri = r#"<UAVariable NodeId="ns=1;i=4" BrowseName="NamespaceUri" ParentNodeId="ns=1;i=1"><Value><String>urn:press</String></Value></UAVariable>"#;
    let by_uri = import(named, permissions, roles, uri).unwrap();
    decides(&by_uri.document, "u+Operator Write ns/Heat no_grant\nu+Operator Write ns/Force granted");

    let model = r#"<Models><Model ModelUri="urn:oven"><RolePermissions><RolePermission Permissions="33">i=15644</RolePermission></RolePermissions></Model></Models>"#;
    let restricted = import(named, "DefaultAccessRestrictions", "<uax:UInt16>2</uax:UInt16>", model).unwrap();
    decides(&restricted.document, "-+Sign Read ns/Heat insecure_channel\n-+SignAndEncrypt Read ns/Heat granted");

    fails(import(named, permissions, roles, model), "`urn:oven` has another default on its <Model>");
    fails(import(r#"BrowseName="1:Other""#, permissions, roles, ""), "this default is for no namespace of the files");
    fails(
        import(named, permissions, "<ExtensionObject><Body><ByteString>AQ==</ByteString></Body></ExtensionObject>", ""),
        "<ByteString> cannot be read",
    );
}
