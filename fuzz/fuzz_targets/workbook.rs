//! A workbook is refused with a reason, or else gives a policy that compiles.
//!
//! An input is tried as an archive, and as the XML of an archive's parts: a changed archive seldom passes its checksums.
#![no_main]

use std::io::{Cursor, Write};

use tagward_core::Policy;
use tagward_formats::import::{Format, Options, Severity, Source, import};
use zip::{CompressionMethod, ZipWriter, write::SimpleFileOptions};

/// ASCII's file separator, which parts an input into the [`PARTS`].
const SEPARATOR: u8 = 0x1c;
const PARTS: [&str; 6] = [
    "xl/worksheets/sheet1.xml",
    "xl/sharedStrings.xml",
    "xl/styles.xml",
    "xl/workbook.xml",
    "xl/_rels/workbook.xml.rels",
    "_rels/.rels",
];

fn pack(bytes: &[u8]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (xml, path) in bytes.split(|byte| *byte == SEPARATOR).zip(PARTS) {
        archive.start_file(path, SimpleFileOptions::default().compression_method(CompressionMethod::Stored)).unwrap();
        archive.write_all(xml).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let archive = if bytes.starts_with(b"PK") { bytes.to_vec() } else { pack(bytes) };
    let mut options = Options::new("c".parse().unwrap(), "ns".parse().unwrap());
    options.limits.policy_bytes = 4 << 20;
    match import(Format::Csv, &[Source { name: "w.xlsx", bytes: &archive }], options, &|_| ()) {
        Err(error) => assert!(error.remarks.iter().any(|remark| remark.severity == Severity::Error), "{error}"),
        Ok(imported) => drop(Policy::compile(&imported.document).unwrap()),
    }
});
