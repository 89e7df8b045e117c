//! JSON as tokens. `serde_json` offers neither offsets nor a way to pull one token, so it only undoes escapes.

use std::borrow::Cow;

use serde::de::IgnoredAny;

use super::{Style, SyntaxError, Token, Tokens};
use crate::text::printable;

/// What the grammar allows next.
#[derive(Clone, Copy, PartialEq)]
enum Expect {
    Value,
    First,
    Colon,
    Comma,
}

pub(crate) struct Json<'a> {
    text: &'a str,
    at: usize,
    /// The closing bracket of each open collection.
    open: Vec<u8>,
    expect: Expect,
    max_depth: usize,
    non_finite: bool,
    /// Escapes in values are checked but not undone.
    skipping: bool,
}

impl<'a> Json<'a> {
    pub(crate) fn new(text: &'a str, max_depth: usize) -> Self {
        Self { text, at: 0, open: Vec::new(), expect: Expect::Value, max_depth, non_finite: false, skipping: false }
    }

    /// Also takes `NaN` and `Infinity`, which Java and Python write though JSON has neither.
    pub(crate) fn with_non_finite(self) -> Self {
        Self { non_finite: true, ..self }
    }

    /// Passes over the next value, and gives its text.
    pub(crate) fn raw(&mut self) -> Result<&'a str, SyntaxError> {
        self.raw_with(|_| ())
    }

    /// The same, and shows each key inside the value to `visit`.
    pub(crate) fn raw_with(&mut self, mut visit: impl FnMut(&str)) -> Result<&'a str, SyntaxError> {
        self.skipping = true;
        let depth = self.open.len();
        let (_, start) = self.next()?;
        while self.open.len() > depth {
            if let (Token::Scalar(key, _), Expect::Colon) = (self.next()?.0, self.expect) {
                visit(&key);
            }
        }
        self.skipping = false;
        Ok(self.text.get(start..self.at).unwrap_or_default())
    }

    /// After a key: whether its value is a map.
    pub(crate) fn opens_map(&self) -> bool {
        self.rest()
            .trim_ascii_start()
            .strip_prefix(b":")
            .is_some_and(|value| value.trim_ascii_start().starts_with(b"{"))
    }

    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    #[inline]
    fn peek(&mut self) -> Option<u8> {
        let rest = self.rest();
        let blanks =
            rest.iter().take_while(|byte| **byte <= b' ' && matches!(byte, b' ' | b'\n' | b'\t' | b'\r')).count();
        self.at += blanks;
        rest.get(blanks).copied()
    }

    #[cold]
    fn unexpected(&self, wanted: &str) -> SyntaxError {
        let rest = self.text.get(self.at..).unwrap_or_default();
        let word = rest.split(|c: char| !c.is_alphanumeric()).next().filter(|word| !word.is_empty());
        match word.or_else(|| rest.get(..rest.ceil_char_boundary(1))).filter(|found| !found.is_empty()) {
            Some(found) => SyntaxError::new(self.at, format!("expected {wanted}, found `{}`", printable(found, 20))),
            None => self.cut_short(),
        }
    }

    #[cold]
    fn cut_short(&self) -> SyntaxError {
        SyntaxError::new(self.text.trim_end().len(), "the file ends in the middle of its JSON: it was cut short")
    }

    #[inline]
    fn string(&mut self) -> Result<Token<'a>, SyntaxError> {
        let start = self.at;
        let mut escaped = false;
        self.at += 1;
        loop {
            let rest = self.rest();
            let run = ordinary(rest);
            self.at += run + 1;
            match rest.get(run) {
                Some(b'"') => break,
                Some(b'\\') => (escaped, self.at) = (true, self.at + 1),
                Some(_) => return Err(SyntaxError::new(start, "this text has no closing quote, or holds a raw tab")),
                None => return Err(self.cut_short()),
            }
        }
        let text = if escaped {
            let quoted = self.text.get(start..self.at).unwrap_or_default();
            let text = match self.skipping && self.expect != Expect::Colon {
                true => serde_json::from_str(quoted).map(|IgnoredAny| Cow::Borrowed(quoted)),
                false => serde_json::from_str(quoted).map(Cow::Owned),
            };
            text.map_err(|_| {
                SyntaxError::new(start, r"this text holds an invalid escape: in JSON, a backslash is written `\\`")
            })?
        } else {
            Cow::Borrowed(self.text.get(start + 1..self.at - 1).unwrap_or_default())
        };
        Ok(Token::Scalar(text, Style::Quoted))
    }

    fn literal(&mut self) -> Result<Token<'a>, SyntaxError> {
        let rest = self.rest();
        let length = rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
        let word = self.text.get(self.at..self.at + length).unwrap_or_default();
        let token = match word {
            _ if length == rest.len() && !self.open.is_empty() => return Err(self.cut_short()),
            "NaN" | "Infinity" | "-Infinity" if self.non_finite => Token::Scalar(word.into(), Style::Literal),
            "null" => Token::Null,
            "true" | "false" => Token::Scalar(word.into(), Style::Literal),
            _ if serde_json::from_str::<IgnoredAny>(word).is_ok() => Token::Scalar(word.into(), Style::Literal),
            _ => return Err(self.unexpected("a value")),
        };
        self.at += length;
        Ok(token)
    }
}

/// How many bytes come before the first quote, backslash or control character. It looks at eight at a time.
#[inline]
fn ordinary(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        // The lowest byte that is below `bound` gets its top bit set.
        let below = |word: u64, bound: u64| word.wrapping_sub(ONES * bound) & !word & (ONES << 7);
        let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        let found = below(word, 0x20) | equal(b'"') | equal(b'\\');
        if found != 0 {
            return index * 8 + found.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | ..b' ')).count()
}

impl<'a> Tokens<'a> for Json<'a> {
    #[inline]
    fn next(&mut self) -> Result<(Token<'a>, usize), SyntaxError> {
        let mut byte = self.peek();
        let closer = self.open.last().copied();
        if matches!(self.expect, Expect::First | Expect::Comma) && byte.is_some() && byte == closer {
            self.open.pop();
            self.expect = Expect::Comma;
            self.at += 1;
            return Ok((Token::End, self.at - 1));
        }
        match (self.expect, byte) {
            (Expect::Value | Expect::First, _) => {}
            (Expect::Comma, Some(b',')) | (Expect::Colon, Some(b':')) => {
                self.at += 1;
                byte = self.peek();
            }
            (Expect::Colon, _) => return Err(self.unexpected("`:`")),
            (Expect::Comma, _) if closer == Some(b'}') => return Err(self.unexpected("`,` or `}`")),
            (Expect::Comma, _) => return Err(self.unexpected("`,` or `]`")),
        }
        let start = self.at;
        let key = closer == Some(b'}') && self.expect != Expect::Colon;
        self.expect = if key { Expect::Colon } else { Expect::Comma };
        let token = match byte {
            Some(b'"') => self.string()?,
            _ if key => return Err(self.unexpected("a key in double quotes")),
            Some(b'{' | b'[') if self.open.len() >= self.max_depth => {
                return Err(SyntaxError::too_deep(start, self.max_depth));
            }
            Some(opener @ (b'{' | b'[')) => {
                let (token, closer) = if opener == b'{' { (Token::Map, b'}') } else { (Token::List, b']') };
                self.open.push(closer);
                self.expect = Expect::First;
                self.at += 1;
                token
            }
            _ => self.literal()?,
        };
        Ok((token, start))
    }

    fn finish(&mut self) -> Result<(), SyntaxError> {
        match self.peek() {
            None => Ok(()),
            Some(_) => Err(SyntaxError::new(self.at, "more follows the end of the document: a file holds only one")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepts(text: &str) -> bool {
        let mut json = Json::new(text, 16);
        json.next().and_then(|(first, _)| json.skip(&first)).and_then(|()| json.finish()).is_ok()
    }

    #[test]
    fn agrees_with_serde_json_on_every_small_change() {
        let clean = r#"{"a": [1, -2.5e3, true, null, {}, []], "b\n\u00e9": {"c": "ü\\"}}"#;
        assert!(accepts(clean));
        for (at, c) in clean.char_indices() {
            let (before, after) = (&clean[..at], &clean[at + c.len_utf8()..]);
            assert!(!accepts(before), "{before}");
            for new in ["", ",", ":", "\"", "\\", "{", "}", "[", "]", "0", "x", "é", " ", "\n", "-", "."] {
                for text in [format!("{before}{new}{after}"), format!("{before}{new}{c}{after}")] {
                    let expected = serde_json::from_str::<IgnoredAny>(&text).is_ok();
                    assert_eq!(accepts(&text), expected, "{text}");
                }
            }
        }
    }
}
