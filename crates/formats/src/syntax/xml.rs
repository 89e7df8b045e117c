//! XML element by element, with no document type, no entities of its own and bounded depth.

use std::borrow::Cow;

use quick_xml::events::Event;
use quick_xml::events::attributes::Attributes;
use quick_xml::{Reader, XmlVersion};

use super::SyntaxError;
use crate::text::printable;

/// A start tag. Whoever gets one must read it to its end: by `child` until `None`, by `text`, or by `skip`.
pub(crate) struct Element<'a> {
    pub(crate) at: usize,
    /// Without a namespace prefix.
    pub(crate) name: &'a str,
    attributes: &'a str,
}

impl<'a> Element<'a> {
    /// The values of the named attributes, in one pass.
    pub(crate) fn attributes<const N: usize>(
        &self,
        names: [&str; N],
    ) -> Result<[Option<Cow<'a, str>>; N], SyntaxError> {
        let mut values = [const { None }; N];
        for attribute in Attributes::new(self.attributes, 0).with_checks(false) {
            let attribute = attribute.map_err(|error| malformed(self.at, error))?;
            if let Some((name, slot)) = names.iter().zip(&mut values).find(|(name, _)| **name == attribute.key.0) {
                let value = attribute.normalized_value(XmlVersion::Implicit1_0);
                if slot.replace(value.map_err(|error| malformed(self.at, error))?).is_some() {
                    return Err(malformed(self.at, format!("the attribute `{name}` is given twice")));
                }
            }
        }
        Ok(values)
    }

    /// The name and value of the first attribute whose name is `wanted`.
    pub(crate) fn find_attribute(
        &self,
        wanted: impl Fn(&str) -> bool,
    ) -> Result<Option<(&'a str, Cow<'a, str>)>, SyntaxError> {
        for attribute in Attributes::new(self.attributes, 0).with_checks(false) {
            let attribute = attribute.map_err(|error| malformed(self.at, error))?;
            if wanted(attribute.key.0) {
                let value = attribute.normalized_value(XmlVersion::Implicit1_0);
                return Ok(Some((attribute.key.0, value.map_err(|error| malformed(self.at, error))?)));
            }
        }
        Ok(None)
    }

    /// A quick test before [`Self::find_attribute`]: whether the name of an attribute may end so, in any case.
    pub(crate) fn has_attribute_ending(&self, endings: &[&str]) -> bool {
        let bytes = self.attributes.as_bytes();
        memchr::memchr_iter(b'=', bytes).any(|equals| {
            let name = bytes.get(..equals).unwrap_or_default().trim_ascii_end();
            let end = |length: usize| name.get(name.len().saturating_sub(length)..).unwrap_or_default();
            endings.iter().any(|ending| end(ending.len()).eq_ignore_ascii_case(ending.as_bytes()))
        })
    }
}

enum Piece<'a> {
    Start(Element<'a>),
    Text(Cow<'a, str>),
    End,
}

pub(crate) struct Xml<'a> {
    text: &'a str,
    reader: Reader<&'a [u8]>,
    depth: usize,
    max_depth: usize,
    /// The last element was `<empty/>`, and its end is still owed.
    empty: bool,
}

impl<'a> Xml<'a> {
    pub(crate) fn new(text: &'a str, max_depth: usize) -> Self {
        Self { text, reader: Reader::from_str(text), depth: 0, max_depth, empty: false }
    }

    fn offset(&self) -> usize {
        usize::try_from(self.reader.buffer_position()).unwrap_or(usize::MAX)
    }

    fn piece(&mut self) -> Result<Piece<'a>, SyntaxError> {
        if std::mem::take(&mut self.empty) {
            self.depth -= 1;
            return Ok(Piece::End);
        }
        loop {
            let at = self.offset();
            let event = self.reader.read_event().map_err(|error| match error {
                quick_xml::Error::Syntax(_) if self.offset() >= self.text.len() => self.cut_short(),
                _ => malformed(at, error),
            })?;
            return Ok(match event {
                Event::Start(_) | Event::Empty(_) if self.depth >= self.max_depth => {
                    return Err(SyntaxError::too_deep(at, self.max_depth));
                }
                Event::Start(ref tag) | Event::Empty(ref tag) => {
                    self.empty = matches!(event, Event::Empty(_));
                    self.depth += 1;
                    // Cut from the text again, because the event lends its parts only for its own life.
                    let inside = self.text.get(at + 1..at + 1 + tag.len()).unwrap_or_default();
                    let (name, attributes) = inside.split_at_checked(tag.name().0.len()).unwrap_or_default();
                    let local = name.bytes().position(|byte| byte == b':').and_then(|colon| name.get(colon + 1..));
                    Piece::Start(Element { at, name: local.unwrap_or(name), attributes })
                }
                Event::End(_) => {
                    self.depth = self.depth.saturating_sub(1);
                    Piece::End
                }
                Event::Text(text) => Piece::Text(text.into_inner()),
                Event::CData(text) => Piece::Text(text.into_inner()),
                Event::GeneralRef(_) => {
                    let reference = self.text.get(at..self.offset()).unwrap_or_default();
                    Piece::Text(quick_xml::escape::unescape(reference).map_err(|error| malformed(at, error))?)
                }
                Event::DocType(_) => {
                    return Err(SyntaxError::new(at, "a DOCTYPE is refused, since it can define entities: remove it"));
                }
                Event::Eof if self.depth > 0 => return Err(self.cut_short()),
                Event::Eof => Piece::End,
                Event::Comment(_) | Event::Decl(_) | Event::PI(_) => continue,
            });
        }
    }

    fn cut_short(&self) -> SyntaxError {
        SyntaxError::new(self.text.trim_end().len(), "the file ends in the middle of its XML: it was cut short")
    }

    /// The next element inside the open one, or `None` at its end.
    pub(crate) fn child(&mut self) -> Result<Option<Element<'a>>, SyntaxError> {
        loop {
            match self.piece()? {
                Piece::Start(element) => return Ok(Some(element)),
                Piece::End => return Ok(None),
                Piece::Text(_) => {}
            }
        }
    }

    /// The text of the open element, which must hold no other.
    pub(crate) fn text(&mut self) -> Result<Cow<'a, str>, SyntaxError> {
        self.text_or_children(&mut |inner, _| {
            Err(SyntaxError::new(inner.at, format!("expected text, found <{}>", printable(inner.name, 40))))
        })
    }

    /// The text of the open element. `read` gets each element inside it, and must read that to its end.
    pub(crate) fn text_or_children(
        &mut self,
        read: &mut dyn FnMut(&Element<'a>, &mut Self) -> Result<(), SyntaxError>,
    ) -> Result<Cow<'a, str>, SyntaxError> {
        let mut text = Cow::Borrowed("");
        loop {
            match self.piece()? {
                Piece::Text(more) if text.is_empty() => text = more,
                Piece::Text(more) => text.to_mut().push_str(&more),
                Piece::Start(inner) => {
                    read(&inner, self)?;
                    text = Cow::Borrowed("");
                }
                Piece::End => break,
            }
        }
        Ok(match text {
            Cow::Borrowed(text) => Cow::Borrowed(text.trim_ascii()),
            Cow::Owned(text) => Cow::Owned(text.trim_ascii().to_owned()),
        })
    }

    /// Passes over the rest of the open element.
    pub(crate) fn skip(&mut self) -> Result<(), SyntaxError> {
        self.skip_with(&mut |_| Ok(()))
    }

    /// The same, and shows each element inside it to `visit`.
    pub(crate) fn skip_with(
        &mut self,
        visit: &mut impl FnMut(&Element<'a>) -> Result<(), SyntaxError>,
    ) -> Result<(), SyntaxError> {
        let depth = self.depth;
        while depth > 0 && self.depth >= depth {
            if let Piece::Start(element) = self.piece()? {
                visit(&element)?;
            }
        }
        Ok(())
    }

    /// Enters the root, which must have this name.
    pub(crate) fn root(&mut self, name: &str, what: &str) -> Result<Element<'a>, SyntaxError> {
        match self.child()? {
            Some(root) if root.name == name => Ok(root),
            other => Err(SyntaxError::new(
                other.map_or(0, |root| root.at),
                format!("this is not {what}: it does not open with <{name}>"),
            )),
        }
    }

    /// Checks that nothing follows the root.
    pub(crate) fn finish(&mut self) -> Result<(), SyntaxError> {
        match self.child()? {
            None => Ok(()),
            Some(second) => Err(SyntaxError::new(second.at, "a second document begins here: a file holds only one")),
        }
    }
}

fn malformed(at: usize, cause: impl ToString) -> SyntaxError {
    SyntaxError::new(at, format!("not valid XML: {}", printable(&cause.to_string(), 200)))
}
