//! Splits a PEM or DER file into its certificates and keys.
//!
//! The PEM readers of the TLS libraries pass over a block whose first line has a byte-order mark or is indented. In a
//! bundle, that would drop an authority without a word.

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_NO_PAD},
};
use rustls_pki_types::PrivateKeyDer;

use crate::{Error, text::text};

const SEQUENCE: u8 = 0x30;
const INTEGER: u8 = 0x02;
const OBJECT_ID: u8 = 0x06;

pub(crate) enum Block {
    Certificate(Vec<u8>),
    Key(PrivateKeyDer<'static>),
}

/// The certificates and unencrypted private keys, in their order. Anything else is left out.
pub(crate) fn blocks(bytes: &[u8]) -> Result<Vec<Block>, Error> {
    match bytes {
        // A sequence with a long length is never the start of a text. Only the shortest keys have a short length.
        [SEQUENCE, 0x81..=0x83, ..] | [SEQUENCE, _, INTEGER, 1, ..] => from_der(bytes),
        // The comments between PEM blocks may be in any code page.
        _ => from_pem(&text(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned())),
    }
}

fn from_pem(text: &str) -> Result<Vec<Block>, Error> {
    let mut found = Vec::new();
    let mut parts = text.split("-----BEGIN ");
    let mut before = parts.next().unwrap_or_default();
    let mut line = 1;
    for part in parts {
        line += before.matches('\n').count();
        let last_line = std::mem::replace(&mut before, part).rsplit('\n').next().unwrap_or_default();
        // Someone has commented this block out, so it must not be trusted.
        if last_line.contains(['#', ';']) || last_line.contains("//") {
            continue;
        }
        let (label, rest) = part.split_once("-----").ok_or(Error::DamagedPem(line))?;
        let der = || {
            let (data, _) = rest.split_once(&format!("-----END {label}-----")).ok_or(Error::DamagedPem(line))?;
            let data: String = data.split_whitespace().collect();
            STANDARD_NO_PAD.decode(data.trim_end_matches('=')).map_err(|_| Error::DamagedPem(line))
        };
        found.push(match label {
            _ if rest.trim_start().starts_with("Proc-Type:") => continue,
            "CERTIFICATE" => Block::Certificate(der()?),
            "PRIVATE KEY" => Block::Key(PrivateKeyDer::Pkcs8(der()?.into())),
            "RSA PRIVATE KEY" => Block::Key(PrivateKeyDer::Pkcs1(der()?.into())),
            "EC PRIVATE KEY" => Block::Key(PrivateKeyDer::Sec1(der()?.into())),
            "PKCS7" if found.is_empty() => return Err(Error::Pkcs7),
            _ => continue,
        });
    }
    Ok(found)
}

fn from_der(mut bytes: &[u8]) -> Result<Vec<Block>, Error> {
    let mut found = Vec::new();
    while !bytes.trim_ascii().is_empty() {
        let (content, rest) = sequence(bytes).ok_or(Error::DamagedDer)?;
        let whole = bytes.get(..bytes.len() - rest.len()).unwrap_or_default().to_vec();
        match content {
            [OBJECT_ID, ..] => return Err(Error::Pkcs7),
            [INTEGER, 1, 3, ..] => return Err(Error::Pkcs12),
            [INTEGER, ..] => found.extend(PrivateKeyDer::try_from(whole).ok().map(Block::Key)),
            // A certificate begins with two sequences. An encrypted key has only one.
            _ if sequence(content).is_some_and(|(_, next)| sequence(next).is_some()) => {
                found.push(Block::Certificate(whole));
            }
            _ => {}
        }
        bytes = rest;
    }
    Ok(found)
}

/// The content of the DER sequence at the start, and what follows it.
fn sequence(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    match bytes {
        [SEQUENCE, length @ ..=0x7F, rest @ ..] => rest.split_at_checked((*length).into()),
        [SEQUENCE, size @ 0x81..=0x83, rest @ ..] => {
            let (length, rest) = rest.split_at_checked((size - 0x80).into())?;
            rest.split_at_checked(length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
        }
        _ => None,
    }
}

/// One PEM block, in the strict form that every library reads.
pub fn to_pem(label: &str, der: &[u8]) -> String {
    let lines: String = der.chunks(48).map(|chunk| STANDARD.encode(chunk) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}
