//! A DN equals its other spellings, and lies under its own parent alone.
#![no_main]

use tagward_core::{Dn, GroupName};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = str::from_utf8(bytes) else { return };
    let base: Dn = "ou=groups,dc=test".parse().unwrap();
    let escaped: String = bytes.iter().map(|byte| format!("\\{byte:02x}")).collect();
    if !text.is_empty() {
        let group: Dn = format!("cn={escaped},{base}").parse().unwrap();
        assert!(group.is_directly_under(&base), "an escaped value separates nothing");
        assert_eq!(group.rdn_value().as_deref(), Some(text));
    }
    let dn = match text.parse::<Dn>() {
        Ok(dn) => dn,
        Err(error) => return assert!(!error.to_string().contains(char::is_control)),
    };
    assert_eq!(dn.to_string(), text);
    assert_eq!(text.parse(), Ok(GroupName::Dn(dn.clone())), "a DN is never a short name");
    let child: Dn = format!("cn=child,{text}").parse().unwrap();
    assert!(child.is_directly_under(&dn) && child.is_within(&dn) && !dn.is_within(&child));
    assert!(format!("{text},{base}").parse::<Dn>().unwrap().is_within(&base));
    // The key drops spaces and escapes, so it is not always a DN. Where it is one, it is the same one.
    if let Ok(again) = dn.key().parse::<Dn>() {
        assert_eq!(again, dn);
    }
});
