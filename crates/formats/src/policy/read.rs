//! Reads a policy document row by row, and gathers every fault in it.

use std::collections::HashMap;

use serde::de::{Deserialize, DeserializeOwned};
use tagward_core::{Document, Fault, Hop, Limits, Name, Path, Place, Segment};

use super::locate::{offsets, positions};
use super::repair::{self, Found};
use super::row::{Kind, Reader, expected, unknown_key};
use super::{Located, MAX_DEPTH, Rejection, RejectionKind, SECTIONS, VERSION, is_json};
use crate::syntax::{Json, Node, SyntaxError, Token, Tokens, Value, Yaml};
use crate::text;

/// Nobody reads more, and a hostile file could otherwise fill the memory with them.
const MAX_FAULTS: usize = 1000;
/// Faulty rows are kept as trees until the end, so the search also stops once they hold this many values.
const MAX_KEPT: usize = 2_000_000;

/// Reads and validates a policy document in YAML or JSON. Its tests are not run.
///
/// ```
/// use tagward_core::Limits;
/// use tagward_formats::policy;
///
/// let document = policy::read(b"{cluster: brewery, namespaces: [{name: uns, kind: equipment}]}", &Limits::default())?;
/// assert_eq!(document.namespaces[0].name.as_str(), "uns");
///
/// let rejection = policy::read(b"cluster: brewery\nnamespace: []", &Limits::default()).unwrap_err();
/// assert_eq!(rejection.faults[0].to_string(), "2:1: namespace: unknown key `namespace`: did you mean `namespaces`?");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn read(bytes: &[u8], limits: &Limits) -> Result<Document, Rejection> {
    let whole = |kind, message, position| Rejection {
        kind,
        faults: vec![Located { fault: Fault::new(Place::default(), message), position }],
    };
    if bytes.len() > limits.policy_bytes {
        let (size, limit) = (bytes.len(), limits.policy_bytes);
        let message = format!("the policy has {size} bytes, over the limit of {limit} (limits.policy_bytes)");
        return Err(whole(RejectionKind::TooLarge, message, None));
    }
    let text =
        text::decode(bytes).map_err(|error| whole(RejectionKind::Malformed, error.message, Some(error.position)))?;
    let text = text.as_str();
    let unnamed = "?".parse().map_err(|error| whole(RejectionKind::Invalid, format!("{error}"), None))?;
    let mut reading = Reading {
        limits,
        document: Document::new(unnamed),
        rows: 0,
        found: Vec::new(),
        mended: HashMap::new(),
        kept: 0,
        unread: Vec::new(),
    };
    let outcome = match is_json(text) {
        true => reading.document(&mut Json::new(text, MAX_DEPTH)),
        false => reading.document(&mut Yaml::new(text, MAX_DEPTH, limits.policy_bytes)),
    };
    let kind = match outcome {
        Ok(()) => {
            reading.validate(text);
            RejectionKind::Invalid
        }
        Err(SyntaxError { at, message, limit }) => {
            reading.found.truncate(if limit { 0 } else { MAX_FAULTS - 1 });
            reading.found.push((Fault::new(Place::default(), message), Some(at)));
            if limit { RejectionKind::TooLarge } else { RejectionKind::Malformed }
        }
    };
    let Reading { document, mut found, mended, .. } = reading;
    if found.is_empty() && mended.is_empty() {
        return Ok(document);
    }
    found.sort_by_key(|(_, at)| *at);
    if found.len() > MAX_FAULTS {
        found.truncate(MAX_FAULTS);
        found.push((Fault::new(Place::default(), format!("there are more faults than these {MAX_FAULTS}")), None));
    }
    Err(Rejection { kind, faults: positions(text, found) })
}

struct Reading<'l, 'a> {
    limits: &'l Limits,
    document: Document,
    rows: usize,
    found: Found,
    mended: HashMap<Place, Node<'a>>,
    kept: usize,
    /// The sections that may declare names which could not be read.
    unread: Vec<&'static str>,
}

impl<'a> Reading<'_, 'a> {
    fn full(&self) -> bool {
        self.found.len() > MAX_FAULTS || self.kept > MAX_KEPT
    }

    fn fault(&mut self, fault: Fault, at: usize) {
        if !self.full() {
            self.found.push((fault, Some(at)));
        }
    }

    /// Reports a value of the wrong shape, and passes over it.
    fn refuse(
        &mut self,
        tokens: &mut impl Tokens<'a>,
        first: (Token<'a>, usize),
        place: Place,
        what: &str,
    ) -> Result<(), SyntaxError> {
        tokens.skip(&first.0)?;
        self.fault(Fault::new(place, expected(what, &outline(first.clone()))), first.1);
        Ok(())
    }

    fn document(&mut self, tokens: &mut impl Tokens<'a>) -> Result<(), SyntaxError> {
        let (first, start) = tokens.next()?;
        if first != Token::Map {
            self.refuse(tokens, (first, start), Place::default(), "a policy, with `cluster` and `namespaces`")?;
            return tokens.finish();
        }
        let mut seen = Vec::new();
        while let Some(key) = tokens.item()? {
            tokens.skip(&key.0)?;
            let (key, first) = (outline(key), tokens.next()?);
            match self.section(&key, &seen) {
                Some(section) => {
                    seen.push(section);
                    self.value(section, tokens, first)?;
                }
                None => tokens.skip(&first.0)?,
            }
        }
        for key in ["cluster", "namespaces"].into_iter().filter(|key| !seen.contains(key)) {
            self.fault(Fault::new(Place::default(), format!("the key `{key}` is missing")), start);
            self.unread.push(key);
        }
        tokens.finish()
    }

    /// The section that a key opens, or was meant to.
    fn section(&mut self, key: &Node<'a>, seen: &[&str]) -> Option<&'static str> {
        if self.full() {
            return None;
        }
        let name = repair::shown(key);
        let place = Place::default().key(name.clone());
        let section = SECTIONS.iter().copied().find(|section| *section == name).or_else(|| {
            let (message, near) = unknown_key(&name, SECTIONS);
            self.fault(Fault::new(place.clone(), message).suggesting(near), key.at);
            near
        })?;
        if !seen.contains(&section) {
            return Some(section);
        }
        if section == name {
            self.fault(Fault::new(place, format!("the key `{name}` is given twice")), key.at);
        }
        self.unread.push(section);
        None
    }

    fn value(
        &mut self,
        section: &'static str,
        tokens: &mut impl Tokens<'a>,
        first: (Token<'a>, usize),
    ) -> Result<(), SyntaxError> {
        let place = Place::default().key(section);
        match section {
            "version" => {
                tokens.skip(&first.0)?;
                let node = outline(first);
                let number = if let Value::Scalar(text, _) = &node.value { text.parse::<u32>().ok() } else { None };
                match number {
                    Some(VERSION) => {}
                    Some(newer @ 2..) => {
                        // The rest follows other rules, so its faults would only mislead.
                        self.found.clear();
                        let known = format!("this tagward reads version {VERSION}: upgrade tagward");
                        return Err(SyntaxError::new(
                            node.at,
                            format!("the policy is of version {newer}, and {known}"),
                        ));
                    }
                    _ => self.fault(Fault::new(place, expected("the format's version, 1", &node)), node.at),
                }
            }
            "cluster" => {
                tokens.skip(&first.0)?;
                let node = outline(first);
                match Name::deserialize(Reader(&node)).map_err(|slip| slip.kind) {
                    Ok(cluster) => self.document.cluster = cluster,
                    Err(Kind::Value(message)) => self.fault(Fault::new(place, message), node.at),
                    Err(_) => self.fault(Fault::new(place, expected("a name", &node)), node.at),
                }
            }
            _ if first.0 != Token::List => {
                self.unread.push(section);
                self.refuse(tokens, first, place, "a list")?;
            }
            "namespaces" => self.document.namespaces = self.rows(section, tokens)?,
            "roles" => self.document.roles = self.rows(section, tokens)?,
            "grants" => self.document.grants = self.rows(section, tokens)?,
            "nodes" => self.document.nodes = self.rows(section, tokens)?,
            _ => self.document.tests = self.rows(section, tokens)?,
        }
        Ok(())
    }

    fn rows<T: DeserializeOwned>(
        &mut self,
        section: &'static str,
        tokens: &mut impl Tokens<'a>,
    ) -> Result<Vec<T>, SyntaxError> {
        let mut rows = Vec::new();
        while let Some(first) = tokens.item()? {
            self.rows += 1;
            if self.rows > self.limits.policy_rows {
                let message = format!(
                    "the policy has more rows than the limit of {} (limits.policy_rows)",
                    self.limits.policy_rows
                );
                return Err(SyntaxError::limit(first.1, message));
            }
            if self.full() {
                tokens.skip(&first.0)?;
                continue;
            }
            let mut row = Node::read(tokens, first)?;
            if let Ok(row) = T::deserialize(Reader(&row)) {
                rows.push(row);
                continue;
            }
            let place = Place::row(section, rows.len());
            rows.extend(repair::mend(&mut row, &place, &mut self.found));
            if repair::lost(&row, "name") {
                self.unread.push(section);
            }
            self.kept += repair::size(&row);
            self.mended.insert(place, row);
        }
        Ok(rows)
    }

    /// Whether a fault is at the name of a namespace or role that may be declared in a row that could not be read.
    fn follows_from_unread(&self, place: &Place) -> bool {
        let [Hop::Key(section), Hop::Index(row), Hop::Key(key)] = place.0.as_slice() else { return false };
        let Document { namespaces, grants, nodes, .. } = &self.document;
        let path = match (&**section, &**key) {
            ("grants", "to") => return self.unread.contains(&"roles"),
            ("grants", "at") => grants.get(*row).and_then(|grant| grant.at.as_ref()),
            ("nodes", "at") => nodes.get(*row).map(|node| &node.at),
            _ => None,
        };
        let undeclared = |first: Segment<'_>| namespaces.iter().all(|known| known.name.key() != first.key());
        self.unread.contains(&"namespaces") && path.and_then(Path::namespace).is_some_and(undeclared)
    }

    /// Adds the model's faults, but not those that only follow from one that is already reported.
    fn validate(&mut self, text: &str) {
        if self.full() {
            return;
        }
        let mut unplaced = Vec::new();
        for fault in self.document.validate(self.limits) {
            if self.found.len() + unplaced.len() > MAX_FAULTS {
                break;
            }
            if self.follows_from_unread(&fault.place) {
                continue;
            }
            let row: Vec<Hop> = fault.place.0.iter().take(2).cloned().collect();
            match self.mended.get(&Place(row)) {
                Some(row) => self.found.extend(repair::in_mended(row, fault)),
                None => unplaced.push(fault),
            }
        }
        self.found.extend(offsets(text, unplaced));
    }
}

/// A scalar, or the mere kind of a collection.
fn outline((token, at): (Token<'_>, usize)) -> Node<'_> {
    let value = match token {
        Token::Scalar(text, style) => Value::Scalar(text, style),
        Token::List => Value::List(Vec::new()),
        Token::Map => Value::Map(Vec::new()),
        Token::Null | Token::End => Value::Null,
    };
    Node { at, value }
}
