//! Finds every fault in one row. Serde stops at the first, so each is reported and mended, and the row is read again.
//!
//! A mended row never leaves the reader. It only lets the model check the rest of the row, and the other rows.

use serde::de::DeserializeOwned;
use tagward_core::{
    Classification, Fault, GroupName, Hop, Inherit, Member, NamespaceKind, Operation, ParseError, Permissions, Place,
    Preset, Quoted, Reason, Restriction, SecurityMode, Subject, Verdict,
};

use super::row::{DROPPED, Kind, Reader, Slip, unknown_key};
use crate::syntax::{Node, Style, Value};

/// The offset of a value that stands in for a required one.
const STAND_IN: usize = DROPPED - 1;
/// Each round reads the row again, so a huge row gets only a few.
const ROUNDS: usize = 200;
const WORK: usize = 1_000_000;

/// The keys of [`parse_error`] whose value is a list. Text in place of the list is another fault.
const LISTS: [&str; 3] = ["members", "groups", "restrictions"];

pub(super) type Found = Vec<(Fault, Option<usize>)>;

/// Reports the faults of a row that failed to read, and gives what is left of it.
pub(super) fn mend<T: DeserializeOwned>(row: &mut Node<'_>, place: &Place, found: &mut Found) -> Option<T> {
    // A row that uses up its rounds is made anew, of stand-ins alone.
    for _ in 0..2 {
        for _ in 0..(WORK / size(row)).clamp(3, ROUNDS) {
            match T::deserialize(Reader(row)) {
                Ok(value) => return Some(value),
                Err(slip) => mend_one(row, place.clone(), slip, found),
            }
        }
        *row = Node { at: DROPPED, value: Value::Map(Vec::new()) };
    }
    None
}

pub(super) fn size(node: &Node<'_>) -> usize {
    1 + match &node.value {
        Value::List(items) => items.iter().map(size).sum(),
        Value::Map(entries) => entries.iter().map(|(_, value)| size(value)).sum(),
        Value::Scalar(text, _) => text.len() / 64,
        Value::Null => 0,
    }
}

fn mend_one(node: &mut Node<'_>, place: Place, mut slip: Slip, found: &mut Found) {
    let Some(index) = slip.trail.pop() else { return mend_value(node, place, slip.kind, found) };
    let below = match &mut node.value {
        Value::List(items) => items.get_mut(index).map(|item| (item, place.index(index))),
        Value::Map(entries)
            if slip.trail.is_empty() && matches!(slip.kind, Kind::UnknownKey(_) | Kind::DuplicateKey) =>
        {
            return mend_key(entries, index, place, &slip.kind, found);
        }
        Value::Map(entries) => entries.get_mut(index).map(|(key, value)| (value, place.key(shown(key)))),
        Value::Null | Value::Scalar(..) => None,
    };
    if let Some((below, place)) = below {
        mend_one(below, place, slip, found);
    }
}

pub(super) fn shown(key: &Node<'_>) -> String {
    crate::text::printable(key.text().unwrap_or("?"), 64)
}

fn mend_key(entries: &mut [(Node<'_>, Node<'_>)], index: usize, place: Place, kind: &Kind, found: &mut Found) {
    let Some(name) = entries.get(index).map(|(key, _)| shown(key)) else { return };
    let (message, near) = match kind {
        Kind::UnknownKey(known) => unknown_key(&name, known),
        _ => (format!("the key {} is given twice", Quoted(&name)), None),
    };
    let free = near.filter(|near| entries.iter().all(|(key, _)| key.text() != Some(near)));
    let Some((key, value)) = entries.get_mut(index) else { return };
    found.push((Fault::new(place.key(name), message).suggesting(near), Some(key.at)));
    match free {
        Some(near) => key.value = Value::Scalar(near.into(), Style::Quoted),
        None => value.at = DROPPED,
    }
}

fn mend_value(node: &mut Node<'_>, place: Place, kind: Kind, found: &mut Found) {
    let bits = matches!(place.0.last(), Some(Hop::Key(key)) if key == "allow" || key == "deny");
    match (kind, &mut node.value) {
        (Kind::MissingKey(key), Value::Map(entries)) => {
            if node.at != DROPPED && entries.iter().all(|(given, _)| given.text() != Some(key)) {
                found.push((Fault::new(place, format!("the key `{key}` is missing")), Some(node.at)));
            }
            let text = |text: &'static str| Node { at: STAND_IN, value: Value::Scalar(text.into(), Style::Quoted) };
            entries.push((text(key), text(stand_in(key))));
        }
        // Permissions are judged as a whole list, but the fault belongs to the item.
        (Kind::Value(_), Value::List(items)) if bits => {
            for (index, item) in items.iter().enumerate().filter(|(_, item)| item.at != DROPPED).take(ROUNDS) {
                if let Some(Err(error)) = item.text().map(str::parse::<Permissions>) {
                    found.push((Fault::unreadable(place.clone().index(index), &error), Some(item.at)));
                }
            }
            node.at = DROPPED;
        }
        (kind, _) => {
            if let (Kind::Value(message), false) = (kind, is_damaged(node)) {
                let is_list = matches!(place.0.last(), Some(Hop::Key(key)) if LISTS.contains(&&**key));
                let error = node.text().filter(|_| !is_list).and_then(|text| parse_error(&place, text));
                let fault = match error.filter(|error| error.suggestion().is_some()) {
                    Some(error) => Fault::unreadable(place, &error),
                    None => Fault::new(place, message),
                };
                found.push((fault, Some(node.at)));
            }
            *node = Node { at: DROPPED, value: Value::Map(Vec::new()) };
        }
    }
}

/// Serde carries only the text of an error. Parsing the value again as its key's type gives the suggestion apart.
fn parse_error(place: &Place, text: &str) -> Option<ParseError> {
    let key = place.0.iter().rev().find_map(|hop| if let Hop::Key(key) = hop { Some(&**key) } else { None })?;
    match key {
        "kind" => text.parse::<NamespaceKind>().err(),
        "members" => text.parse::<Member>().err(),
        "to" => text.parse::<Subject>().err(),
        "groups" => text.parse::<GroupName>().err(),
        "preset" => text.parse::<Preset>().err(),
        "inherit" => text.parse::<Inherit>().err(),
        "classification" => Classification::parse_declared(text).err(),
        "restrictions" => text.parse::<Restriction>().err(),
        "security_mode" => text.parse::<SecurityMode>().err(),
        "operation" => text.parse::<Operation>().err(),
        "expect" => text.parse::<Verdict>().err(),
        "reason" => text.parse::<Reason>().err(),
        _ => None,
    }
}

fn stand_in(key: &str) -> &'static str {
    match key {
        "kind" => "folders",
        "operation" => "Read",
        "expect" => "Allow",
        _ => "\u{FFFD}",
    }
}

/// Whether the value, or one directly in it, is not what the author wrote.
fn is_damaged(node: &Node<'_>) -> bool {
    node.at >= STAND_IN
        || match &node.value {
            Value::List(items) => items.iter().any(|item| item.at >= STAND_IN),
            Value::Map(entries) => entries.iter().any(|(_, value)| value.at >= STAND_IN),
            Value::Null | Value::Scalar(..) => false,
        }
}

pub(super) fn lost(row: &Node<'_>, key: &str) -> bool {
    row.get(key).is_none_or(|value| value.at >= STAND_IN)
}

/// Places a fault that the model found in a mended row: `None` if it only follows from the mending.
pub(super) fn in_mended(row: &Node<'_>, mut fault: Fault) -> Option<(Fault, Option<usize>)> {
    let mut node = row;
    for hop in fault.place.0.iter_mut().skip(2) {
        node = match (hop, &node.value) {
            (Hop::Key(key), _) if key == "reason" && lost(row, "expect") => return None,
            (Hop::Key(key), _) => node.get(key)?,
            (Hop::Index(index), Value::List(items)) => {
                let (written, item) = items.iter().enumerate().filter(|(_, item)| item.at != DROPPED).nth(*index)?;
                *index = written;
                item
            }
            (Hop::Index(_), _) => return None,
        };
    }
    (!is_damaged(node)).then_some((fault, Some(node.at)))
}
