//! A policy document is refused with faults that can be shown, or else compiles, decides and reads back the same.
#![no_main]

use tagward_core::{Limits, Policy};
use tagward_formats::policy;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let document = match policy::read(bytes, &Limits::default()) {
        Ok(document) => document,
        Err(rejection) => {
            assert!(!rejection.faults.is_empty());
            assert!(!rejection.to_string().contains('\n'), "a fault stays on its line: {rejection}");
            return assert!(policy::render("error", "policy.yaml", bytes, &rejection.faults).starts_with("error: "));
        }
    };
    let failures: Vec<_> = Policy::compile(&document).unwrap().run_tests(&document.tests);
    assert_eq!(policy::locate(bytes, failures.iter().map(|failure| failure.fault())).len(), failures.len());
    for text in [policy::to_yaml(&document), policy::to_json(&document)] {
        let again = policy::read(text.as_bytes(), &Limits::default()).unwrap_or_else(|why| panic!("{why} in {text}"));
        assert_eq!((&again, again.digest()), (&document, document.digest()));
    }
});
