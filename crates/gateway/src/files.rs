//! Reads the small files that people write by hand or export from other tools: settings, secrets and certificates.

use std::{fs, path::Path};

use anyhow::{Context, bail, ensure};
use x509_cert::der::pem::{self, LineEnding};

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// UTF-8, or UTF-16 with a byte-order mark as Windows writes it. Every kind of line end becomes `\n`.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = rest.as_chunks();
        String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>()).ok().filter(|_| odd.is_empty())
    };
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text = text.filter(|text| !text.contains('\0'))?;
    Some(text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}').replace("\r\n", "\n").replace('\r', "\n"))
}

pub(crate) fn text(path: &Path) -> anyhow::Result<String> {
    decode(&read(path)?).with_context(|| format!("cannot read {} as text: save it as UTF-8", path.display()))
}

/// A password or a key: one line. Spaces are part of it.
pub(crate) fn secret(path: &Path) -> anyhow::Result<String> {
    let text = text(path)?;
    let secret = text.trim_matches('\n');
    ensure!(!secret.is_empty(), "{} is empty", path.display());
    ensure!(!secret.contains('\n'), "{} must hold one line, and holds more", path.display());
    Ok(secret.to_owned())
}

/// The PEM blocks of a text, each tidied into the strict form. Text around them, such as OpenSSL adds, is ignored.
pub(crate) fn pem_blocks(text: &str) -> Vec<String> {
    let (mut blocks, mut begun) = (Vec::new(), None::<(&str, String)>);
    for line in text.lines().map(str::trim) {
        match &mut begun {
            _ if line.starts_with("-----BEGIN ") => begun = Some((line, String::new())),
            Some((first, data)) if line.starts_with("-----END ") => {
                let lines: Vec<_> = data.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
                blocks.push(format!("{first}\n{}\n{line}\n", lines.join("\n")));
                begun = None;
            }
            Some((_, data)) => data.push_str(line),
            None => {}
        }
    }
    blocks
}

/// The certificates in a DER or PEM file, each as DER. There is at least one.
pub(crate) fn certificates(path: &Path) -> anyhow::Result<Vec<Vec<u8>>> {
    let bytes = read(path)?;
    // A sequence with a length of two bytes, which is never the start of a text.
    if bytes.starts_with(&[0x30, 0x82]) {
        return Ok(vec![bytes]);
    }
    let mut found = Vec::new();
    for block in pem_blocks(&decode(&bytes).unwrap_or_default()) {
        match pem::decode_vec(block.as_bytes()) {
            Ok(("CERTIFICATE", der)) => found.push(der),
            Ok(_) => {}
            Err(error) => bail!("{} holds damaged PEM: {error}", path.display()),
        }
    }
    ensure!(!found.is_empty(), "{} holds no certificate in DER or PEM", path.display());
    Ok(found)
}

pub(crate) fn to_pem(label: &str, der: &[u8]) -> anyhow::Result<String> {
    pem::encode_string(label, LineEnding::LF, der).map_err(|error| anyhow::anyhow!("cannot write PEM: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_read_as_windows_saves_it() {
        let utf16: Vec<u8> = "\u{FEFF}pä ss\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in ["pä ss\n".as_bytes(), "\u{FEFF}pä ss\r\n".as_bytes(), &utf16] {
            assert_eq!(decode(bytes).unwrap(), "pä ss\n");
        }
        assert_eq!([decode(b"p\xE4ss"), decode(b"p\0a\0")], [None, None]);
    }

    #[test]
    fn pem_is_found_among_other_text_and_at_any_line_width() {
        let strict = to_pem("CERTIFICATE", &[7; 100]).unwrap();
        let data: String = strict.lines().filter(|line| !line.starts_with('-')).collect();
        let loose = format!("subject=x\n -----BEGIN CERTIFICATE-----\n{data}  \n\n-----END CERTIFICATE-----\n{strict}");
        assert_eq!(pem_blocks(&loose), [strict.clone(), strict]);
    }
}
