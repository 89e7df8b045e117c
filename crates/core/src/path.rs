//! Paths: a namespace and the segments below it, parsed once and folded once.

use std::{borrow::Cow, fmt, str::FromStr};

use crate::{
    segment_buf::SegmentBuf,
    text::{ParseError, Quoted, as_text, fold, keywords},
};

/// A well-formed path, or `/` for the whole cluster. Levels are paths too.
///
/// `==` compares paths as written, because whether case matters depends on the namespace.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Path {
    /// The case-folded segments, without escapes. Decisions use these.
    keys: SegmentBuf,
    /// The segments as they were written, unless they are all the same as their keys.
    spelling: Option<Box<SegmentBuf>>,
}

keywords! {
    /// The shape of the paths in a namespace.
    pub enum NamespaceKind as "kind of namespace" {
        /// Area, line, equipment and tag, no deeper.
        Equipment = "equipment",
        /// Any number of folders, then a tag.
        Folders = "folders",
    }
}

impl NamespaceKind {
    /// The depth of its deepest paths, the namespace included.
    pub const fn max_depth(self) -> usize {
        match self {
            Self::Equipment => 5,
            Self::Folders => usize::MAX,
        }
    }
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

    /// The form that is compared in a namespace with this case sensitivity.
    pub(crate) fn key_in(self, case_sensitive: bool) -> &'a str {
        if case_sensitive { self.spelling } else { self.key }
    }
}

impl Path {
    /// `/`: the whole cluster.
    pub fn root() -> Self {
        Self::default()
    }

    /// Builds a path from segments. They are taken literally, without escapes.
    pub fn from_segments<S: AsRef<str>>(segments: impl IntoIterator<Item = S>) -> Result<Self, ParseError> {
        let mut path = Self::root();
        segments.into_iter().try_for_each(|segment| path.push(segment.as_ref()))?;
        Ok(path)
    }

    /// This path with `segments` appended. They are taken literally, without escapes.
    pub fn join<'a>(&self, segments: impl IntoIterator<Item = &'a str, IntoIter: Clone>) -> Result<Self, ParseError> {
        let mut segments = segments.into_iter();
        // Reserve the space at once: repeated reallocation would dominate the cost of a large import.
        let spare = segments.clone().map(|segment| segment.len() + 1).sum::<usize>();
        let spelling = self.spelling.as_ref().map(|spelling| spelling.with_capacity(spare).into());
        let mut path = Self { keys: self.keys.with_capacity(spare), spelling };
        segments.try_for_each(|segment| path.push(segment))?;
        Ok(path)
    }

    /// Appends one segment. It is taken literally, without escapes.
    pub fn push(&mut self, segment: &str) -> Result<(), ParseError> {
        // Folding makes a text less than four times as long, so this keeps the offsets within `u32`.
        if (self.spelled().as_str().len() + segment.len() + 1).saturating_mul(4) > u32::MAX as usize {
            return Err(ParseError::new("a segment is too long"));
        }
        check_name(segment.as_bytes())?;
        if !is_printable_ascii(segment) && segment.chars().any(char::is_control) {
            return Err(ParseError::new("a segment cannot hold a control character"));
        }
        self.push_trusted(segment);
        Ok(())
    }

    /// Skips validation, for segments that are known to be valid.
    pub(crate) fn trusted<'a>(segments: impl Iterator<Item = &'a str> + Clone) -> Self {
        let spare = segments.clone().map(|segment| segment.len() + 1).sum();
        let mut path = Self::with_capacity(spare);
        segments.for_each(|segment| path.push_trusted(segment));
        path
    }

    fn with_capacity(bytes: usize) -> Self {
        Self { keys: SegmentBuf::default().with_capacity(bytes), spelling: None }
    }

    fn push_trusted(&mut self, segment: &str) {
        // ASCII is folded in place, which saves a copy.
        let lowered = segment.is_ascii() && has_capitals(segment);
        let key = if lowered { Cow::Borrowed(segment) } else { fold(segment) };
        if self.spelling.is_some() || lowered || matches!(&key, Cow::Owned(key) if key != segment) {
            self.spelling.get_or_insert_with(|| self.keys.with_capacity(self.keys.spare()).into()).push(segment);
        }
        self.keys.push(&key);
        if lowered {
            self.keys.lower_last(key.len());
        }
    }

    #[inline]
    fn spelled(&self) -> &SegmentBuf {
        self.spelling.as_deref().unwrap_or(&self.keys)
    }

    /// The number of segments, the namespace included.
    #[inline]
    pub fn depth(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    pub(crate) fn stored_bytes(&self) -> usize {
        self.keys.as_str().len() + self.spelling.as_ref().map_or(0, |spelling| spelling.as_str().len())
    }

    /// Whether this is `/`.
    pub fn is_root(&self) -> bool {
        self.depth() == 0
    }

    /// The segments, beginning with the namespace.
    #[inline]
    pub fn segments(&self) -> impl ExactSizeIterator<Item = Segment<'_>> + Clone {
        self.spelled().parts().zip(self.keys.parts()).map(|(spelling, key)| Segment { spelling, key })
    }

    /// [`Segment::key_in`] for each segment, as bytes, which avoids checking character boundaries in a decision.
    #[inline]
    pub(crate) fn keys(&self, case_sensitive: bool) -> impl Iterator<Item = &[u8]> {
        let buffer = if case_sensitive { self.spelled() } else { &self.keys };
        buffer.ranges().map(|range| buffer.as_str().as_bytes().get(range).unwrap_or_default())
    }

    /// The first segment.
    pub fn namespace(&self) -> Option<Segment<'_>> {
        self.segments().next()
    }

    /// The path of the first `depth` segments.
    pub fn prefix(&self, depth: usize) -> Self {
        Self::trusted(self.segments().take(depth).map(Segment::as_str))
    }

    /// The path as it is written, with escapes.
    fn written(&self) -> Cow<'_, str> {
        let text = self.spelled().as_str();
        let marks = text.bytes().fold(0, |marks, byte| marks + u32::from(matches!(byte, b'/' | b'\\')));
        match self.depth() {
            0 => "/".into(),
            depth if marks as usize == depth - 1 => text.into(),
            _ => {
                let escaped = |segment: Segment<'_>| segment.as_str().replace('\\', r"\\").replace('/', r"\/");
                self.segments().map(escaped).collect::<Vec<_>>().join("/").into()
            }
        }
    }

    /// The fast path, for printable ASCII without escapes: it needs no unescaping and no Unicode folding.
    #[inline]
    fn parse_plain(text: &str) -> Option<Self> {
        let odd = |byte: u8| !matches!(byte, b' '..=b'~') | (byte == b'\\');
        let (odd, capitals) = text
            .bytes()
            .fold((false, false), |(any, capitals), it| (any | odd(it), capitals | it.is_ascii_uppercase()));
        if odd || text.len() > usize::from(u16::MAX) {
            return None;
        }
        let mut keys = SegmentBuf::split(text);
        keys.ranges().try_for_each(|range| check_name(text.as_bytes().get(range)?).ok())?;
        let spelling = capitals.then(|| keys.clone().into());
        if capitals {
            keys.lower_last(text.len());
        }
        Some(Self { keys, spelling })
    }

    #[cold]
    fn parse(text: &str) -> Result<Self, ParseError> {
        let mut path = Self::with_capacity(text.len());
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

#[inline]
fn check_name(segment: &[u8]) -> Result<(), ParseError> {
    match segment {
        b"" => Err(ParseError::new("a segment cannot be empty")),
        b"." => Err(ParseError::new("a segment cannot be `.`")),
        b".." => Err(ParseError::new("a segment cannot be `..`")),
        _ => Ok(()),
    }
}

fn is_printable_ascii(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

fn has_capitals(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_uppercase())
}

fn unescape(segment: &str) -> String {
    let mut chars = segment.chars();
    std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) })).collect()
}

impl FromStr for Path {
    type Err = ParseError;

    #[inline]
    fn from_str(text: &str) -> Result<Self, ParseError> {
        if let Some(path) = Self::parse_plain(text) {
            return Ok(path);
        }
        if text == "/" {
            return Ok(Self::root());
        }
        Self::parse(text).map_err(|error| ParseError::new(format!("{} is not a path: {error}", Quoted(text))))
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written())
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), f)
    }
}

as_text!(Path by written, {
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
    fn the_quick_parser_and_the_full_one_agree() {
        let (mut rng, mut plain) = (fastrand::Rng::with_seed(1), 0);
        let pieces = ["a", "B", "tag-17", "/", "/", ".", " ", "~", "\u{7f}", "\t", "É", "İ", r"\/", r"\"];
        for _ in 0..20_000 {
            let text: String = (0..rng.usize(..9)).filter_map(|_| rng.choice(pieces)).collect();
            let (quick, full) = (Path::parse_plain(&text), Path::parse(&text).ok());
            plain += usize::from(quick.is_some());
            assert!(quick.is_none() || quick == full, "{text:?}");
            let Some(path) = full else { continue };
            assert_eq!(path.to_string(), text);
            assert!(path.segments().all(|segment| segment.key() == fold(segment.as_str())), "{text:?}");
            for exact in [false, true] {
                assert!(path.keys(exact).eq(path.segments().map(|segment| segment.key_in(exact).as_bytes())));
            }
        }
        assert!(plain > 1000);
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
