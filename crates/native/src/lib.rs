//! The mirror of `tagward-client` as a C library. It translates arguments and results, and decides nothing itself.
//!
//! `include/tagward.h` is generated from the public items, so their comments are written for C programmers. The rules
//! for pointers, threads and callbacks are at the top of that file, and are the safety contract of every function.
//!
//! The ABI only grows: a function, a constant or a field is never removed, renumbered or given another meaning. A new
//! field goes at the end of a structure that begins with `size`, leaves no padding, and means "as before" when zero.

#![allow(non_camel_case_types, reason = "the types have their C names")]
#![allow(clippy::missing_safety_doc, reason = "all functions have one contract, which is at the top of the header")]

#[cfg(panic = "abort")]
compile_error!("libtagward turns a panic into a refusal, so panics must unwind");

pub mod code;
pub mod decision;
mod guard;
mod input;
pub mod mirror;
pub mod operation;
pub mod result;
pub mod scope;
pub mod session;
pub mod text;
pub mod watch;
mod worker;
pub mod write;

use std::ffi::c_char;

/// The library's version, as in "1.2.3". The text is static.
#[unsafe(no_mangle)]
pub extern "C" fn tagward_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
