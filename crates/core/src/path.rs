//! Paths: a namespace and the segments below it, parsed once and folded once.

use std::{borrow::Cow, fmt, str::FromStr};

use smallvec::SmallVec;

use crate::{
    name::fold,
    text::{ParseError, Quoted, as_text},
};

/// A well-formed path, or `/` for the whole cluster. Levels are paths too.
///
/// Whether two spellings are one path depends on the namespace, so `==` compares them as written.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Path {
    /// For each segment: its spelling, then its key where that differs.
    text: String,
    /// For each segment: where those two end in `text`.
    ends: SmallVec<[[u32; 2]; 6]>,
}

/// One segment of a [`Path`], without escapes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Segment<'a> {
    spelling: &'a str,
    key: &'a str,
}

impl<'a> Segment<'a> {
    /// The segment as it was written.
    pub fn as_str(self) -> &'a str {
        self.spelling
    }

    /// The folded form.
    pub fn key(self) -> &'a str {
        self.key
    }

    /// The form by which it compares below a namespace.
    pub fn key_in(self, case_sensitive: bool) -> &'a str {
        if case_sensitive { self.spelling } else { self.key }
    }
}

impl Path {
    /// `/`: the whole cluster.
    pub fn root() -> Self {
        Self::default()
    }

    /// The path of these segments, which take no escapes.
    pub fn from_segments<S: AsRef<str>>(segments: impl IntoIterator<Item = S>) -> Result<Self, ParseError> {
        let mut path = Self::root();
        segments.into_iter().try_for_each(|segment| path.push(segment.as_ref()))?;
        Ok(path)
    }

    /// The path of these segments below this one. They take no escapes.
    pub fn join<'a>(&self, segments: impl IntoIterator<Item = &'a str, IntoIter: Clone>) -> Result<Self, ParseError> {
        let mut segments = segments.into_iter();
        // Room for each spelling and its key, as growing by steps is most of the cost of a large import.
        let room = self.text.len() + 2 * segments.clone().map(str::len).sum::<usize>();
        let mut path = Self { text: String::with_capacity(room), ends: self.ends.clone() };
        path.text.push_str(&self.text);
        segments.try_for_each(|segment| path.push(segment))?;
        Ok(path)
    }

    /// Adds one segment, which takes no escapes.
    pub fn push(&mut self, segment: &str) -> Result<(), ParseError> {
        // Folding grows a text less than fourfold, so the offsets fit.
        if self.text.len() + segment.len() * 5 > u32::MAX as usize {
            return Err(ParseError::new("a segment is too long"));
        }
        match segment {
            "" => Err(ParseError::new("a segment cannot be empty")),
            "." | ".." => Err(ParseError::new(format!("a segment cannot be `{segment}`"))),
            _ if segment.bytes().all(|byte| matches!(byte, b' '..=b'@' | b'['..=b'~')) => {
                self.append(segment, segment);
                Ok(())
            }
            _ if segment.bytes().all(|byte| matches!(byte, b' '..=b'~')) => {
                let spelled = self.text.len() + segment.len();
                self.text.extend([segment, segment]);
                self.text.get_mut(spelled..).into_iter().for_each(str::make_ascii_lowercase);
                self.ends.push([spelled as u32, self.text.len() as u32]);
                Ok(())
            }
            _ if segment.chars().any(char::is_control) => {
                Err(ParseError::new("a segment cannot hold a control character"))
            }
            _ => {
                self.push_trusted(segment);
                Ok(())
            }
        }
    }

    /// `/`, with room for this many bytes of segments.
    pub(crate) fn with_room(bytes: usize) -> Self {
        Self { text: String::with_capacity(bytes), ends: SmallVec::new() }
    }

    /// For a segment that is known to be well formed.
    pub(crate) fn push_trusted(&mut self, segment: &str) {
        self.append(segment, &fold(segment));
    }

    fn append(&mut self, spelling: &str, key: &str) {
        self.text.push_str(spelling);
        let spelled = self.text.len() as u32;
        if !std::ptr::eq(key, spelling) && key != spelling {
            self.text.push_str(key);
        }
        self.ends.push([spelled, self.text.len() as u32]);
    }

    /// The number of segments, the namespace included.
    pub fn depth(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn stored_bytes(&self) -> usize {
        self.text.len()
    }

    /// Whether this is `/`.
    pub fn is_root(&self) -> bool {
        self.ends.is_empty()
    }

    /// The segments, beginning with the namespace.
    #[inline]
    pub fn segments(&self) -> impl ExactSizeIterator<Item = Segment<'_>> + Clone {
        let mut start = 0;
        self.ends.iter().map(move |&[spelled, end]| {
            let (spelled, end) = (spelled as usize, end as usize);
            let spelling = self.text.get(start..spelled).unwrap_or_default();
            let key = if spelled == end { spelling } else { self.text.get(spelled..end).unwrap_or_default() };
            start = end;
            Segment { spelling, key }
        })
    }

    /// [`Segment::key_in`] for each segment, as bytes: the walk has no time to check character boundaries.
    #[inline]
    pub(crate) fn keys<'a>(&'a self) -> impl Iterator<Item = impl Fn(bool) -> &'a [u8]> {
        let mut next = 0;
        self.ends.iter().map(move |&[spelled, end]| {
            let start = std::mem::replace(&mut next, end);
            move |exact: bool| {
                let (from, to) = if exact || spelled == end { (start, spelled) } else { (spelled, end) };
                self.text.as_bytes().get(from as usize..to as usize).unwrap_or_default()
            }
        })
    }

    /// The first segment.
    pub fn namespace(&self) -> Option<Segment<'_>> {
        self.segments().next()
    }

    /// The path of the first `depth` segments.
    pub fn prefix(&self, depth: usize) -> Self {
        let mut path = Self::root();
        self.segments().take(depth).for_each(|segment| path.append(segment.spelling, segment.key));
        path
    }

    fn parse(text: &str) -> Result<Self, ParseError> {
        let mut path = Self { text: String::with_capacity(text.len()), ends: SmallVec::new() };
        let (mut start, mut escaped, mut plain) = (0, false, true);
        for (index, byte) in text.bytes().enumerate().chain([(text.len(), b'/')]) {
            if escaped && index < text.len() && matches!(byte, b'/' | b'\\') {
                escaped = false;
            } else if escaped {
                return Err(ParseError::new(r"a backslash must be written `\\`, and a slash inside a segment `\/`"));
            } else if byte == b'\\' {
                (escaped, plain) = (true, false);
            } else if byte == b'/' {
                let segment = text.get(start..index).unwrap_or_default();
                path.push(&if plain { Cow::Borrowed(segment) } else { Cow::Owned(unescape(segment)) })?;
                (start, plain) = (index + 1, true);
            }
        }
        Ok(path)
    }
}

fn unescape(segment: &str) -> String {
    let mut chars = segment.chars();
    std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) })).collect()
}

/// Writes segments as the text of a path.
pub(crate) fn write_segments<'a>(
    f: &mut fmt::Formatter<'_>,
    segments: impl ExactSizeIterator<Item = &'a str>,
) -> fmt::Result {
    if segments.len() == 0 {
        return f.write_str("/");
    }
    for (index, segment) in segments.enumerate() {
        if index > 0 {
            f.write_str("/")?;
        }
        if segment.bytes().any(|byte| matches!(byte, b'/' | b'\\')) {
            f.write_str(&segment.replace('\\', r"\\").replace('/', r"\/"))?;
        } else {
            f.write_str(segment)?;
        }
    }
    Ok(())
}

impl FromStr for Path {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if text == "/" {
            return Ok(Self::root());
        }
        Self::parse(text).map_err(|error| ParseError::new(format!("{} is not a path: {error}", Quoted(text))))
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_segments(f, self.segments().map(Segment::as_str))
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), f)
    }
}

as_text!(Path, {
    "type": "string",
    "minLength": 1,
    "description": "Segments joined by `/`. Inside a segment, write `\\/` and `\\\\`."
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_are_read_and_written() {
        let text = r"Galaxy/pH\/Temp/a\\/b";
        let path: Path = text.parse().unwrap();
        assert_eq!(path.segments().map(Segment::as_str).collect::<Vec<_>>(), ["Galaxy", "pH/Temp", r"a\", "b"]);
        assert_eq!(path.segments().map(Segment::key).collect::<Vec<_>>(), ["galaxy", "ph/temp", r"a\", "b"]);
        assert_eq!(path.to_string(), text);
        assert_eq!(path.prefix(2).to_string(), r"Galaxy/pH\/Temp");
        assert_eq!(path.prefix(0), "/".parse().unwrap());
        assert_eq!(path.prefix(1).join(["pH/Temp", r"a\", "b"]).unwrap(), path);
    }

    #[test]
    fn malformed_paths_are_refused_not_tidied() {
        for text in ["", "/a", "a/", "a//b", "a/./b", "a/../b", "a/\tb", "a/\u{85}", "a/\u{7f}", r"a\b", r"a\", "//"] {
            assert!(text.parse::<Path>().is_err(), "{text:?}");
        }
        let error = "uns//x".parse::<Path>().unwrap_err();
        assert_eq!(error.to_string(), "`uns//x` is not a path: a segment cannot be empty");
    }
}
