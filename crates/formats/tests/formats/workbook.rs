//! Excel workbooks, built here from their XML.

use std::io::{Cursor, Write};

use tagward_formats::import::Format::{Csv, Galaxy};
use tagward_formats::import::{Import, ImportBuilder, ImportError, Source};
use zip::write::{SimpleFileOptions, ZipWriter};

use crate::imported::*;

const RELATIONSHIP: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
/// Style 1 is struck through, 2 is a date, and 3 shows leading zeros.
const STYLES: &str = r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="000"/></numFmts><fonts><font/><font><strike/></font></fonts>
    <cellXfs><xf fontId="0"/><xf fontId="1"/><xf numFmtId="14" fontId="0"/><xf numFmtId="164" fontId="0"/></cellXfs></styleSheet>"#;

/// Each line is a row, with `|` between cells. A cell that begins with `<` is XML, and a row that begins with `~` is hidden.
fn sheet(rows: &str, merged: &[&str]) -> String {
    let cell = |text: &str| match text {
        "" => "<c/>".to_owned(),
        xml if xml.starts_with('<') => xml.to_owned(),
        text => format!(r#"<c t="inlineStr"><is><t>{}</t></is></c>"#, text.replace('¶', "\n")),
    };
    let row = |line: &str| {
        let cells: String = line.trim_start_matches('~').split('|').map(cell).collect();
        format!(r#"<row hidden="{}">{cells}</row>"#, line.starts_with('~'))
    };
    let merged: String = merged.iter().map(|range| format!(r#"<mergeCell ref="{range}"/>"#)).collect();
    let rows: String = rows.lines().map(row).collect();
    format!("<worksheet><sheetData>{rows}</sheetData><mergeCells>{merged}</mergeCells></worksheet>")
}

fn workbook(sheets: &[(&str, String)], shared_string: &str) -> Vec<u8> {
    let link = |id: usize, kind: &str, target: &str| {
        format!(r#"<Relationship Id="r{id}" Type="{RELATIONSHIP}/{kind}" Target="{target}"/>"#)
    };
    let links: String = (0..sheets.len()).map(|id| link(id, "worksheet", &format!("sheet{id}.xml"))).collect();
    let names: String =
        sheets.iter().zip(0..).map(|((name, _), id)| format!(r#"<sheet name="{name}" r:id="r{id}"/>"#)).collect();
    let mut parts = vec![
        (
            "_rels/.rels".to_owned(),
            format!("<Relationships>{}</Relationships>", link(0, "officeDocument", "xl/workbook.xml")),
        ),
        ("xl/_rels/workbook.xml.rels".to_owned(), format!("<Relationships>{links}</Relationships>")),
        (
            "xl/workbook.xml".to_owned(),
            format!(r#"<workbook><sheets>{names}</sheets><calcPr fullCalcOnLoad="1"/></workbook>"#),
        ),
        ("xl/styles.xml".to_owned(), STYLES.to_owned()),
        ("xl/sharedStrings.xml".to_owned(), format!("<sst><si><t>{shared_string}</t></si></sst>")),
    ];
    parts.extend(sheets.iter().zip(0..).map(|((_, xml), id)| (format!("xl/sheet{id}.xml"), xml.clone())));
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (path, xml) in parts {
        archive.start_file(path, SimpleFileOptions::default()).unwrap();
        archive.write_all(xml.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn read(builder: ImportBuilder, bytes: &[u8]) -> Result<Import, ImportError> {
    builder.run(&[Source { name: "w.xlsx", bytes }], &|_| ())
}

fn one_sheet(rows: &str, merged: &[&str]) -> Result<Import, ImportError> {
    read(builder(Csv), &workbook(&[("S", sheet(rows, merged)), ("Empty", sheet("", &[]))], "temps"))
}

#[test]
fn cells_of_every_type_are_read_and_a_line_is_a_row() {
    let rows = r#"Access|||

|Group|Area|Line|Allow|Enabled|Note
|<c t="s"><v>0</v></c>|a|<c><v>7</v></c>|Read¶Write|<c t="b"><v>1</v></c>|one, "two"¶three
|<c t="str"><f>LOWER("X")</f><v>x</v></c>|a||<c><v>32</v></c>|yes|<c><f>TODAY()</f></c>
|y|a||Read|<c t="b"><v>0</v></c>|<c s="2"><v>45000</v></c>"#;
    let import = one_sheet(rows, &["A1:D1"]).unwrap();
    decides(&import.document, "u+temps Write ns/a/7 granted\nu+x Read ns/a/1 granted\nu+y Read ns/a no_grant");
    assert_eq!(import.remarks.len(), 1);
    assert_eq!(import.remarks[0].to_string(), "note: w.xlsx[S]:6: this row is left out, as it is not enabled");
}

#[test]
fn a_cell_merged_downwards_holds_for_each_of_its_rows() {
    let rows = "Group|Area|Line|Allow\nops|a|1|Read\n|stale||Write\n|b||Read";
    let import = one_sheet(rows, &["A2:A4", "B2:B3", "C2:C3"]).unwrap();
    decides(&import.document, "u+ops Write ns/a/1 granted\nu+ops Write ns/a/2 no_grant\nu+ops Read ns/b/2 granted");
    assert_eq!(import.remarks, []);
    fails(
        one_sheet("Group|Path|Allow|Deny\nops|a|Write|", &["C2:D2"]),
        "w.xlsx[S]:2: the cell C2 is merged across columns",
    );
}

#[test]
fn a_hidden_row_is_imported_and_named() {
    let import = one_sheet("Group|Path|Allow|Deny\nops|a|Write\n~ops|a/b||Write\n~", &[]).unwrap();
    decides(&import.document, "u+ops Write ns/a/b denied");
    warns(&import, &["w.xlsx[S]:3: this row is hidden, and is imported"]);
}

#[test]
fn a_cell_that_may_not_hold_what_it_shows_is_an_error() {
    for (cell, expected) in [
        ("<c><f>A1</f></c>", "has a formula with no stored value"),
        ("<c><f>A1</f><v></v></c>", "has a formula with no stored value"),
        ("<c><f>A1</f><v>0</v></c>", "has a formula with no stored value"),
        (r#"<c t="e"><f>A1</f><v>#REF!</v></c>"#, "has a formula that fails"),
        (r#"<c s="1" t="s"><v>0</v></c>"#, "is struck through"),
        (r#"<c s="2"><v>45000</v></c>"#, "is a date"),
        (r#"<c s="3"><v>7</v></c>"#, "is a number with a format"),
    ] {
        fails(
            one_sheet(&format!("Group|Area|Line|Allow\nops|a|{cell}|Read"), &[]),
            &format!("w.xlsx[S]:2: the cell C2 {expected}"),
        );
        fails(
            one_sheet(&format!("Group|Area|Until|Allow\nops|a|{cell}|Read"), &[]),
            "the column `Until` is not understood",
        );
    }
}

#[test]
fn among_several_sheets_the_user_chooses() {
    let sheets = [
        ("Old", sheet("Group|Path|Allow\nops|/|All", &[])),
        ("Allows", sheet("Group|Path|Allow\nops|a|Write", &[])),
        ("Denies", sheet("Group|Path|Deny\nops|a/b|Write", &[])),
    ];
    let bytes = workbook(&sheets, "");
    fails(read(builder(Csv), &bytes), "choose among the sheets `Old`, `Allows`, `Denies` with --sheet");
    fails(read(builder(Csv).sheet("Allows").sheet("Deny"), &bytes), "--sheet names `Deny`");
    let import = read(builder(Csv).sheet("allows").sheet("Denies"), &bytes).unwrap();
    decides(&import.document, "u+ops Write ns/a granted\nu+ops Write ns/a/b denied\nu+ops Write ns/c no_grant");
    assert_eq!(import.remarks[0].to_string(), "note: w.xlsx: the sheet `Old` is not read");

    let with_cover = workbook(&[("Cover", sheet("Access|2026", &[])), sheets[1].clone()], "");
    let import = read(builder(Csv), &with_cover).unwrap();
    decides(&import.document, "u+ops Write ns/a granted");
    warns(&import, &["the sheet `Cover` has no header that is understood, and is not read"]);
}

#[test]
fn a_galaxy_can_be_one_workbook() {
    let with_group = |cell: &str| {
        let dump = sheet(&format!(":TEMPLATE=$Vat\n:Tagname|Area|SecurityGroup|Container\nV1|A|{cell}"), &[]);
        let rights = sheet("Role|SecurityGroup|Operate\nMaker|Vats|<c t=\"b\"><v>1</v></c>", &[]);
        read(builder(Galaxy).sheet("Dump").sheet("Rights"), &workbook(&[("Dump", dump), ("Rights", rights)], ""))
    };
    decides(&with_group("Vats").unwrap().document, "u+Maker Write ns/A/V1/Stir granted");
    fails(with_group("<c><f>A1</f></c>"), "w.xlsx[Dump]:3: the cell C3 has a formula with no stored value");
}

#[test]
fn the_limits_hold_for_what_a_workbook_unpacks_to() {
    let limited = |bytes: &[u8]| {
        let mut options = options();
        (options.limits.policy_bytes, options.limits.policy_rows) = (100_000, 100);
        assert!(bytes.len() < 5000);
        read(ImportBuilder::new(Csv, options), bytes)
    };
    let with_rows = |row: &str, count, merged: &[&str], shared: &str| {
        limited(&workbook(&[("S", sheet(&format!("Group|Path|Allow|Note\n{}", row.repeat(count)), merged))], shared))
    };
    let too_large = "unpacks to more than the limit of 100000 bytes";
    assert!(with_rows("g|a|Read\n", 50, &[], "").is_ok());
    fails(with_rows("g|a|Read\n", 1, &[], &"x".repeat(200_000)), too_large);
    fails(with_rows("g|a|Read|<c t=\"s\"><v>0</v></c>\n", 50, &[], &"x".repeat(10_000)), too_large);
    fails(with_rows("g|a|Read\n", 1, &["A2:A1000000"], ""), too_large);
    fails(with_rows("g|a|Read\n", 200, &[], ""), "the sheet has more than the limit of 100 rows");
}

#[test]
fn what_is_not_a_whole_workbook_is_refused() {
    let bytes = workbook(&[("S", sheet("Group|Path|Allow\nops|a|Read", &[]))], "");
    for length in (4..bytes.len()).step_by(37) {
        fails(read(builder(Csv), &bytes[..length]), "the workbook is damaged or was cut short");
    }
    fails(read(builder(Csv), b"\xD0\xCF\x11\xE0...."), "save it as .xlsx");
    fails(read(builder(Csv), &workbook(&[("S", sheet("", &[]))], "")), "the workbook is empty");
    fails(run(builder(Csv).sheet("S"), &[("t", "Path\na\n")]), "none of the files is a workbook");
}
