//! Turns the bytes of any file into text, however an editor or a spreadsheet saved it.

use std::borrow::Cow;
use std::fmt;

/// How a file was saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// UTF-8, with or without a byte-order mark.
    Utf8,
    /// UTF-16 in either byte order.
    Utf16,
    /// Windows-1252. Nothing in a file marks this, so it is worth telling the user.
    Windows1252,
    /// The code page that an XML declaration names.
    Declared,
}

/// A line and a column in characters, both counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The line.
    pub line: usize,
    /// The column.
    pub column: usize,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.line, self.column)
    }
}

/// Bytes that are not text, or whose encoding cannot be told.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {}: {message}", position.line)]
#[non_exhaustive]
pub struct TextError {
    /// Where the first such byte is.
    pub position: Position,
    /// The cause, and what to do about it.
    pub message: String,
}

/// A file's text, without a byte-order mark and with every line end as `\n`.
#[derive(Clone, Debug)]
pub struct Text<'a> {
    text: Cow<'a, str>,
    encoding: Encoding,
}

impl Text<'_> {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// How the file was saved.
    pub fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// What to tell the user where the encoding had to be assumed.
    pub fn warning(&self) -> Option<String> {
        let (at, first) = (self.encoding == Encoding::Windows1252)
            .then(|| self.text.char_indices().find(|(_, c)| !c.is_ascii()))
            .flatten()?;
        let line = Lines::new(&self.text).position(at).line;
        Some(format!(
            "not UTF-8, so read as Windows-1252: if `{first}` on line {line} is wrong, save the file as UTF-8"
        ))
    }
}

/// Decodes UTF-8, UTF-16 or Windows-1252. UTF-8 with `\n` line ends is not copied.
///
/// ```
/// use tagward_formats::text::{Encoding, decode};
///
/// let text = decode(b"K\xFChler\r\n")?;
/// assert_eq!((text.as_str(), text.encoding()), ("Kühler\n", Encoding::Windows1252));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn decode(bytes: &[u8]) -> Result<Text<'_>, TextError> {
    let (text, encoding) = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err(refuse("", "the file is UTF-32: save it as UTF-8"));
        }
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            return Err(refuse("", "the file is a workbook or an archive, not text: save it as CSV, or unpack it"));
        }
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ if zeros_at(bytes, 1) => utf16(bytes, u16::from_le_bytes)?,
        _ if zeros_at(bytes, 0) => utf16(bytes, u16::from_be_bytes)?,
        _ => eight_bit(bytes)?,
    };
    if let Some(at) = memchr::memchr(0, text.as_bytes()) {
        return Err(refuse(text.get(..at).unwrap_or_default(), "a NUL byte: the file is damaged, or is not text"));
    }
    Ok(Text { text: tidy(text), encoding })
}

/// Every format here opens with ASCII, so UTF-16 without a mark shows as a zero in most pairs, on one side.
fn zeros_at(bytes: &[u8], side: usize) -> bool {
    let pairs = || bytes.as_chunks::<2>().0.iter().take(256);
    let zeros = |side| pairs().filter(|pair| pair.get(side) == Some(&0)).count();
    zeros(side) * 2 > pairs().count() && zeros(1 - side) * 8 < zeros(side)
}

fn utf16(bytes: &[u8], unit: impl Fn([u8; 2]) -> u16) -> Result<(Cow<'static, str>, Encoding), TextError> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().map(|pair| unit(*pair))) {
        match decoded {
            Ok(c) => text.push(c),
            Err(_) => return Err(refuse(&text, "half of a UTF-16 character: the file is damaged or was cut short")),
        }
    }
    if !odd.is_empty() {
        return Err(refuse(&text, "the file ends inside a UTF-16 character: it was cut short"));
    }
    Ok((Cow::Owned(text), Encoding::Utf16))
}

fn eight_bit(bytes: &[u8]) -> Result<(Cow<'_, str>, Encoding), TextError> {
    let error = match str::from_utf8(bytes) {
        Ok(text) => return Ok((Cow::Borrowed(text), Encoding::Utf8)),
        Err(error) => error,
    };
    let before = |at: usize| String::from_utf8_lossy(bytes.get(..at).unwrap_or_default());
    let at = error.valid_up_to();
    if let Some(text) = declared(bytes).and_then(|page| page.decode_without_bom_handling_and_without_replacement(bytes))
    {
        return Ok((text, Encoding::Declared));
    }
    if error.error_len().is_none() {
        return Err(refuse(&before(at), "the file ends inside a UTF-8 character: it was cut short, or is not UTF-8"));
    }
    if bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) {
        let byte = bytes.get(at).copied().unwrap_or_default();
        let message = format!("the file mixes UTF-8 with the invalid byte 0x{byte:02X}: save all of it as UTF-8");
        return Err(refuse(&before(at), &message));
    }
    if let Some(at) = other_code_page(bytes) {
        return Err(refuse(&before(at), "this encoding is neither UTF-8 nor Windows-1252: save the file as UTF-8"));
    }
    Ok((encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0, Encoding::Windows1252))
}

/// Asked only of bytes that are not UTF-8, as editors leave the declaration alone when they save in another encoding.
/// For that reason too, a Western one is not believed of a file that also holds UTF-8.
fn declared(bytes: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|byte| *byte == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    let page = encoding_rs::Encoding::for_label(rest.split(['"', '\'']).nth(1)?.as_bytes())?;
    (page.is_ascii_compatible() && page != encoding_rs::WINDOWS_1252).then_some(page)
}

/// Finds what Western text does not contain. A misread name matches nobody, and a deny to nobody fails open.
fn other_code_page(bytes: &[u8]) -> Option<usize> {
    let letter = |at: Option<usize>| at.and_then(|at| bytes.get(at)).is_some_and(u8::is_ascii_alphabetic);
    let mut run = 0;
    for (at, &byte) in bytes.iter().enumerate() {
        run = if byte > 0xA0 { run + 1 } else { 0 };
        let foreign = match byte {
            // Unassigned, or the lead byte of Japanese kana.
            0x81 | 0x83 | 0x8D | 0x8F | 0x90 | 0x9D => true,
            0xB3 if matches!(bytes.get(at.saturating_sub(1)..at + 2), Some(b"m\xB3h" | b"m\xB3s")) => false,
            // Signs here, but letters in Central Europe.
            0xA3 | 0xA5 | 0xAF | 0xB3 | 0xB9 | 0xBE | 0xBF => letter(at.checked_sub(1)) && letter(Some(at + 1)),
            // A whole word outside ASCII: Cyrillic, Greek, Chinese.
            _ => run >= 4,
        };
        if foreign {
            return Some(at);
        }
    }
    None
}

/// Drops byte-order marks and the DOS end-of-file mark, and unifies line ends.
fn tidy(text: Cow<'_, str>) -> Cow<'_, str> {
    fn trim(text: &str) -> &str {
        text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}')
    }
    let body = trim(&text);
    if memchr::memchr(b'\r', body.as_bytes()).is_none() {
        return match text {
            Cow::Borrowed(text) => Cow::Borrowed(trim(text)),
            Cow::Owned(_) if body.len() == text.len() => text,
            Cow::Owned(_) => Cow::Owned(body.to_owned()),
        };
    }
    let mut tidied = String::with_capacity(body.len());
    let mut from = 0;
    for at in memchr::memchr_iter(b'\r', body.as_bytes()) {
        tidied.push_str(body.get(from..at).unwrap_or_default());
        from = at + 1;
        // `\r\r\n` is what a second conversion to Windows line ends leaves.
        if !matches!(body.as_bytes().get(from..), Some([b'\n', ..] | [b'\r', b'\n', ..])) {
            tidied.push('\n');
        }
    }
    tidied.push_str(body.get(from..).unwrap_or_default());
    Cow::Owned(tidied)
}

fn refuse(before: &str, message: &str) -> TextError {
    let before = tidy(Cow::Borrowed(before));
    TextError { position: Lines::new(&before).position(before.len()), message: message.to_owned() }
}

/// Turns byte offsets into positions. Asked in rising order, it passes over the text once.
pub(crate) struct Lines<'a> {
    text: &'a str,
    offset: usize,
    position: Position,
}

impl<'a> Lines<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        Self { text, offset: 0, position: Position { line: 1, column: 1 } }
    }

    pub(crate) fn position(&mut self, offset: usize) -> Position {
        let offset = self.text.floor_char_boundary(offset);
        if offset < self.offset {
            *self = Self::new(self.text);
        }
        let mut passed = self.text.get(self.offset..offset).unwrap_or_default();
        if let Some((_, last)) = passed.rsplit_once('\n') {
            self.position.line += memchr::memchr_iter(b'\n', passed.as_bytes()).count();
            self.position.column = 1;
            passed = last;
        }
        self.position.column += passed.chars().count();
        self.offset = offset;
        self.position
    }
}

/// Makes a piece of a file fit for one line of a message: short, and with no control character.
pub(crate) fn printable(text: &str, most: usize) -> String {
    let mut shown = String::new();
    for (count, c) in text.chars().enumerate() {
        match c {
            _ if count == most => return shown + "…",
            _ if c.is_control() => shown.extend(c.escape_debug()),
            _ => shown.push(c),
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(bytes: &[u8]) -> String {
        decode(bytes).unwrap_err().to_string()
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        let clean = "name: Größe\nunit: m³ €\n";
        for end in ["\n", "\r\n", "\r", "\r\r\n"] {
            for mark in ["", "\u{FEFF}"] {
                let text = format!("{mark}{}", clean.replace('\n', end));
                let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), &little, &big] {
                    assert_eq!(decode(bytes).unwrap().as_str(), clean);
                }
            }
        }
        let western = decode(b"name: Gr\xF6\xDFe\r\nunit: m\xB3 \x80\r\n\x1A").unwrap();
        assert_eq!(western.as_str(), clean);
        assert_eq!(
            western.warning().unwrap(),
            "not UTF-8, so read as Windows-1252: if `ö` on line 1 is wrong, save the file as UTF-8"
        );
    }

    #[test]
    fn mixed_encodings_are_refused_with_the_line() {
        let expected = "line 2: the file mixes UTF-8 with the invalid byte 0xE9: save all of it as UTF-8";
        assert_eq!(refusal(b"K\xC3\xBChler\r\ncaf\xE9\r\n"), expected);
        assert_eq!(refusal(b"a\ncaf\xE9\nK\xC3\xBChler\n"), expected);
        assert_eq!(refusal(b"\xEF\xBB\xBFa\ncaf\xE9\n"), expected);
    }

    #[test]
    fn other_code_pages_are_not_taken_for_western() {
        let pages = [
            (encoding_rs::WINDOWS_1251, "операторы"),
            (encoding_rs::WINDOWS_1250, "obsługa"),
            (encoding_rs::SHIFT_JIS, "ポンプ"),
        ];
        for (page, word) in pages {
            assert_eq!(
                refusal(&page.encode(&format!("a\ngroup:{word}\n")).0),
                "line 2: this encoding is neither UTF-8 nor Windows-1252: save the file as UTF-8"
            );
        }
    }

    #[test]
    fn xml_may_declare_its_code_page() {
        let text = "<?xml version='1.0' encoding='windows-1251'?><a>насос</a>";
        assert_eq!(decode(&encoding_rs::WINDOWS_1251.encode(text).0).unwrap().as_str(), text);
        assert_eq!(decode(text.as_bytes()).unwrap().as_str(), text);
        assert_eq!(decode(b"Nm\xB3h").unwrap().as_str(), "Nm³h");
    }

    #[test]
    fn damaged_files_are_refused() {
        assert_eq!(refusal(b"\xFF\xFEa\0\n\0b"), "line 2: the file ends inside a UTF-16 character: it was cut short");
        assert!(refusal(b"a\nK\xC3").starts_with("line 2: the file ends inside a UTF-8 character"));
        assert_eq!(refusal(b"abc\ndef\n\0\0\0\0"), "line 3: a NUL byte: the file is damaged, or is not text");
        assert!(refusal(b"PK\x03\x04...").contains("save it as CSV"));
    }
}
