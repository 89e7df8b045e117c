//! A SID is the same in its text and its binary form.
#![no_main]

use tagward_core::{GroupName, Sid};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let binary = Sid::from_bytes(bytes).ok().inspect(|sid| assert_eq!(sid.to_bytes(), bytes));
    let written = str::from_utf8(bytes).ok().and_then(|text| {
        let sid = text.parse::<Sid>().ok()?;
        assert_eq!(text.parse(), Ok(GroupName::Sid(sid.clone())), "a SID is never a short name");
        Some(sid)
    });
    for sid in binary.into_iter().chain(written) {
        assert_eq!(sid.to_string().parse().as_ref(), Ok(&sid));
        assert_eq!(Sid::from_bytes(&sid.to_bytes()), Ok(sid));
    }
});
