//! Scopes that are parsed once and used for many decisions.

use std::{fmt::Display, mem::ManuallyDrop, ptr, sync::Arc};

use tagward_client::{Path, Scope};

use crate::{
    code::TAGWARD_INVALID_SCOPE,
    guard::{guard, guard_out, null},
    input,
    result::{Failure, Outcome, tagward_result},
    text::tagward_text,
};

/// A node, prepared for decisions. It belongs to no mirror or session, and stays right when the policy changes.
pub struct tagward_scope {
    // A handle is really the pointer of an `Arc<Scope>`, so that a decision has no second pointer to follow.
    _opaque: (),
}

/// # Safety
///
/// `scope` is NULL, or a handle that stays valid while the result is in use.
#[inline]
pub(crate) unsafe fn borrow(scope: *const tagward_scope, name: &str) -> Outcome<ManuallyDrop<Arc<Scope>>> {
    if scope.is_null() {
        return Err(null(name));
    }
    // SAFETY: handles come from `Arc::into_raw`, and `ManuallyDrop` leaves the count with the handle.
    Ok(ManuallyDrop::new(unsafe { Arc::from_raw(scope.cast()) }))
}

fn malformed(cause: impl Display) -> Failure {
    Failure::new(TAGWARD_INVALID_SCOPE, cause)
}

/// # Safety
///
/// The text can be read.
pub(crate) unsafe fn by_path(path: tagward_text) -> Outcome<Scope> {
    // SAFETY: the caller's promise.
    unsafe { path.required("path") }?.parse().map_err(malformed)
}

/// # Safety
///
/// The text can be read.
pub(crate) unsafe fn by_id(id: tagward_text) -> Outcome<Scope> {
    // SAFETY: the caller's promise.
    match unsafe { id.required("id") }? {
        "" => Err(malformed("a scope's `id` cannot be empty")),
        id => Ok(Scope::by_id(id)),
    }
}

/// # Safety
///
/// `out` is NULL or can be written.
unsafe fn prepare(out: *mut *mut tagward_scope, make: impl FnOnce() -> Outcome<Scope>) -> tagward_result {
    let into_handle = |scope: Scope| Arc::into_raw(Arc::new(scope)).cast_mut().cast();
    // SAFETY: the caller's promise.
    unsafe { guard_out(out, "scope", ptr::null_mut(), make, into_handle) }
}

/// Prepares the node at a path, such as "uns/brewing/line-1/kettle/setpoint". Inside a segment, a slash or a backslash
/// has a backslash before it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_scope_from_path(path: tagward_text, scope: *mut *mut tagward_scope) -> tagward_result {
    // SAFETY: the header's contract.
    unsafe { prepare(scope, || by_path(path)) }
}

/// Prepares the node at a path from its segments, the namespace first. They are taken literally, without escapes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_scope_from_segments(
    segments: *const tagward_text,
    count: usize,
    scope: *mut *mut tagward_scope,
) -> tagward_result {
    let make = || {
        let mut path = Path::root();
        // SAFETY: the header's contract.
        for (index, segment) in unsafe { input::slice(segments, count, "segments") }?.iter().enumerate() {
            let name = format!("segments[{index}]");
            // SAFETY: the header's contract.
            path.push(unsafe { segment.required(&name) }?).map_err(|error| malformed(format!("`{name}`: {error}")))?;
        }
        if path.is_root() { Err(malformed("there are no segments")) } else { Ok(path.into()) }
    };
    // SAFETY: the header's contract.
    unsafe { prepare(scope, make) }
}

/// Prepares the node that declares this `id` in the policy.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_scope_from_id(id: tagward_text, scope: *mut *mut tagward_scope) -> tagward_result {
    // SAFETY: the header's contract.
    unsafe { prepare(scope, || by_id(id)) }
}

/// Releases a scope.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_scope_free(scope: *mut tagward_scope) {
    if !scope.is_null() {
        // SAFETY: the header's contract: the handle is not used again.
        guard(|| unsafe { borrow(scope, "scope") }.map(ManuallyDrop::into_inner).map(drop));
    }
}
