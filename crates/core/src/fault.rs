//! Validation errors of a policy document, and their locations.

use std::{borrow::Cow, fmt};

use crate::{ParseError, Quoted};

/// One element of a [`Place`]: a key or an index.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Hop {
    /// A key of a mapping.
    Key(Cow<'static, str>),
    /// A position in a list, from 0.
    Index(usize),
}

/// A place in a document, shown as in `grants[3].at`. The default is the whole document.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place(pub Vec<Hop>);

impl Place {
    /// One row of a section, such as `grants[3]`.
    pub fn row(section: &'static str, index: usize) -> Self {
        Self::default().key(section).index(index)
    }

    /// The place of a key below this one.
    pub fn key(mut self, key: impl Into<Cow<'static, str>>) -> Self {
        self.0.push(Hop::Key(key.into()));
        self
    }

    /// The place of a list's item below this one.
    pub fn index(mut self, index: usize) -> Self {
        self.0.push(Hop::Index(index));
        self
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(position, hop)| match hop {
            Hop::Key(key) if position == 0 => write!(f, "{}", key.escape_debug()),
            Hop::Key(key) => write!(f, ".{}", key.escape_debug()),
            Hop::Index(index) => write!(f, "[{index}]"),
        })
    }
}

/// One validation error in a document.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// Where it is.
    pub place: Place,
    /// What is wrong.
    pub message: String,
    /// The text that was probably meant.
    pub suggestion: Option<String>,
}

impl Fault {
    /// A fault without a suggestion.
    pub fn new(place: Place, message: impl Into<String>) -> Self {
        Self { place, message: message.into(), suggestion: None }
    }

    /// A value at `place` that could not be read.
    pub fn unreadable(place: Place, error: &ParseError) -> Self {
        Self::new(place, error.message()).suggesting(error.suggestion())
    }

    /// Adds the text that was probably meant.
    pub fn suggesting(mut self, suggestion: Option<impl Into<String>>) -> Self {
        self.suggestion = suggestion.map(Into::into);
        self
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.place.0.is_empty() {
            write!(f, "{}: ", self.place)?;
        }
        f.write_str(&self.message)?;
        self.suggestion.iter().try_for_each(|word| write!(f, ": did you mean {}?", Quoted(word)))
    }
}

impl std::error::Error for Fault {}

/// Every fault of a document that cannot be used.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Faults(pub Vec<Fault>);

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 10;
        let shown: Vec<String> = self.0.iter().take(SHOWN).map(Fault::to_string).collect();
        f.write_str(&shown.join("; "))?;
        if self.0.len() > SHOWN {
            write!(f, "; and {} more", self.0.len() - SHOWN)?;
        }
        Ok(())
    }
}

impl std::error::Error for Faults {}
