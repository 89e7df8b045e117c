//! A scope in any of its JSON forms is written so that it reads back equal.
#![no_main]

use tagward_core::Scope;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(scope) = serde_json::from_slice::<Scope>(bytes) else { return };
    assert_eq!(serde_json::from_str::<Scope>(&serde_json::to_string(&scope).unwrap()).unwrap(), scope);
    assert_ne!(scope.path().is_some(), scope.id().is_some());
    if let Some(path) = scope.path() {
        assert_eq!(path.to_string().parse().as_ref(), Ok(path));
    }
});
