//! Reads certificates, private keys and secrets, however Windows, an editor or OpenSSL saved them.
//!
//! Certificates and keys may be DER or PEM. Text may be UTF-8 or UTF-16, with a byte-order mark and any line ends. No
//! error quotes what was read.
//!
//! It is the inside of tagward's programs and of `tagward-client`, and any release may change it.

#![doc(hidden)]

mod blocks;
mod error;
mod text;
mod tls;

use std::path::Path;

pub use blocks::to_pem;
pub use error::{Error, FileError};
pub use text::{secret, secret_or_windows_1252, text};
pub use tls::{certificates, certificates_pem, identity_pem, private_key, private_key_pem};

/// Reads a file with one of this crate's functions, and puts the file's name into any error.
pub fn read<T>(file: &Path, parse: impl FnOnce(&[u8]) -> Result<T, Error>) -> Result<T, FileError> {
    let bytes = std::fs::read(file).map_err(|cause| FileError::Unreadable { file: file.to_owned(), cause })?;
    parse(&bytes).map_err(|cause| FileError::Unusable { file: file.to_owned(), cause })
}
