//! Each importer refuses its files with a reason, or else gives a policy that compiles and reads back the same.
#![no_main]

use tagward_core::{Limits, Policy};
use tagward_formats::{
    import::{Format, Options, Severity, Source, import},
    policy,
};

/// ASCII's file separator, which lets one input stand for several files.
const SEPARATOR: u8 = 0x1c;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let files = bytes.splitn(3, |byte| *byte == SEPARATOR).zip(["first", "second", "third"]);
    let sources: Vec<_> = files.map(|(bytes, name)| Source { name, bytes }).collect();
    for format in [Format::Nodeset, Format::Ignition, Format::Galaxy, Format::Inode, Format::Csv] {
        match import(format, &sources, Options::new("c".parse().unwrap(), "ns".parse().unwrap()), &|_| ()) {
            Err(error) => assert!(error.remarks.iter().any(|remark| remark.severity == Severity::Error), "{error}"),
            Ok(imported) => {
                let text = policy::to_yaml(&imported.document);
                Policy::compile(&imported.document).unwrap_or_else(|why| panic!("{format:?}: {why} in {text}"));
                assert_eq!(policy::read(text.as_bytes(), &Limits::default()), Ok(imported.document), "{text}");
            }
        }
    }
});
