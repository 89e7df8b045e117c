//! Why a file cannot be used.

use std::{io, path::PathBuf};

/// What is wrong with the bytes. The text follows the name of the file, or "it".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are neither UTF-8 nor UTF-16.
    #[error("cannot be read as text: save it as UTF-8")]
    NotText,
    /// There is no secret.
    #[error("is empty")]
    Empty,
    /// It is not clear which line is the secret.
    #[error("must hold one line, and holds more")]
    SeveralLines,
    /// The PEM block that begins on this line has no end, or is not Base64.
    #[error("holds damaged PEM, in the block that begins on line {0}")]
    DamagedPem(usize),
    /// A DER value is cut short, or something else follows it.
    #[error("holds damaged DER: export it again, and copy it as a binary file")]
    DamagedDer,
    /// Windows exports a chain in this form.
    #[error("is a PKCS #7 bundle (.p7b): convert it with `openssl pkcs7 -print_certs`")]
    Pkcs7,
    /// Windows exports a certificate with its key in this form.
    #[error("is a PKCS #12 archive (.pfx): convert it with `openssl pkcs12 -nodes`")]
    Pkcs12,
    /// There is no certificate.
    #[error("holds no certificate in PEM or DER")]
    NoCertificate,
    /// There is no key, or it needs a passphrase.
    #[error("holds no unencrypted private key in PEM or DER")]
    NoPrivateKey,
}

/// An error, with the file that it is about.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// The system refused to read it.
    #[error("cannot read {}: {cause}", file.display())]
    Unreadable {
        /// The file.
        file: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// It does not hold what it should.
    #[error("{} {cause}", file.display())]
    Unusable {
        /// The file.
        file: PathBuf,
        /// What is wrong.
        cause: Error,
    },
}
