//! Small text files, and secrets of one line.

use crate::Error;

/// The characters of Windows-1252 from 0x80 to 0x9F. All others have the number of their byte.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

/// UTF-8 or UTF-16, without its byte-order mark and with every line end as `\n`.
pub fn text(bytes: &[u8]) -> Result<String, Error> {
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ if is_mostly_zero(bytes, 1) => utf16(bytes, u16::from_le_bytes),
        _ if is_mostly_zero(bytes, 0) => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text = text.filter(|text| !text.contains('\0')).ok_or(Error::NotText)?;
    // DOS ends a file with Ctrl-Z.
    Ok(text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// UTF-16 without a mark has a zero on one side of most pairs of bytes.
fn is_mostly_zero(bytes: &[u8], side: usize) -> bool {
    let (pairs, _) = bytes.as_chunks::<2>();
    pairs.iter().filter(|pair| pair.get(side) == Some(&0)).count() * 2 > pairs.len()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, odd) = bytes.as_chunks();
    String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok().filter(|_| odd.is_empty())
}

/// A password or a key: one line. Its spaces are part of it, and blank lines around it are not.
pub fn secret(bytes: &[u8]) -> Result<String, Error> {
    let text = text(bytes)?;
    let mut lines: Vec<&str> = text.lines().filter(|line| !line.is_empty()).collect();
    if lines.len() > 1 {
        lines.retain(|line| !line.trim().is_empty());
    }
    match lines.as_slice() {
        [] => Err(Error::Empty),
        [line] => Ok((*line).to_owned()),
        _ => Err(Error::SeveralLines),
    }
}

/// Like [`secret`], but takes other bytes for Windows-1252. That is a guess, so it is not for a password that a
/// directory checks: a wrong guess would count towards a lock-out.
pub fn secret_or_windows_1252(bytes: &[u8]) -> Result<String, Error> {
    match secret(bytes) {
        Err(Error::NotText) if !matches!(bytes, [0xEF, 0xBB, 0xBF, ..] | [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..]) => {
            let special = |byte: u8| WINDOWS_1252.chars().nth(byte.checked_sub(0x80)?.into());
            secret(bytes.iter().map(|&byte| special(byte).unwrap_or(byte.into())).collect::<String>().as_bytes())
        }
        outcome => outcome,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_read_as_windows_saves_it() {
        for saved in [" pä ss", " pä ss\n", "\u{FEFF} pä ss\r\n", "\u{FEFF}\r\n pä ss\r\n \r\n\u{1A}"] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
            for bytes in [saved.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(secret(&bytes).unwrap(), " pä ss", "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_secret_in_doubt_is_refused() {
        assert_eq!(secret(b"\xEF\xBB\xBF\r\n"), Err(Error::Empty));
        assert_eq!(secret(b"old\nnew\n"), Err(Error::SeveralLines));
        for bytes in [&b"p\xE4ss"[..], b"pass\0word", b"\xFF\xFEp\0a", b"\xFF\xFE\0\0p\0\0\0"] {
            assert_eq!(secret(bytes), Err(Error::NotText), "{bytes:?}");
        }
    }

    #[test]
    fn windows_1252_is_assumed_only_where_nothing_says_otherwise() {
        assert_eq!(secret_or_windows_1252(b"\x80p\xE4ss\x9F\r\n").unwrap(), "€pässŸ");
        assert_eq!(secret_or_windows_1252("päss".as_bytes()).unwrap(), "päss");
        assert_eq!(secret_or_windows_1252(b"\xEF\xBB\xBFp\xE4ss"), Err(Error::NotText));
    }
}
