//! A valid input gets an unknown column, or has an access key moved. The import then fails, or allows no more.

use fastrand::Rng;
use serde_json::{Value, json};
use tagward_core::{Channel, Document, Group, GroupName, Operation, Policy, Question, Reason, Scope, SecurityMode};
use tagward_formats::import::Format::{self, Csv, Galaxy, Ignition, Inode, Nodeset};

use crate::ignition::{node, provider, roles, stub, tag};
use crate::imported::*;

const CASES: u64 = 300;
const GROUPS: [&str; 2] = ["Operator", "Engineer"];

fn pick<'a>(rng: &mut Rng, words: &[&'a str]) -> &'a str {
    words[rng.usize(..words.len())]
}

/// Whether each of a fixed list of sessions may read and write each of the `scopes`.
fn allowed(document: &Document, scopes: &[&str]) -> Vec<bool> {
    let (policy, mut answers) = (Policy::compile(document).unwrap(), Vec::new());
    for groups in [&GROUPS[..0], &GROUPS[..1], &GROUPS[1..], &GROUPS] {
        let groups: Vec<_> = groups.iter().map(|name| Group::from(name.parse::<GroupName>().unwrap())).collect();
        for security_mode in [SecurityMode::None, SecurityMode::SignAndEncrypt] {
            let channel = Channel { security_mode, ..Channel::default() };
            let who = policy.principal(Some(&"u".parse().unwrap()), &groups, &channel);
            for scope in scopes.iter().map(|scope| scope.parse::<Scope>().unwrap()) {
                let allows = |operation| policy.decide(&who, &Question::new(operation, &scope)) == Reason::Granted;
                answers.extend([Operation::Read, Operation::Write].map(allows));
            }
        }
    }
    answers
}

/// `case` gives a valid file and its changed form. Returns how many of the changed files were imported.
#[track_caller]
fn check(format: Format, others: Files<'_>, scopes: &[&str], case: impl Fn(&mut Rng) -> [String; 2]) -> u64 {
    let (mut accepted, mut any_allowed, mut any_refused) = (0, false, false);
    for seed in 0..CASES {
        let [valid, changed] = case(&mut Rng::with_seed(seed));
        let import = |text: &str| attempt(format, &[others, &[("t", text)]].concat(), options());
        let before = allowed(&import(&valid).unwrap_or_else(|error| panic!("{error}\n{valid}")).document, scopes);
        (any_allowed, any_refused) = (any_allowed || before.contains(&true), any_refused || before.contains(&false));
        let Ok(after) = import(&changed) else { continue };
        accepted += 1;
        let wider = allowed(&after.document, scopes).iter().zip(&before).any(|(after, before)| *after && !before);
        assert!(!wider, "seed {seed}: this allows more:\n{changed}\nthan this:\n{valid}");
    }
    assert!(any_allowed && any_refused);
    accepted
}

fn csv(rows: &[Vec<&str>]) -> String {
    rows.iter().map(|row| row.join(",") + "\n").collect()
}

/// Headings that no importer knows, and some that one importer knows with several meanings.
const HEADINGS: &[&str] = &[
    "Type", "Access", "Action", "Mode", "Status", "Kind", "Level", "Unit", "Cell", "Rule", "Machine", "Site", "Shift",
    "Zone", "Expires", "Valid to", "Approved", "Revoked", "Wirkung", "Sub-area", "Only", "?", "Enabled",
];

#[test]
fn what_narrows_a_grant_is_read_or_is_an_error_under_any_heading() {
    let scopes = ["ns/a/1/x/t", "ns/a/1/y/t", "ns/a/2/x/t", "ns/b/1/x/t"];
    let accepted = check(Csv, &[], &scopes, |rng| {
        let mut rows = vec![vec!["Group", "Area", "Line", "Permissions", "Equipment", "Effect", "Enabled"]];
        rows.extend((0..rng.usize(1..6)).map(|_| {
            let cells: [&[&str]; 7] = [
                &GROUPS,
                &["a", "b"],
                &["1", "2"],
                &["Read", "Write", "Operator"],
                &["x", "y", ""],
                &["Allow", "Allow", "Deny"],
                &["yes", "yes", "no"],
            ];
            cells.map(|choices| pick(rng, choices)).to_vec()
        }));
        let valid = csv(&rows);
        let (column, to) = (rng.usize(4..7), rng.usize(..7));
        rows[0][column] = pick(rng, HEADINGS);
        rows.iter_mut().for_each(|row| row.swap(column, to));
        [valid, csv(&rows)]
    });
    assert!((20..CASES).contains(&accepted), "{accepted}");
}

#[test]
fn an_added_column_never_widens_any_kind_of_table() {
    let dump = ":TEMPLATE=$V\n:Tagname,Area,SecurityGroup\nV,a,G\n";
    let rights = "Role,SecurityGroup,Operate\nOperator,G,x\nEngineer,G,\n";
    let kinds: [(Format, Files<'_>, &str); 5] = [
        (Csv, &[], "Group,Path,Allow,Deny\nOperator,a,Operator,\nEngineer,a/V,,Write\n"),
        (
            Csv,
            &[("g", "Group,Path,Allow\nOperator,a,Operator\n")],
            "Path,Classification\na/V/x,ViewOnly\na/V/y,Operate\n",
        ),
        (Galaxy, &[("d", dump)], rights),
        (Galaxy, &[("d", dump), ("r", rights)], "Tagname,Attribute,Classification\nV,x,ViewOnly\nV,y,Operate\n"),
        (Inode, &[], "Node,Owner,Group,Permissions\na/V/x,,,UA_OTHER_READABLE\na/V/y,,,UA_OTHER_ALL\n"),
    ];
    let values = ["Deny", "Allow", "Write", "All", "yes", "no", "2020-01-31", "knife", "Group", "7", ""];
    for (format, others, valid) in kinds {
        // A column that says which rows are enabled is understood, and may switch off a deny.
        let headings: Vec<_> = HEADINGS.iter().copied().filter(|it| !["Enabled", "Status"].contains(it)).collect();
        let accepted = check(format, others, &["ns/a/V/x", "ns/a/V/y", "ns/b"], |rng| {
            let mut rows: Vec<Vec<_>> = valid.lines().map(|line| line.split(',').collect()).collect();
            let (at, heading, cells) =
                (rng.usize(..=rows[0].len()), pick(rng, &headings), [pick(rng, &values), pick(rng, &values)]);
            for (index, row) in rows.iter_mut().enumerate() {
                row.insert(at, if index == 0 { heading } else { pick(rng, &cells) });
            }
            [valid.to_owned(), csv(&rows)]
        });
        assert!((1..CASES / 2).contains(&accepted), "{format:?}: {accepted}");
    }
}

fn restriction(rng: &mut Rng) -> (&'static str, Value) {
    match rng.u8(..4) {
        0 => ("readOnly", json!(true)),
        1 => ("accessRights", json!("Read_Only")),
        2 => ("readPermissions", roles("AnyOf", &[pick(rng, &GROUPS)])),
        _ => ("writePermissions", roles("AllOf", &GROUPS)),
    }
}

const WRAPPERS: &[&str] =
    &["usr", "prg", "config", "settings", "security", "properties", "value", "parameters", "alarms"];

fn respelt(rng: &mut Rng, key: &str) -> String {
    match rng.u8(..6) {
        0 => key.to_uppercase(),
        1 => key.chars().flat_map(|c| c.is_uppercase().then_some('_').into_iter().chain(c.to_lowercase())).collect(),
        2 => key.trim_end_matches('s').to_owned(),
        _ => key.to_owned(),
    }
}

#[test]
fn a_moved_key_never_widens_an_ignition_tag_in_json() {
    let accepted = check(Ignition, &[], &["ns/F/Lone", "ns/F/Open", "ns/I/Member", "ns/I/Changed"], |rng| {
        let (key, value) = restriction(rng);
        let mut moved = json!({respelt(rng, key): value});
        for _ in 0..rng.u8(..3) {
            moved = json!({pick(rng, WRAPPERS): if rng.u8(..4) == 0 { json!([moved]) } else { moved }});
        }
        let place = rng.usize(..4);
        [json!({key: value}), moved].map(|properties| {
            let at = |index: usize, name: &str| if index == place { tag(name, properties.clone()) } else { stub(name) };
            let mut root: Value = serde_json::from_str(&provider(json!([
                node("Folder", "F", "", json!([at(0, "Lone"), stub("Open")])),
                node("UdtType", "T", "", json!([at(1, "Member"), stub("Changed")])),
                node("UdtInstance", "I", "T", json!([at(2, "Changed")])),
            ])))
            .unwrap();
            if place == 3 {
                root.as_object_mut().unwrap().extend(properties.as_object().unwrap().clone());
            }
            root.to_string()
        })
    });
    assert!(accepted > CASES / 2, "{accepted}");
}

#[test]
fn a_moved_key_never_widens_an_ignition_tag_in_xml() {
    let accepted = check(Ignition, &[], &["ns/T", "ns/Open"], |rng| {
        let (key, value) = restriction(rng);
        let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let (other, wrapper) = (respelt(rng, key), pick(rng, WRAPPERS));
        let property = |key: &str| format!(r#"<Property name="{key}">{value}</Property>"#);
        let moved = match rng.u8(..6) {
            0 => format!(" {other}='{value}'>"),
            1 => format!("><{other}>{value}</{other}>"),
            2 => format!("><{wrapper}>{}</{wrapper}>", property(&other)),
            3 => format!(
                r#"><CompoundProperty name="{wrapper}"><PropertySet>{}</PropertySet></CompoundProperty>"#,
                property(&other)
            ),
            4 => format!(
                r#"><Property name="{wrapper}">{}</Property>"#,
                json!({other: serde_json::from_str(&value).unwrap_or(json!(value))})
            ),
            _ => format!(">{}", property(&other)),
        };
        [format!(">{}", property(key)), moved]
            .map(|rest| format!(r#"<Tags><Tag name="T" type="AtomicTag"{rest}</Tag></Tags>"#))
    });
    assert!(accepted > CASES / 2, "{accepted}");
}

#[test]
fn a_moved_key_never_widens_a_nodeset() {
    let list = |name: &str, mask: u32| {
        format!(r#"<{name}><RolePermission Permissions="{mask}">i=15656</RolePermission></{name}>"#)
    };
    let accepted = check(Nodeset, &[], &["ns/V", "ns/Open"], |rng| {
        let wrapper = pick(rng, &["Extensions", "References", "Value", "DisplayName", "Security"]);
        let keys = [("AccessRestrictions", "2"), ("HasNoPermissions", "true"), ("RolePermissions", "")];
        let (key, value) = keys[rng.usize(..3)];
        let other = respelt(rng, key);
        let [valid, moved] = match (value, rng.u8(..4)) {
            ("", 0) => [format!(">{}", list(key, 33)), format!(">{}", list(&other, 33))],
            ("", _) => [format!(">{}", list(key, 33)), format!("><{wrapper}>{}</{wrapper}>", list(&other, 33))],
            (_, 0) => [format!(" {key}='{value}'>"), format!(" {other}='{value}'>")],
            (_, 1) => [format!(" {key}='{value}'>"), format!("><{other}>{value}</{other}>")],
            (_, 2) => [format!(" {key}='{value}'>"), format!("><{wrapper} {other}='{value}'/>")],
            _ => [format!(" {key}='{value}'>"), format!("><{wrapper}><{other}>{value}</{other}></{wrapper}>")],
        };
        let on_model = key == "AccessRestrictions" && rng.bool();
        [valid, moved].map(|rest| {
            let [model, node] = if on_model { [&*rest, ">"] } else { [">", &*rest] };
            format!(
                r#"<UANodeSet><NamespaceUris><Uri>urn:p</Uri></NamespaceUris><Models><Model ModelUri="urn:p"{model}{}</Model></Models>
                <UAVariable NodeId="ns=1;i=1" BrowseName="V"{node}</UAVariable><UAVariable NodeId="ns=1;i=2" BrowseName="Open"/></UANodeSet>"#,
                list("RolePermissions", 97)
            )
        })
    });
    assert!(accepted > CASES / 3, "{accepted}");
}

#[test]
fn a_moved_key_never_widens_a_galaxy_dump() {
    let rights = [("r", "Role,SecurityGroup,Operate\nOperator,G,x\nEngineer,Default,x\n")];
    let accepted = check(Galaxy, &rights, &["ns/a/V/x", "ns/a/V/y"], |rng| {
        let dump = |group: &str, udas: &str, key: &str, inner: bool| {
            let key = format!("{key}='MxSecurityViewOnly'");
            let attribute = if inner { format!("><Info {key}/></Attribute>") } else { format!("{key}/>") };
            format!(
                ":TEMPLATE=$V\n:Tagname,Area,{group},{udas}\nV,a,G,<UDAInfo><Attribute Name='x' {attribute}</UDAInfo>\n"
            )
        };
        let group = pick(rng, &["SecurityGroup", "Security Group", "_SecurityGroup", "Object.SecurityGroup"]);
        let udas = pick(rng, &["UDAs", "UDAs", "UDAs(MxBigString)", "Extensions"]);
        let key = pick(rng, &["Security", "Security", "security", "SecurityClassification"]);
        [dump("SecurityGroup", "UDAs", "Security", false), dump(group, udas, key, rng.u8(..4) == 0)]
    });
    assert!((1..CASES).contains(&accepted), "{accepted}");
}
