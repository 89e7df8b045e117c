//! Turns the outcome of a call into its result, and a panic into a refusal.

use std::{
    any::Any,
    panic::{AssertUnwindSafe, catch_unwind},
};

use crate::{
    code::TAGWARD_INTERNAL_ERROR,
    result::{Failure, Outcome, tagward_result},
};

/// Runs the body of an exported function. Nothing unwinds out of it.
#[inline]
pub(crate) fn guard<T: Into<tagward_result>>(call: impl FnOnce() -> Outcome<T>) -> tagward_result {
    // The mirror replaces its state whole, so a panic cannot leave a half-made state to decide from.
    let caught = catch_unwind(AssertUnwindSafe(|| {
        let result = call().map_or_else(tagward_result::from, T::into);
        #[cfg(debug_assertions)]
        debug::panic_if(debug::is_armed(debug::IN_CALL));
        result
    }));
    caught.unwrap_or_else(|panic| panicked(&*panic).into())
}

/// Runs the body of an exported function that gives a handle. `out` gets it if the result is good, and otherwise NULL.
///
/// # Safety
///
/// `out` is NULL or can be written.
pub(crate) unsafe fn guard_handle<T>(
    out: *mut *mut T,
    name: &str,
    make: impl FnOnce() -> Outcome<Box<T>>,
) -> tagward_result {
    // SAFETY: the caller's promise.
    unsafe { guard_out(out, name, std::ptr::null_mut(), make, Box::into_raw) }
}

/// Runs the body of an exported function that fills `out`, which gets `nothing` unless the result is good.
///
/// # Safety
///
/// `out` is NULL or can be written.
pub(crate) unsafe fn guard_out<T, O>(
    out: *mut O,
    name: &str,
    nothing: O,
    make: impl FnOnce() -> Outcome<T>,
    hand_over: impl FnOnce(T) -> O,
) -> tagward_result {
    if out.is_null() {
        return null(name).into();
    }
    let mut made = None;
    let result = guard(|| make().map(|value| made = Some(value)));
    let value = made.filter(|_| crate::result::tagward_is_good(result)).map_or(nothing, hand_over);
    // SAFETY: the caller's promise.
    unsafe { out.write(value) };
    result
}

#[cold]
pub(crate) fn null(name: &str) -> Failure {
    Failure::argument(format!("`{name}` is NULL"))
}

#[cold]
pub(crate) fn panicked(panic: &(dyn Any + Send)) -> Failure {
    let text = panic.downcast_ref::<&str>().copied().or_else(|| panic.downcast_ref::<String>().map(String::as_str));
    Failure::new(TAGWARD_INTERNAL_ERROR, format!("libtagward panicked: {}", text.unwrap_or("no cause was given")))
}

/// Lets the C tests cause a real panic. A release build has none of this, and the header does not declare it.
#[cfg(debug_assertions)]
pub(crate) mod debug {
    use std::cell::Cell;

    /// In the next call, after it has done its work and before it returns what would have been its result.
    pub(crate) const IN_CALL: u32 = 1;
    /// In the next task that a call starts on the mirror's own thread.
    pub(crate) const IN_TASK: u32 = 2;

    thread_local! {
        static ARMED: Cell<u32> = const { Cell::new(0) };
    }

    #[unsafe(no_mangle)]
    extern "C" fn tagward_debug_panic(place: u32) {
        ARMED.set(place);
    }

    /// It is true once.
    pub(crate) fn is_armed(place: u32) -> bool {
        ARMED.get() == place && ARMED.replace(0) == place
    }

    pub(crate) fn panic_if(armed: bool) {
        assert!(!armed, "a test asked for this panic");
    }
}
