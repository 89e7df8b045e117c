//! Finds the line of a place in a document by reading it again, so that a valid one pays nothing for positions.

use std::collections::HashMap;

use tagward_core::{Fault, Hop, nearest};

use super::{Located, MAX_DEPTH, SECTIONS, is_json};
use crate::syntax::{Json, Node, SyntaxError, Token, Tokens, Value, Yaml};
use crate::text::{self, Lines};

/// Gives each fault the position of its place in the file, or of the nearest thing above it. The order is kept.
///
/// It reads the file once, so ask for all the places together.
///
/// ```
/// use tagward_core::{Fault, Place};
///
/// let text = b"cluster: brewery\nnamespaces:\n  - {name: uns, kind: equipment}\n";
/// let fault = Fault::new(Place::row("namespaces", 0).key("name"), "this name is taken");
/// let located = tagward_formats::policy::locate(text, [fault]);
/// assert_eq!(located[0].to_string(), "3:12: namespaces[0].name: this name is taken");
/// ```
pub fn locate(bytes: &[u8], faults: impl IntoIterator<Item = Fault>) -> Vec<Located> {
    let text = text::decode(bytes).ok();
    let text = text.as_ref().map_or("", text::Text::as_str);
    positions(text, offsets(text, faults.into_iter().collect()))
}

pub(super) fn offsets(text: &str, faults: Vec<Fault>) -> Vec<(Fault, Option<usize>)> {
    let mut search = Search { wanted: HashMap::new(), found: vec![None; faults.len()] };
    for (index, fault) in faults.iter().enumerate() {
        let (section, row, rest) = match fault.place.0.as_slice() {
            [Hop::Key(section), Hop::Index(row), rest @ ..] => (section, Some(*row), rest),
            [Hop::Key(section), ..] => (section, None, [].as_slice()),
            _ => continue,
        };
        search.wanted.entry(section).or_default().entry(row).or_default().push((index, rest));
    }
    if !search.wanted.is_empty() {
        // What was found before a syntax error still holds.
        let _ = match is_json(text) {
            true => search.run(&mut Json::new(text, MAX_DEPTH)),
            false => search.run(&mut Yaml::new(text, MAX_DEPTH, usize::MAX)),
        };
    }
    let found = search.found;
    faults.into_iter().zip(found).collect()
}

pub(super) fn positions(text: &str, faults: Vec<(Fault, Option<usize>)>) -> Vec<Located> {
    let mut rising: Vec<usize> = faults.iter().filter_map(|(_, at)| *at).collect();
    rising.sort_unstable();
    let mut lines = Lines::new(text);
    let known: HashMap<_, _> = rising.into_iter().map(|at| (at, lines.position(at))).collect();
    faults
        .into_iter()
        .map(|(fault, at)| Located { fault, position: at.and_then(|at| known.get(&at).copied()) })
        .collect()
}

/// For each row of a section, or the section itself: which faults are there, and the way on from it.
type Rows<'f> = HashMap<Option<usize>, Vec<(usize, &'f [Hop])>>;

struct Search<'f> {
    wanted: HashMap<&'f str, Rows<'f>>,
    found: Vec<Option<usize>>,
}

impl Search<'_> {
    fn run<'a>(&mut self, tokens: &mut impl Tokens<'a>) -> Result<(), SyntaxError> {
        tokens.next()?;
        while let Some((Token::Scalar(section, _), _)) = tokens.item()? {
            // A misspelt section is read as the one that was meant.
            let rows = nearest(&section, SECTIONS.iter().copied()).and_then(|section| self.wanted.remove(section));
            let rows = rows.unwrap_or_default();
            let (first, at) = tokens.next()?;
            self.settle(rows.get(&None), &Node { at, value: Value::Null });
            if first != Token::List {
                tokens.skip(&first)?;
                continue;
            }
            let mut index = 0;
            while let Some(first) = tokens.item()? {
                match rows.get(&Some(index)) {
                    None => tokens.skip(&first.0)?,
                    wanted => self.settle(wanted, &Node::read(tokens, first)?),
                }
                index += 1;
            }
        }
        Ok(())
    }

    fn settle(&mut self, wanted: Option<&Vec<(usize, &[Hop])>>, row: &Node<'_>) {
        for (index, hops) in wanted.into_iter().flatten() {
            let mut node = row;
            for hop in *hops {
                let below = match (hop, &node.value) {
                    (Hop::Key(key), _) => node.get(key),
                    (Hop::Index(index), Value::List(items)) => items.get(*index),
                    (Hop::Index(_), _) => None,
                };
                let Some(below) = below else { break };
                node = below;
            }
            if let Some(found) = self.found.get_mut(*index) {
                *found = Some(node.at);
            }
        }
    }
}
