//! YAML as tokens, with aliases expanded within a budget.

use std::collections::HashMap;
use std::ops::Range;

use granit_parser::{ErrorKind, Event, Marker, Parser, ScalarStyle, ScanError, StrInput, Tag};

use super::{Style, SyntaxError, Token, Tokens};

/// What one token is taken to cost, in bytes, beside its text.
const TOKEN_WEIGHT: usize = 16;
/// Aliases may add this much to any file, and `GROWTH` times its size beyond.
const ALLOWANCE: usize = 8 << 20;
const GROWTH: usize = 8;

pub(crate) struct Yaml<'a> {
    parser: Parser<'a, StrInput<'a>>,
    /// Every token that lies inside an anchored value.
    kept: Vec<(Token<'a>, usize)>,
    anchors: HashMap<usize, Range<usize>>,
    /// The anchored collections that are still open: id, depth and start in `kept`.
    recording: Vec<(usize, usize, usize)>,
    replay: Range<usize>,
    alias_at: usize,
    depth: usize,
    max_depth: usize,
    spent: usize,
    budget: usize,
}

impl<'a> Yaml<'a> {
    /// Aliases never add more than `max_bytes`.
    pub(crate) fn new(text: &'a str, max_depth: usize, max_bytes: usize) -> Self {
        Self {
            parser: Parser::new_from_str(text),
            kept: Vec::new(),
            anchors: HashMap::new(),
            recording: Vec::new(),
            replay: 0..0,
            alias_at: 0,
            depth: 0,
            max_depth,
            spent: 0,
            budget: text.len().saturating_mul(GROWTH).saturating_add(ALLOWANCE).min(max_bytes),
        }
    }

    fn event(&mut self) -> Result<(Event<'a>, usize), SyntaxError> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, offset(&span.start))),
            Some(Err(error)) => Err(self.explain(&error)),
            None => Ok((Event::stream_end(), 0)),
        }
    }

    fn explain(&self, error: &ScanError) -> SyntaxError {
        let at = offset(error.marker());
        match error.kind() {
            ErrorKind::RecursionLimitExceeded => SyntaxError::too_deep(at, self.max_depth),
            ErrorKind::UnclosedFlowCollection { .. } | ErrorKind::UnclosedQuotedScalar => {
                SyntaxError::new(at, format!("{}: close it, or see whether the file was cut short", error.info()))
            }
            _ => SyntaxError::new(at, format!("not valid YAML: {}", error.info())),
        }
    }

    /// The next token, its offset and its anchor (0 for none).
    fn pull(&mut self) -> Result<(Token<'a>, usize, usize), SyntaxError> {
        loop {
            if let Some((token, at)) = self.replay.next().and_then(|index| self.kept.get(index)).cloned() {
                self.spend(&token, self.alias_at)?;
                return Ok((token, at, 0));
            }
            let (event, at) = self.event()?;
            if let Some(tag) = event.tag().filter(|tag| !understood(tag)) {
                return Err(SyntaxError::new(at, format!("the YAML tag `{}` has no meaning here", tag.original())));
            }
            let anchor = event.anchor_id().unwrap_or(0);
            let token = match event {
                Event::Scalar { value, style: ScalarStyle::Plain { .. }, tag: None, .. } => match &*value {
                    "" | "~" | "null" | "Null" | "NULL" => Token::Null,
                    _ => Token::Scalar(value, Style::Plain),
                },
                Event::Scalar { value, .. } => Token::Scalar(value, Style::Quoted),
                Event::SequenceStart { .. } => Token::List,
                Event::MappingStart { .. } => Token::Map,
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => Token::End,
                Event::Alias { anchor_id, .. } => {
                    let range = self.anchors.get(&anchor_id).cloned();
                    self.replay = range.ok_or_else(|| SyntaxError::new(at, "this alias is inside its own anchor"))?;
                    self.alias_at = at;
                    continue;
                }
                Event::StreamEnd { .. } => return Err(SyntaxError::new(0, "the file is empty")),
                _ => continue,
            };
            return Ok((token, at, anchor));
        }
    }

    fn spend(&mut self, token: &Token<'a>, at: usize) -> Result<(), SyntaxError> {
        self.spent += TOKEN_WEIGHT + if let Token::Scalar(text, _) = token { text.len() } else { 0 };
        if self.spent > self.budget {
            let message = format!("anchors and aliases expand past the limit of {} bytes for this file", self.budget);
            return Err(SyntaxError::limit(at, message));
        }
        Ok(())
    }
}

impl<'a> Tokens<'a> for Yaml<'a> {
    fn next(&mut self) -> Result<(Token<'a>, usize), SyntaxError> {
        let (token, at, anchor) = self.pull()?;
        if anchor != 0 {
            self.recording.push((anchor, self.depth, self.kept.len()));
        }
        match token {
            Token::List | Token::Map if self.depth >= self.max_depth => {
                return Err(SyntaxError::too_deep(at, self.max_depth));
            }
            Token::List | Token::Map => self.depth += 1,
            Token::End => self.depth = self.depth.saturating_sub(1),
            Token::Null | Token::Scalar(..) => {}
        }
        if !self.recording.is_empty() {
            self.spend(&token, at)?;
            self.kept.push((token.clone(), at));
            if let Some((id, _, start)) = self.recording.pop_if(|(_, depth, _)| *depth == self.depth) {
                self.anchors.insert(id, start..self.kept.len());
            }
        }
        Ok((token, at))
    }

    fn finish(&mut self) -> Result<(), SyntaxError> {
        loop {
            match self.event()? {
                (Event::StreamEnd { .. }, _) => return Ok(()),
                (Event::DocumentStart { .. }, at) => {
                    return Err(SyntaxError::new(at, "a second document begins here: a file holds only one"));
                }
                _ => {}
            }
        }
    }
}

fn offset(marker: &Marker) -> usize {
    marker.byte_offset().unwrap_or_else(|| marker.index())
}

/// Any other tag, such as `!include`, asks for something that would silently not happen.
fn understood(tag: &Tag) -> bool {
    matches!(tag.core_suffix(), Some("str" | "seq" | "map"))
}
