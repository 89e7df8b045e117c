//! Writes a policy document with one row on each line, so that it reads well and its changes diff well.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::Serializer;
use serde_json::ser::{CharEscape, CompactFormatter, Formatter};
use tagward_core::Document;

/// The document as YAML. It reads back equal.
///
/// ```
/// let document = tagward_core::Document::new("brewery".parse()?);
/// assert_eq!(tagward_formats::policy::to_yaml(&document), "cluster: brewery\nnamespaces: []\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn to_yaml(document: &Document) -> String {
    in_memory(|out| write_yaml(document, out))
}

/// The document as JSON. It reads back equal.
///
/// ```
/// use tagward_formats::policy;
///
/// let document = tagward_core::Document::new("brewery".parse()?);
/// assert_eq!(policy::read(policy::to_json(&document).as_bytes(), &Default::default())?, document);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn to_json(document: &Document) -> String {
    in_memory(|out| write_json(document, out))
}

/// Writes what [`to_yaml`] gives, in many small pieces: `out` should be buffered.
///
/// ```
/// let document = tagward_core::Document::new("brewery".parse()?);
/// let mut out = Vec::new();
/// tagward_formats::policy::write_yaml(&document, &mut out)?;
/// assert!(out.starts_with(b"cluster: brewery\n"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn write_yaml(document: &Document, out: impl Write) -> io::Result<()> {
    Writer { out, yaml: true }.document(document)
}

/// Writes what [`to_json`] gives, in many small pieces: `out` should be buffered.
///
/// ```
/// let document = tagward_core::Document::new("brewery".parse()?);
/// let mut out = Vec::new();
/// tagward_formats::policy::write_json(&document, &mut out)?;
/// assert!(out.starts_with(b"{\n  \"cluster\": \"brewery\""));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn write_json(document: &Document, out: impl Write) -> io::Result<()> {
    Writer { out, yaml: false }.document(document)
}

#[expect(clippy::expect_used, reason = "a Vec takes every write, and the model's types serialise to text without fail")]
fn in_memory(write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> String {
    let mut out = Vec::new();
    write(&mut out).ok().and_then(|()| String::from_utf8(out).ok()).expect("a document can always be written")
}

struct Writer<W> {
    out: W,
    yaml: bool,
}

impl<W: Write> Writer<W> {
    fn document(mut self, document: &Document) -> io::Result<()> {
        let Document { cluster, namespaces, roles, grants, nodes, tests } = document;
        self.put("cluster: ", "{\n  \"cluster\": ")?;
        self.value(cluster, &mut Vec::new())?;
        if namespaces.is_empty() {
            self.put("\nnamespaces: []", ",\n  \"namespaces\": []")?;
        }
        self.section("namespaces", namespaces)?;
        self.section("roles", roles)?;
        self.section("grants", grants)?;
        self.section("nodes", nodes)?;
        self.section("tests", tests)?;
        self.put("\n", "\n}\n")
    }

    fn put(&mut self, yaml: &str, json: &str) -> io::Result<()> {
        self.out.write_all(if self.yaml { yaml } else { json }.as_bytes())
    }

    fn section(&mut self, name: &str, rows: &[impl Serialize]) -> io::Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        self.put(&format!("\n{name}:"), &format!(",\n  \"{name}\": ["))?;
        let mut text = Vec::new();
        for (index, row) in rows.iter().enumerate() {
            self.put("\n  - ", if index == 0 { "\n    " } else { ",\n    " })?;
            self.value(row, &mut text)?;
        }
        self.put("", "\n  ]")
    }

    fn value(&mut self, value: &impl Serialize, text: &mut Vec<u8>) -> io::Result<()> {
        let flow = Flow { text, yaml: self.yaml, key: false };
        Ok(value.serialize(&mut Serializer::with_formatter(&mut self.out, flow))?)
    }
}

/// YAML's flow style is JSON with fewer quotes. A string is held back until it is known whether it needs them.
struct Flow<'t> {
    text: &'t mut Vec<u8>,
    yaml: bool,
    key: bool,
}

impl Formatter for Flow<'_> {
    fn begin_string<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        self.text.clear();
        Ok(())
    }

    fn write_string_fragment<W: ?Sized + Write>(&mut self, _: &mut W, fragment: &str) -> io::Result<()> {
        if fragment.bytes().max() < Some(0x7F) {
            return self.text.write_all(fragment.as_bytes());
        }
        fragment.chars().try_for_each(|c| match c {
            // Some YAML readers take these for line ends, or refuse them.
            '\u{7F}'..='\u{9F}' | '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}' => {
                write!(self.text, "\\u{:04x}", u32::from(c))
            }
            _ => self.text.write_all(c.encode_utf8(&mut [0; 4]).as_bytes()),
        })
    }

    fn write_char_escape<W: ?Sized + Write>(&mut self, _: &mut W, escape: CharEscape) -> io::Result<()> {
        CompactFormatter.write_char_escape(self.text, escape)
    }

    fn end_string<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        if self.yaml && (self.key || is_plain(self.text)) {
            return out.write_all(self.text);
        }
        [b"\"".as_slice(), self.text, b"\""].into_iter().try_for_each(|piece| out.write_all(piece))
    }

    fn begin_array_value<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        if first { Ok(()) } else { out.write_all(b", ") }
    }

    fn begin_object_key<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        self.key = true;
        self.begin_array_value(out, first)
    }

    fn begin_object_value<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.key = false;
        out.write_all(b": ")
    }
}

/// Whether every YAML reader, of version 1.1 too, takes this for the same text without quotes.
fn is_plain(text: &[u8]) -> bool {
    const NOT_TEXT: [&[u8]; 9] = [b"null", b"true", b"false", b"yes", b"no", b"on", b"off", b"y", b"n"];
    let safe = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.' | b'/' | b' ' | 0x80..);
    text.first().is_some_and(|first| first.is_ascii_alphabetic() || *first == b'/')
        && text.last() != Some(&b' ')
        // Without an early exit, this is done many bytes at a time.
&& text.iter().fold(true, |all, byte| all & safe(byte))
        // Some readers stop at a dash before a comma or a bracket.
        && !text.ends_with(b" -")
        && !NOT_TEXT.iter().any(|word| word.eq_ignore_ascii_case(text))
}
