//! Many rows in one buffer, in the text format of PostgreSQL's COPY.

use std::{
    borrow::Cow,
    fmt::{self, Display, Write as _},
};

/// Rows being written: fields between tabs, a line for each row, `\N` for NULL.
#[derive(Default)]
pub(crate) struct Lines {
    text: String,
}

struct Escaping<'a>(&'a mut String);

impl fmt::Write for Escaping<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if !text.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == b'\\')) {
            self.0.push_str(text);
            return Ok(());
        }
        for character in text.chars() {
            match character {
                '\\' => self.0.push_str(r"\\"),
                '\t' => self.0.push_str(r"\t"),
                '\n' => self.0.push_str(r"\n"),
                '\r' => self.0.push_str(r"\r"),
                _ => self.0.push(character),
            }
        }
        Ok(())
    }
}

impl Lines {
    pub(crate) fn field(&mut self, value: impl Display) -> &mut Self {
        // Writing to a string cannot fail.
        let _ = write!(Escaping(&mut self.text), "{value}");
        self.text.push('\t');
        self
    }

    pub(crate) fn optional(&mut self, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.field(value),
            None => {
                self.text.push_str("\\N\t");
                self
            }
        }
    }

    pub(crate) fn end_row(&mut self) {
        self.text.pop();
        self.text.push('\n');
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn into_string(self) -> String {
        self.text
    }
}

/// The value of the text between two tabs.
pub(crate) fn field(text: &str) -> Option<Cow<'_, str>> {
    match text {
        r"\N" => None,
        _ if !text.contains('\\') => Some(Cow::Borrowed(text)),
        _ => Some(Cow::Owned(unescape(text))),
    }
}

fn unescape(field: &str) -> String {
    let mut characters = field.chars();
    let next = || match characters.next()? {
        '\\' => characters.next().map(|escaped| match escaped {
            'b' => '\x08',
            'f' => '\x0c',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'v' => '\x0b',
            other => other,
        }),
        plain => Some(plain),
    };
    std::iter::from_fn(next).collect()
}
