//! Galaxy dumps and their tables.

use tagward_formats::import::Format::Galaxy;

use crate::imported::*;

pub(crate) const DUMP: &str = r#"; Created on: today, from "Galaxy

:TEMPLATE=$Pump
:Tagname,Area,SecurityGroup,Container,ContainedName,ShortDesc,UDAs(MxBigString)
P1,Küche,Pumps,,,"Feed, north",<UDAInfo></UDAInfo>,
P2,,Pumps,,,,<UDAInfo><broken,

:TEMPLATE=$Pump.Drive
:Tagname,Area,SecurityGroup,Container,ContainedName,ShortDesc,UDAs
D1,Küche,Electrical,P1,Drive,,"<UDAInfo><Attribute Name=""Trip"" Security=""MxSecurityViewOnly""/></UDAInfo>"
007,Küche,Electrical,D1,Fan,,
007,Küche,Electrical,D1,Fan,,
"#;
const CLASSES: &str = "Tagname,Attribute,security_classification
$Pump,Gain,4
$Pump,Note,FreeAccess
P2,Gain,MxSecuritySecuredWrite
007,PV.Hi,-1
007,Speed,View Only
";
pub(crate) const RIGHTS: &str =
    "Role,Security Group,Operate,Tune,Configure,Verify Writes,Acknowledge Alarms,Shelve Alarms
Operator,Pumps,x,,,,yes,no
Tuner,pumps,,TRUE,,,,
Default,Electrical,0,,,,1,
";
const FILES: Files<'_> = &[("dump.csv", DUMP), ("classes.csv", CLASSES), ("rights.csv", RIGHTS)];

#[test]
fn rights_go_by_security_group_and_classification() {
    let import = imported(Galaxy, FILES);
    decides(
        &import.document,
        "
        u Read ns/Küche/P1/PV granted
        - Read ns/Küche/P1/PV no_grant
        u+Operator Write ns/Küche/P1/Start granted
        u+Operator Write ns/Küche/P1/Gain no_grant
        u+Tuner Write ns/Küche/P1/Gain granted
        u+Tuner Write ns/Küche/P1/Start no_grant
        u+Operator Write ns/P2/Gain signature_required
        - Write ns/P2/Note granted
        u+Operator AlarmAcknowledge ns/P2 granted
        u+Operator AlarmShelve ns/P2 no_grant
        u+Operator Write ns/Küche/P1/D1/Start no_grant
        u+Operator Write ns/Küche/P1/D1/007/Start no_grant
        u AlarmAcknowledge ns/Küche/P1/D1/007 granted
        u Write ns/Küche/P1/D1/Trip not_writable
        u Write ns/Küche/P1/D1/007/Speed not_writable",
    );
    assert_eq!(warnings(&import), [""; 0]);
    assert_eq!(import.document.nodes.iter().filter(|node| node.security_group.is_some()).count(), 3);
    assert!(import.summary.to_string().ends_with("imported 10 nodes, 4 grants, 2 roles; anyone may write 2 of 7 tags"));
}

#[test]
fn files_saved_by_a_spreadsheet_give_the_same() {
    survives_saving(Galaxy, FILES);
    let clean = imported(Galaxy, FILES).document;
    for delimiter in [";", "\t"] {
        let dump = format!(
            "Objects\n{}",
            DUMP.replace("$Pump\n", "$Pump,,,\nPumps\n")
                .replace("\n\n", "\n,,,\n")
                .replace(":Tagname,Area", ":TAGNAME , area")
        );
        let [dump, classes] = [&*dump, CLASSES].map(|text| text.replace(',', delimiter));
        let rights = "Rights of 2026\n\nrole;securitygroup;rights\nOperator;Pumps;Operate, Acknowledge Alarms\nTuner;Pumps;tune\nDefault;Electrical;Can Acknowledge Alarms\n";
        assert_eq!(imported(Galaxy, &[("d", &dump), ("c", &classes), ("r", rights)]).document, clean);
    }
}

#[test]
fn columns_may_come_in_any_order() {
    let dump = ",:TEMPLATE=$A\nSecurityGroup,:Tagname\nG,A\n,:TEMPLATE=$B\nSecurityGroup,:Tagname\nH,B\n";
    let clean = ":TEMPLATE=$A\n:Tagname,SecurityGroup\nA,G\nB,H\n";
    assert_eq!(imported(Galaxy, &[("d", dump)]).document, imported(Galaxy, &[("d", clean)]).document);
}

#[test]
fn what_is_assumed_or_left_out_is_named() {
    let dump = ":TEMPLATE=$V\n:Tagname,Area,SecurityGroup,Container,UDAs\nV1,A,,Skid,<UDAInfo><Attribute Security=\n";
    let files = [
        ("d", dump),
        ("c", "Object,Attribute,Classification\nV2,x,1\n"),
        ("r", "Role,SecurityGroup,Configure\nE,Default,x\nE,Defualt,x\n"),
    ];
    let import = imported(Galaxy, &files);
    decides(&import.document, "u+E WriteConfigure ns/A/Skid/V1/x granted\nu+E WriteConfigure ns/A/Skid no_grant");
    assert_eq!(
        warnings(&import),
        [
            "warning: d:3: `V1` has no SecurityGroup, and is put in Default",
            "warning: d:3: no attribute is classified in `V1` or in 0 other objects: whoever may Operate there may write them all",
            "warning: d:3: the classifications in the UDAs of `V1` are not carried over: the file ends in the middle of its XML: it was cut short",
            "warning: d:3: the container `Skid` is in none of the files: it is taken to be directly in its area",
            "warning: c:2: `v2` is no object or template of the dumps, so its classifications are not carried over",
            "warning: r:2: Galaxy allows a Configure write only off scan, which the policy cannot know: the gateway must check it",
            "warning: r:3: this row is left out, as no object is in the security group `Defualt`: did you mean `Default`?",
        ]
    );
}

#[test]
fn bad_files_are_refused_with_the_place() {
    let check = |rows: &str, table: &str, expected: &str| {
        let dump = format!(":TEMPLATE=$V\n:Tagname,Area,SecurityGroup,Container,ShortDesc\n{rows}");
        assert_eq!(
            refusal(Galaxy, &[("d", &dump), ("t", &format!("Tagname,Attribute,Classification\n{table}\n"))]),
            format!("error: {expected}")
        );
    };
    check("A,X,G,B,\nB,X,G,A,\n", "A,x,1", "d:3: the containers of `A` contain each other, or nest too deep");
    check(
        "A,X,G,,\na,X,H,,\n",
        "A,x,1",
        "d:4: `a` is given twice, with another area, container, security group or classification",
    );
    check("A,X,G,,\nB,X,Pum", "A,x,1", "d:4: the last row has 3 of 5 cells and no line end: the file was cut short");
    check("A,X,G,,\"Feed\n", "A,x,1", "d:3: this quote is never closed: was the file cut short?");
    check("A,X,G,,\n:TEMPLATE=$W\n", "A,x,1", "d:4: the last block has no object: the file was cut short");
    check("A,X,G,,\nB,X,G,A,\n", "A,b,0", "t:2: `ns/X/A/b` would be both an attribute and an object");
    check(
        "A,X,G,,\n:TEMPLATE=$W\nB,X,G,,\n:TEMPLATE=$X\n",
        "A,x,1",
        "d:5: expected the `:Tagname,…` line of this block",
    );
    check("A,X,G,,\n", "A,x,Tnue", "t:2: unknown classification `Tnue`: did you mean `Tune`?");
    check("A,X,G,,\n", "A,x,1\nA,X,4", "t:3: `A.X` is given twice, with different classifications");
}
