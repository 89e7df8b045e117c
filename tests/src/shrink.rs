//! Shrinks the input of a failing random test, so that the test prints a small case.
//!
//! A case is anything that serde can write and read. It is shrunk by removing list items and object keys from its JSON
//! form. A smaller case is kept only if it fails at the same line, so one that has merely become invalid is not.

use std::{
    cell::{Cell, RefCell},
    panic::{self, AssertUnwindSafe},
    sync::Once,
    time::{Duration, Instant},
};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

/// After this time, the smallest case so far is reported.
const TIME_LIMIT: Duration = Duration::from_secs(180);

/// A case for which a property panics.
#[derive(Debug)]
pub struct Failure {
    /// The case, as JSON.
    pub case: Value,
    /// The file and line of the panic.
    pub location: String,
    /// The panic's message.
    pub message: String,
}

/// Runs `property` on `case`. If it panics, this panics with the seed and the smallest case that fails the same way.
#[track_caller]
pub fn check_or_shrink<T: Serialize + DeserializeOwned>(seed: u64, case: &T, property: impl FnMut(&T)) {
    if let Some(Failure { case, location, message }) = smallest_failure(case, property) {
        panic!("seed {seed} fails at {location}: {message}\nthe smallest case that fails there: {case}");
    }
}

/// The smallest case found that fails where `case` does, or `None` if `case` passes.
pub fn smallest_failure<T: Serialize + DeserializeOwned>(case: &T, mut property: impl FnMut(&T)) -> Option<Failure> {
    let (location, message) = catch_quietly(|| property(case))?;
    let mut smallest = Failure { case: serde_json::to_value(case).expect("a case is JSON"), location, message };
    let deadline = Instant::now() + TIME_LIMIT;
    let mut still_fails = |candidate: &Value| {
        let case = T::deserialize(candidate).ok().filter(|_| Instant::now() < deadline);
        let failure = case.and_then(|case| catch_quietly(|| property(&case)));
        let same = failure.filter(|(location, _)| *location == smallest.location);
        same.map(|(_, message)| smallest.message = message).is_some()
    };
    // One removal can make another possible, as when a role's last grant is gone.
    while shrink_at(&mut smallest.case, "", &mut still_fails) && Instant::now() < deadline {}
    Some(smallest)
}

/// Removes what it can from the value at the JSON `pointer`, then from its children. Returns whether it removed any.
fn shrink_at(case: &mut Value, pointer: &str, still_fails: &mut impl FnMut(&Value) -> bool) -> bool {
    let keys = |case: &Value| match case.pointer(pointer) {
        Some(Value::Array(items)) => (0..items.len()).map(|index| index.to_string()).collect(),
        Some(Value::Object(object)) => object.keys().cloned().collect(),
        _ => Vec::new(),
    };
    // Large runs first, so that a list of thousands needs few attempts.
    let (mut run, mut shrunk) = (keys(case).len(), false);
    while run > 0 {
        for (number, removed) in keys(case).chunks(run).enumerate().rev() {
            let mut candidate = case.clone();
            match candidate.pointer_mut(pointer) {
                Some(Value::Array(items)) => _ = items.drain(number * run..number * run + removed.len()),
                Some(Value::Object(object)) => object.retain(|key, _| !removed.contains(key)),
                _ => {}
            }
            if still_fails(&candidate) {
                (*case, shrunk) = (candidate, true);
            }
        }
        run /= 2;
    }
    for key in keys(case) {
        shrunk |= shrink_at(case, &format!("{pointer}/{}", key.replace('~', "~0").replace('/', "~1")), still_fails);
    }
    shrunk
}

/// The location and message of `work`'s panic, if it panics. They are not printed. Other threads panic as usual.
fn catch_quietly(work: impl FnOnce()) -> Option<(String, String)> {
    thread_local! {
        static CATCHING: Cell<bool> = const { Cell::new(false) };
        static CAUGHT: RefCell<(String, String)> = const { RefCell::new((String::new(), String::new())) };
    }
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| match info.location().filter(|_| CATCHING.get()) {
            Some(location) => CAUGHT.set((location.to_string(), info.payload_as_str().unwrap_or_default().to_owned())),
            None => print(info),
        }));
    });
    let outer = CATCHING.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    CATCHING.set(outer);
    outcome.is_err().then(|| CAUGHT.take())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn no_7_with_93(numbers: &[u32]) {
        assert!(numbers.contains(&50), "invalid without 50");
        assert!(!(numbers.contains(&7) && numbers.contains(&93)), "both are among {}", numbers.len());
    }

    #[test]
    fn a_case_keeps_only_what_it_needs_to_fail_at_the_same_line() {
        let failure = smallest_failure(&Vec::from_iter(0..1000), |numbers| no_7_with_93(numbers)).unwrap();
        assert_eq!((failure.case.to_string(), failure.message), ("[7,50,93]".into(), "both are among 3".into()));
        assert!(smallest_failure(&vec![7, 50], |numbers| no_7_with_93(numbers)).is_none());
    }

    #[test]
    #[should_panic(expected = "both are among 3\nthe smallest case that fails there: [7,50,93]")]
    fn a_failing_check_prints_the_small_case() {
        check_or_shrink(1, &Vec::from_iter(0..100), |numbers| no_7_with_93(numbers));
    }
}
