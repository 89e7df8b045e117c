//! Checks the pointers that a caller passes: handles, arrays, and structures that begin with their size.

use std::{ffi::c_void, mem::MaybeUninit};

use crate::{
    guard::{guard, null},
    result::{Failure, Outcome, tagward_result},
};

/// No structure will grow to this size, so a larger `size` was not initialised.
const MAX_STRUCTURE_BYTES: usize = 4096;

/// # Safety
///
/// `pointer` is NULL, or stays valid while the result is in use.
#[inline]
pub(crate) unsafe fn handle<'a, T>(pointer: *const T, name: &str) -> Outcome<&'a T> {
    // SAFETY: the caller's promise.
    unsafe { pointer.as_ref() }.ok_or_else(|| null(name))
}

/// # Safety
///
/// `pointer` is NULL, or came from `Box::into_raw` and is not used again.
pub(crate) unsafe fn free<T>(pointer: *mut T) {
    if !pointer.is_null() {
        // SAFETY: the caller's promise.
        let owned = unsafe { Box::from_raw(pointer) };
        guard(|| {
            drop(owned);
            Ok(())
        });
    }
}

/// # Safety
///
/// `first` is NULL, or points to `count` items that stay valid while the result is in use.
pub(crate) unsafe fn slice<'a, T>(first: *const T, count: usize, name: &str) -> Outcome<&'a [T]> {
    if count == 0 {
        Ok(&[])
    } else if first.is_null() {
        Err(null(name))
    } else if count > isize::MAX as usize / size_of::<T>() {
        Err(Failure::argument(format!("`{name}` cannot have the length {count}")))
    } else {
        // SAFETY: the caller's promise.
        Ok(unsafe { std::slice::from_raw_parts(first, count) })
    }
}

/// A structure that later versions may extend.
///
/// # Safety
///
/// It is `repr(C)`, its first field is its size as a `usize`, and it is valid whatever its bytes are.
pub(crate) unsafe trait Growing: Copy {
    /// Its size in the first version. When a field is added, this must become the offset of that field.
    const FIRST_SIZE: usize = size_of::<Self>();
}

/// The size that the caller's version of the structure has.
///
/// # Safety
///
/// `pointer` is NULL, or its first field can be read.
pub(crate) unsafe fn size_of_given<T: Growing>(pointer: *const T, name: &str) -> Outcome<usize> {
    // SAFETY: the caller's promise, and that of `Growing`.
    let size = *unsafe { handle(pointer.cast::<usize>(), name) }?;
    if (T::FIRST_SIZE..=MAX_STRUCTURE_BYTES).contains(&size) {
        Ok(size)
    } else {
        Err(Failure::argument(format!("`{name}.size` is {size}: set it to the size of the structure")))
    }
}

/// Copies a structure. Fields that the caller's version lacks are zero, and those that only it has must be zero.
///
/// # Safety
///
/// `pointer` is NULL, or can be read for as many bytes as its first field says.
pub(crate) unsafe fn structure<T: Growing>(pointer: *const T, name: &str) -> Outcome<T> {
    // SAFETY: the caller's promise.
    let size = unsafe { size_of_given(pointer, name) }?;
    let (bytes, known, mut copy) = (pointer.cast::<u8>(), size.min(size_of::<T>()), MaybeUninit::<T>::zeroed());
    // SAFETY: `known` is at most `size`.
    if unsafe { slice(bytes.add(known), size - known, name) }?.iter().any(|byte| *byte != 0) {
        return Err(Failure::argument(format!("`{name}` sets a field that this version of libtagward does not know")));
    }
    // SAFETY: both have `known` bytes, and `Growing` promises that any bytes are valid.
    unsafe {
        bytes.copy_to_nonoverlapping(copy.as_mut_ptr().cast(), known);
        Ok(copy.assume_init())
    }
}

/// Refuses the bits that this version does not know, because one of them might ask for a restriction.
pub(crate) fn flags(given: u32, known: u32, name: &str) -> Outcome<impl Fn(u32) -> bool + use<>> {
    match given & !known {
        0 => Ok(move |flag: u32| given & flag != 0),
        unknown => Err(Failure::argument(format!("`{name}` has the unknown bits {unknown:#x}"))),
    }
}

/// The pointer that a caller wants its callback to get.
#[derive(Clone, Copy)]
pub(crate) struct Context(*mut c_void);

// SAFETY: the library never reads it, and the header says that callbacks run on another thread.
unsafe impl Send for Context {}
// SAFETY: as above.
unsafe impl Sync for Context {}

impl Context {
    pub(crate) fn new(pointer: *mut c_void) -> Self {
        Self(pointer)
    }

    pub(crate) fn get(self) -> *mut c_void {
        self.0
    }

    /// Calls a caller's callback with a new handle, or with NULL and the failure.
    pub(crate) fn hand_over<T>(
        self,
        callback: unsafe extern "C" fn(*mut c_void, tagward_result, *mut T),
        outcome: Outcome<Box<T>>,
    ) {
        let (result, handle) = match outcome {
            Ok(handle) => (().into(), Box::into_raw(handle)),
            Err(failure) => (failure.into(), std::ptr::null_mut()),
        };
        // SAFETY: the caller gave this callback together with this context.
        unsafe { callback(self.0, result, handle) }
    }
}
