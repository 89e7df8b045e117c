//! The worked cases in `tests/cases`, and the examples and tables in `docs/policy.md`.

use std::fs;

use tagward_core::{Limits, Permissions, Policy};

use crate::plant::{PLANT, read};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

fn failures(text: &str) -> Vec<String> {
    let document = read(text);
    assert!(!document.tests.is_empty(), "no tests in:\n{text}");
    let failures = Policy::compile(&document).unwrap().run_tests(&document.tests);
    failures.iter().map(|failure| failure.fault().to_string()).collect()
}

#[test]
fn every_worked_case_passes() {
    let files: Vec<_> = fs::read_dir(format!("{ROOT}/tests/cases")).unwrap().map(|file| file.unwrap().path()).collect();
    assert!(files.len() >= 5);
    for file in files {
        assert_eq!(failures(&fs::read_to_string(&file).unwrap()), [""; 0], "{}", file.display());
    }
}

/// An example has tests that pass, unless a `text` block follows it: then that is how it is rejected.
#[test]
fn every_example_in_the_reference_does_what_it_says() {
    let page = fs::read_to_string(format!("{ROOT}/docs/policy.md")).unwrap();
    let blocks: Vec<_> = page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()).collect();
    let examples: Vec<_> = blocks.iter().enumerate().filter(|(_, (language, _))| *language == "yaml").collect();
    assert!(examples.len() >= 8);
    for (index, (_, example)) in examples {
        if let Some(("text", shown)) = blocks.get(index + 1) {
            let rejection = tagward_formats::policy::read(example.as_bytes(), &Limits::default()).unwrap_err();
            assert_eq!(
                rejection.faults.iter().map(|located| format!("{}\n", located.fault)).collect::<String>(),
                *shown
            );
        } else {
            assert_eq!(failures(example), [""; 0]);
        }
    }
}

#[test]
fn a_failed_test_says_what_it_expected_and_what_decided() {
    let tests = "tests:
  - {operation: Read, scope: galaxy, expect: Allow}
  - {name: open, operation: Write, scope: galaxy/Hall, expect: Allow}
  - {operation: Write, scope: galaxy/Hall/Total, expect: NotGranted, reason: no_grant}";
    let expected = [
        "tests[1]: the test `open` expects Allow but gets NotGranted (no_grant): no grant gives Write at galaxy/Hall",
        "tests[2]: the test `Write galaxy/Hall/Total` expects NotGranted (no_grant) but gets NotGranted (not_writable): \
         galaxy/Hall/Total is classified ViewOnly: no value write is possible",
    ];
    assert_eq!(failures(&format!("{PLANT}{tests}")), expected);
}

#[test]
fn each_set_holds_the_bits_that_the_model_gives_it() {
    let bits = |word: &str| word.parse::<Permissions>().unwrap().names().map(crate::plain::tables::bit).sum::<u32>();
    let sets = "None=0 ViewBasic=33 ViewRegular=2209 ViewSecurity=35 ViewAll=2211 ModifyBasic=4160 ModifyRegular=4180 \
        ModifySecurity=4172 ModifyAll=128860 EditHistory=1792 ReadOnly=2209 WriteOperate=64 \
        Operator=ReadOnly+Write+AlarmAcknowledge+AlarmConfirm Engineer=Operator+WriteTune+AlarmShelve \
        Admin=Engineer+WriteConfigure+Call All=131071+Admin+VerifyWrite -1=All";
    for (set, parts) in sets.split(' ').map(|entry| entry.split_once('=').unwrap()) {
        let expected = parts.split('+').fold(0, |all, part| all | part.parse().unwrap_or_else(|_| bits(part)));
        assert_eq!(bits(set), expected, "{set}");
    }
    for mask in (0..17).map(|bit| 1_u32 << bit) {
        assert_eq!(bits(&mask.to_string()), mask);
    }
}
