//! Random values: a key's secret, its hash, and tokens that distinguish things with the same name or number.

use std::{fmt, str::FromStr};

use secrecy::{ExposeSecret as _, SecretString};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::{Error, error::Result};

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| Error::Failed(format!("the system gave no random bytes: {error}")))?;
    Ok(bytes)
}

/// A key as its holder presents it. It is never stored, and cannot be printed by accident.
#[derive(Debug, Clone)]
pub struct PlainKey(SecretString);

impl PlainKey {
    pub(crate) fn generate() -> Result<Self> {
        Ok(Self(format!("tw_{}", hex::encode(random::<32>()?)).into()))
    }

    /// The text, to show once to whoever made the key.
    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    /// Its hash, which is all that the store keeps.
    pub fn hash(&self) -> KeyHash {
        KeyHash::of(self.expose())
    }
}

/// Bytes that are stored and shown as hex digits.
macro_rules! hex_bytes {
    ($(#[$doc:meta])* $type:ident, $length:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(into = "String", try_from = "String")]
        pub struct $type([u8; $length]);

        impl FromStr for $type {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                let mut bytes = [0; $length];
                // PostgreSQL makes its tokens as UUIDs.
                hex::decode_to_slice(text.replace('-', ""), &mut bytes)
                    .map_err(|_| Error::Invalid(format!("expected {} hex digits", 2 * $length)))?;
                Ok(Self(bytes))
            }
        }

        impl TryFrom<String> for $type {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                text.parse()
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                hex::encode(value.0)
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

hex_bytes!(
    /// The SHA-256 of a key. A key has 256 random bits, so a slow hash would add nothing.
    KeyHash,
    32
);

impl KeyHash {
    /// The hash of whatever a caller presented as its key.
    pub fn of(presented: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(presented).into())
    }
}

hex_bytes!(
    /// A random value that is never reused, unlike a generation's number or a session's id. It is not a secret.
    Token,
    16
);

impl Token {
    /// A new one.
    pub fn random() -> Result<Self> {
        random().map(Self)
    }
}
