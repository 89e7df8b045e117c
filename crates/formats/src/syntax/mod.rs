//! JSON, YAML, XML and delimited text as streams that know their place, so that a large file never becomes a tree.

mod json;
mod records;
mod tree;
mod xml;
mod yaml;

use std::borrow::Cow;

pub(crate) use json::Json;
pub(crate) use records::{DELIMITERS, Records};
pub(crate) use tree::{Node, Value};
pub(crate) use xml::{Element, Xml};
pub(crate) use yaml::Yaml;

/// What a scalar looks like. Its text stays as written, so `007` can still be a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    /// In quotes: text, whatever it holds.
    Quoted,
    /// YAML without quotes: text, a number or a boolean, as its place demands.
    Plain,
    /// A JSON number or boolean.
    Literal,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Token<'a> {
    Null,
    Scalar(Cow<'a, str>, Style),
    List,
    /// Keys and values alternate until its `End`.
    Map,
    End,
}

/// A fault after which reading cannot go on.
#[derive(Clone, Debug)]
pub(crate) struct SyntaxError {
    pub(crate) at: usize,
    pub(crate) message: String,
    /// The text may be well formed, but is past a limit.
    pub(crate) limit: bool,
}

impl SyntaxError {
    pub(crate) fn new(at: usize, message: impl Into<String>) -> Self {
        Self { at, message: message.into(), limit: false }
    }

    pub(crate) fn limit(at: usize, message: String) -> Self {
        Self { at, message, limit: true }
    }

    fn too_deep(at: usize, depth: usize) -> Self {
        Self::new(at, format!("nested more than {depth} levels deep"))
    }
}

pub(crate) trait Tokens<'a> {
    /// The next token and its byte offset.
    fn next(&mut self) -> Result<(Token<'a>, usize), SyntaxError>;

    /// The first token of the next item or key, or `None` where the collection ends.
    fn item(&mut self) -> Result<Option<(Token<'a>, usize)>, SyntaxError> {
        Ok(Some(self.next()?).filter(|(token, _)| !matches!(token, Token::End)))
    }

    /// Checks that nothing follows the one top-level value.
    fn finish(&mut self) -> Result<(), SyntaxError>;

    /// Passes over the rest of the value that begins with `first`.
    fn skip(&mut self, first: &Token<'a>) -> Result<(), SyntaxError> {
        let mut open = usize::from(matches!(first, Token::List | Token::Map));
        while open > 0 {
            match self.next()?.0 {
                Token::List | Token::Map => open += 1,
                Token::End => open -= 1,
                Token::Null | Token::Scalar(..) => {}
            }
        }
        Ok(())
    }
}
