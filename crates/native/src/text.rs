//! Text as it crosses the C interface.

use std::{
    ffi::{CStr, c_char},
    fmt::Display,
    str::FromStr,
};

use crate::{
    guard::null,
    input,
    result::{Failure, Outcome},
};

/// UTF-8 text with a length, as OPC UA has it. It needs no terminator, and a zero byte does not end it.
///
/// With `data` NULL and `length` 0 it is absent, which only an optional field may be. Empty text has some other `data`.
#[repr(C)]
#[derive(Debug, Clone, Copy)]
pub struct tagward_text {
    /// The first byte.
    pub data: *const c_char,
    /// The number of bytes.
    pub length: usize,
}

/// Refers to a C string, without copying it. NULL gives absent text.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tagward_str(string: *const c_char) -> tagward_text {
    // SAFETY: a C string ends with a zero byte.
    let length = if string.is_null() { 0 } else { unsafe { CStr::from_ptr(string) }.count_bytes() };
    tagward_text { data: string, length }
}

/// Each of these needs `data` to be NULL, or to be readable for `length` bytes while the result is in use.
impl tagward_text {
    pub(crate) fn is_absent(self) -> bool {
        self.data.is_null() && self.length == 0
    }

    pub(crate) unsafe fn bytes<'a>(self, name: &str) -> Outcome<&'a [u8]> {
        if self.data.is_null() {
            return Err(null(name));
        }
        // SAFETY: the caller's promise.
        unsafe { input::slice(self.data.cast(), self.length, name) }
    }

    pub(crate) unsafe fn required<'a>(self, name: &str) -> Outcome<&'a str> {
        // SAFETY: the caller's promise.
        let bytes = unsafe { self.bytes(name) }?;
        // The message never shows the text, which may be a password.
        str::from_utf8(bytes)
            .map_err(|error| Failure::argument(format!("`{name}` is not UTF-8, at byte {}", error.valid_up_to())))
    }

    pub(crate) unsafe fn optional(self, name: &str) -> Outcome<Option<String>> {
        // SAFETY: the caller's promise.
        (!self.is_absent()).then(|| unsafe { self.required(name) }.map(str::to_owned)).transpose()
    }

    pub(crate) unsafe fn parse<T: FromStr<Err: Display>>(self, name: &str) -> Outcome<T> {
        // SAFETY: the caller's promise.
        unsafe { self.required(name) }?.parse().map_err(|error| Failure::argument(format!("`{name}`: {error}")))
    }
}
