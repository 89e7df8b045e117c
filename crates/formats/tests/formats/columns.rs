//! The headings and cells of tables: what is understood, what is a remark, and what is named.

use tagward_formats::import::Format::{Csv, Galaxy, Inode};
use tagward_formats::import::{Import, ImportError};

use crate::galaxy::DUMP;
use crate::imported::*;

fn table(text: &str) -> Result<Import, ImportError> {
    run(builder(Csv), &[("t", &format!("{text}\n"))])
}

#[test]
fn a_column_that_is_not_understood_is_an_error_that_offers_both_options() {
    let text = "Team,Path,Allow,Shift\nops,a,Read,night\n";
    fails(table(text), "no header was found");
    let mapped = builder(Csv).column("team", "Group");
    assert_eq!(
        run(mapped.clone(), &[("t", text)]).unwrap_err().to_string(),
        "error: t:1: the column `Shift` is not understood, and a cell such as `night` may narrow its row. \
        Say what it means with --column 'Shift=MEANING', where MEANING is one of who, kind, group, user, role, path, area, \
        line, equipment, tag, level1, level2, security-group, cluster, namespace, allow, deny, permissions, effect, preset, \
        enabled; or give --ignore-column 'Shift' if it does not bear on access"
    );
    let mapped = mapped.ignore_column("Shift");
    decides(&run(mapped.clone(), &[("t", text)]).unwrap().document, "u+ops Read ns/a granted");
    fails(
        run(mapped.clone().column("Gone", "deny"), &[("t", text)]),
        "--column names `Gone`, but no table has that column",
    );
    fails(
        run(mapped.clone().column("Path", "place"), &[("t", text)]),
        "--column cannot map to `place`: use one of allow,",
    );
    fails(run(mapped.column("Shift", "deny"), &[("t", text)]), "the column `Shift` is given two meanings");
}

#[test]
fn every_kind_of_table_refuses_an_unknown_column_unless_it_is_empty_or_ignored() {
    let kinds = [
        (Csv, vec![], "Path,Classification,Zone\na,Tune,"),
        (Galaxy, vec![("d", DUMP)], "Role,SecurityGroup,Operate,Zone\nOp,Pumps,x,"),
        (Galaxy, vec![("d", DUMP)], "Tagname,Attribute,Classification,Zone\nP1,Gain,Tune,"),
        (Inode, vec![("users", "1:root\n")], "Node,Owner,Group,Permissions,Zone\na,root,,UA_USER_ALL,"),
    ];
    for (format, others, text) in kinds {
        let with = |builder, cell: &str| run(builder, &[&others[..], &[("t", &format!("{text}{cell}\n"))]].concat());
        fails(with(builder(format), "Hall"), "t:1: the column `Zone` is not understood");
        let empty = with(builder(format), "").unwrap().document;
        assert_eq!(with(builder(format).ignore_column("Zone"), "Hall").unwrap().document, empty);
    }
}

#[test]
fn the_usual_remarks_need_no_option() {
    let remarks = "Requested by,Approved by,Date added,Created on,Last modified,Approval date,Last reviewed by,Owner,\
        Justification,Ticket no.,Change request,Reviewer comments,Bemerkungen,Ref,Reason for access,Approver name,Note 2,Genehmigt von";
    for heading in remarks.split(',') {
        assert_eq!(table(&format!("Group,Path,Allow,{heading}\ng,a,Read,J. 2024")).unwrap().remarks, [], "{heading}");
    }
    for heading in ["#", "No.", "Nr", "Row", "ID", "S/No"] {
        assert_eq!(table(&format!("{heading},Group,Path,Allow\n1.,g,a,Read")).unwrap().remarks, [], "{heading}");
        fails(table(&format!("{heading},Group,Path,Allow\nFT-1,g,a,Read")), "is not understood");
    }
    for heading in
        ["Approved", "Revoked by", "Denial reason", "Date removed", "End date", "Valid until", "Line no", "Status", "✓"]
    {
        fails(table(&format!("Group,Path,Allow,{heading}\ng,a,Read,7")), "is not understood");
    }
    fails(table("Group,Path,Permissions,Comment\ng,a,Read,\ng,b,Read,Deny"), "the column `Comment` is not understood");
    warns(&table("Group,Path,Allow,Date\ng,a,Read,2024").unwrap(), &["not when it ends"]);
}

#[test]
fn an_ambiguous_heading_is_told_by_its_values() {
    for text in [
        "Who,Type,Path,Permissions,Action\neve,User,a,Write,Deny",
        "User,Path,Access,Allow/Deny\neve,a,Read/Write,denied",
        "User,Resource,Action,Permission\neve,a,Write,DENY",
        "User,Tag,Rights,Access type\neve,a,Write,Block",
        "Subject,Kind,Tag path,Privilege,Rule\neve,user,a,Write,deny",
    ] {
        decides(&table(text).unwrap().document, "eve Write ns/a/b denied");
    }
    fails(table("Group,Path,Allow,Type\ng,a,Read,Deny\nh,a,Read,Group"), "the column `Type` is not understood");
    fails(table("Group,Path,Allow,Type\ng,a,Read,Deny\nh,a,Read,"), "t:3: the effect is ``");
    fails(table("Group,Path,Allow,Type\ng,a,Read,User"), "`g` is not a user");
    fails(table("Group,Path,Permissions,Deny\ng,a,Write,1"), "could be a tick");
}

#[test]
fn the_levels_of_a_plant_have_several_usual_headings() {
    for levels in
        ["Area,Line,Machine,Signal", "Plant area,Production line,Unit,Tag name", "Area,Work center,Asset,Point"]
    {
        let import = table(&format!("Group,{levels},Allow\ng,a,b,c,d,Read")).unwrap();
        decides(&import.document, "u+g Read ns/a/b/c/d granted\nu+g Read ns/a/b/c/e no_grant");
    }
    for text in ["Group,Tag,Deny\ng,a/b/c,Write", "Group,Folder,Tag,Deny\ng,a/b,c,Write"] {
        decides(&table(text).unwrap().document, "u+g Write ns/a/b/c denied");
    }
    let text = [("t", "Site,Area,Group,Allow\nnorth,a,g,Read\n")];
    fails(run(builder(Csv), &text), "the column `Site` is not understood");
    let mapped = run(builder(Csv).column("Site", "level 1").column("Area", "level 2"), &text).unwrap();
    decides(&mapped.document, "u+g Read ns/north/a granted\nu+g Read ns/south/a no_grant");
}

#[test]
fn a_row_that_is_not_enabled_is_left_out() {
    let import = table("Group,Path,Allow,Deny,Enabled\ng,a,Read,,WAHR\ng,b,Read,,no\ng,a,,Read,FALSE").unwrap();
    decides(&import.document, "u+g Read ns/a granted\nu+g Read ns/b no_grant");
    warns(&import, &["t:4: this row is left out, as it is not enabled: it denies nothing"]);
    decides(
        &table("Group,Path,Allow,Status\ng,a,Read,Active\ng,b,Read,Disabled").unwrap().document,
        "u+g Read ns/b no_grant",
    );
    fails(table("Group,Path,Allow,Active\ng,a,Read,"), "does not say whether it is enabled");
    let rights = "Role,SecurityGroup,Operate,Enabled\nOp,Pumps,x,no\nTuner,Pumps,x,yes\n";
    let galaxy = imported(Galaxy, &[("d", DUMP), ("r", rights)]);
    decides(&galaxy.document, "u+Op Write ns/P2 no_grant\nu+Tuner Write ns/P2 granted");
}

#[test]
fn an_untidy_path_or_name_is_read_as_it_was_meant() {
    for path in
        ["a / b c", " a/ b c ", "[NS]a/b c", "[ns] a/b c", "a/b\u{a0}c", "a\u{200b}/b c\u{feff}", "[default]a/b c"]
    {
        let text = format!("Group,Path,Deny\nte\u{ad}mps,{path},Write\n");
        let import = run(builder(Csv).provider("Default"), &[("t", &text)]).unwrap();
        decides(&import.document, "u+temps Write ns/a/b c/d denied");
    }
    let nodes = "Node,Owner,Group,Permissions\n*,,,UA_OTHER_ALL\n[ns]Press / Ram,,,0\n";
    decides(&imported(Inode, &[("t", nodes)]).document, "- Write ns/Press/Ram no_grant");
    let roles = table("Role,Path,Allow\nMaker,a,Read\nMAKER,b,Read").unwrap();
    decides(&roles.document, "u+Maker Read ns/b granted");
}

#[test]
fn a_doubtful_path_or_name_is_named_unless_it_has_an_apostrophe() {
    let row = |who: &str, path: &str| table(&format!("Who,Path,Deny\n\"{who}\",\"{path}\",Write"));
    for path in ["a/**", "a/#", "a/+/b", "a/vat*", "*/vat", "a/v*t", "a/%"] {
        fails(row("g", path), "t:2: there are no wildcards");
    }
    fails(row("g", "[edge]a"), "give --provider 'edge'");
    fails(row("group:temp*", "a"), "there are no wildcards");
    fails(row("group:a, group:b", "a"), "names more than one subject");
    fails(row("a\nb", "a"), "has several lines");
    let names = ["a; b", "a | b", "user:ann, bob", "PLANT\\temps", "Everyone"].map(|who| (who, "a"));
    let paths = ["a/vat-1, a/vat-2", "a/vat-?", "a/vat–1", "a/vat-1..4", "All"].map(|path| ("g", path));
    for (who, path) in names.into_iter().chain(paths) {
        assert_eq!(warnings(&row(who, path).unwrap()).len(), 1, "{who} {path}");
        warns(&row(&format!("'{who}"), &format!("'{path}")).unwrap(), &[]);
    }
    for (who, path) in
        [("group:cn=Ops,ou=groups,dc=plant", "a/FT-101.PV"), ("Health and Safety", "Alarms/All"), ("R&D", "a/24V+")]
    {
        warns(&row(who, path).unwrap(), &[]);
    }
    warns(
        &table("Group,Area,Line,Deny\ng,a,(all),Write\ng,a/b,,Write").unwrap(),
        &["`(all)` is read as a name", "`a/b` is read as one level"],
    );
    fails(table("Group,Area,Line,Deny\ng,a,*,Write"), "there are no wildcards");
    fails(run(builder(Inode), &[("t", "Node,Owner,Group,Permissions\nPress/*,,,0\n")]), "there are no wildcards");
    let galaxy = |text| run(builder(Galaxy), &[("d", DUMP), ("t", text)]);
    fails(galaxy("Tagname,Attribute,Classification\nP1,*,ViewOnly\n"), "there are no wildcards");
    warns(
        &galaxy("Tagname,Attribute,Classification\n$Pump,x,1\nP1,P1.Gain,ViewOnly\n").unwrap(),
        &["begins with its object's name"],
    );
}

#[test]
fn a_row_above_the_header_is_named() {
    let import = table("Access,2026,,\nadmins,a,,Write\nGroup,Path,Allow,Deny\ntemps,a,Write,").unwrap();
    warns(&import, &["t:2: this looks like a row, but is above the header and is left out"]);
}

#[test]
fn a_row_that_allows_nothing_is_no_deny() {
    warns(&table("Group,Path,Access\ng,a,Write\ng,a/b,None").unwrap(), &["t:3: this row allows nothing"]);
}
