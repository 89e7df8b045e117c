//! A small tree for one value out of a stream of tokens, such as a row.

use std::borrow::Cow;

use super::{Style, SyntaxError, Token, Tokens};

#[derive(Clone, Debug)]
pub(crate) struct Node<'a> {
    /// The byte offset at which the value begins.
    pub(crate) at: usize,
    pub(crate) value: Value<'a>,
}

#[derive(Clone, Debug)]
pub(crate) enum Value<'a> {
    Null,
    Scalar(Cow<'a, str>, Style),
    List(Vec<Node<'a>>),
    /// In the order written, duplicates and all.
    Map(Vec<(Node<'a>, Node<'a>)>),
}

impl<'a> Node<'a> {
    /// One value holds no more than this many others: a tree takes many times the memory of its text.
    const MAX_VALUES: usize = 1_000_000;

    /// Reads the value that begins with `first`. The source of the tokens bounds the recursion.
    pub(crate) fn read(tokens: &mut impl Tokens<'a>, first: (Token<'a>, usize)) -> Result<Self, SyntaxError> {
        Self::build(tokens, first, &mut 0)
    }

    fn build(
        tokens: &mut impl Tokens<'a>,
        (first, at): (Token<'a>, usize),
        count: &mut usize,
    ) -> Result<Self, SyntaxError> {
        *count += 1;
        if *count > Self::MAX_VALUES {
            return Err(SyntaxError::limit(
                at,
                format!("one row holds more than the limit of {} values", Self::MAX_VALUES),
            ));
        }
        let value = match first {
            Token::Null | Token::End => Value::Null,
            Token::Scalar(text, style) => Value::Scalar(text, style),
            Token::List => {
                let mut items = Vec::new();
                while let Some(first) = tokens.item()? {
                    items.push(Self::build(tokens, first, count)?);
                }
                Value::List(items)
            }
            Token::Map => {
                let mut entries = Vec::new();
                while let Some(first) = tokens.item()? {
                    let key = Self::build(tokens, first, count)?;
                    let first = tokens.next()?;
                    entries.push((key, Self::build(tokens, first, count)?));
                }
                Value::Map(merge(entries))
            }
        };
        Ok(Self { at, value })
    }

    pub(crate) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar(text, _) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        match &self.value {
            Value::Map(entries) => entries.iter().find(|(name, _)| name.text() == Some(key)).map(|(_, value)| value),
            _ => None,
        }
    }

    /// The kind of value, for "expected …, found …".
    pub(crate) fn describe(&self) -> String {
        match &self.value {
            Value::Null => "nothing".to_owned(),
            Value::Scalar(text, _) => format!("`{}`", crate::text::printable(text, 60)),
            Value::List(_) => "a list".to_owned(),
            Value::Map(_) => "keys and values".to_owned(),
        }
    }
}

/// Applies YAML's `<<: *anchor`: keys written in place win, then the earlier anchor. A `<<` that merges no maps
/// stays, and is reported as an unknown key.
fn merge<'a>(mut entries: Vec<(Node<'a>, Node<'a>)>) -> Vec<(Node<'a>, Node<'a>)> {
    let is_map = |node: &Node<'_>| matches!(node.value, Value::Map(_));
    let found = entries.iter().position(|(key, value)| {
        matches!(&key.value, Value::Scalar(text, Style::Plain) if text == "<<")
            && (is_map(value) || matches!(&value.value, Value::List(items) if items.iter().all(is_map)))
    });
    let Some(index) = found else { return entries };
    let sources = match entries.remove(index).1 {
        Node { value: Value::List(items), .. } => items,
        map => vec![map],
    };
    let names = |entries: &[(Node<'a>, Node<'a>)]| -> Vec<String> {
        entries.iter().filter_map(|(key, _)| key.text().map(str::to_owned)).collect()
    };
    let mut taken: std::collections::HashSet<String> = names(&entries).into_iter().collect();
    for source in sources {
        if let Value::Map(mut more) = source.value {
            more.retain(|(key, _)| key.text().is_none_or(|name| !taken.contains(name)));
            taken.extend(names(&more));
            entries.append(&mut more);
        }
    }
    entries
}
