//! Finds a key that bears on access where the importer does not expect one, or spelt otherwise.
//!
//! What such a key applies to cannot be known, so the tag that holds it loses all that the key could take away.

use super::rule::Rule;
use super::security::{Property, Security};
use super::tag::{Kind, Lock, Tag};
use crate::import::report::Report;
use crate::syntax::{Element, Json, Node, Style, SyntaxError, Tokens, Value, Xml};

const MAX_DEPTH: usize = 200;

pub(super) struct Stray {
    /// As in `config.readOnly`.
    pub(super) key: String,
    lock: Lock,
    in_parameters: bool,
}

/// The property that a key resembles: `read_only`, `isReadOnly` and `usr.readOnly` all resemble `readOnly`.
fn resembled(key: &str) -> Option<Property> {
    // Nearly all keys are ruled out by their last letter.
    if !matches!(key.bytes().last()?.to_ascii_lowercase(), b'y' | b's' | b'n' | b'l' | b't') {
        return None;
    }
    let letters = || key.bytes().rev().filter(u8::is_ascii_alphabetic).map(|byte| byte.to_ascii_lowercase());
    let ends_with = |word: &str| {
        let mut letters = letters().skip_while(|letter| *letter == b's');
        word.bytes().rev().all(|letter| letters.next() == Some(letter))
    };
    let words = [
        ("readonly", Some(Property::ReadOnly)),
        ("writepermission", Some(Property::Write)),
        // Who may change a provider's tags in the Designer.
        ("editpermission", None),
        ("permission", Some(Property::Read)),
        ("permissionmodel", Some(Property::Model)),
        ("accessright", Some(Property::AccessRights)),
    ];
    words.into_iter().find(|(word, _)| ends_with(word))?.1
}

/// What this value could take away, if it were the property's.
fn lock_of(property: Property, value: Option<&Node<'_>>) -> Lock {
    let security = Security::of(property, value);
    let rule = Rule::of(Some(&security));
    match value.map(|value| &value.value) {
        Some(Value::Null) => Lock::None,
        Some(Value::List(items)) if items.is_empty() => Lock::None,
        _ if rule.limits_reading() || property == Property::Model => Lock::Closed,
        _ if rule == Rule::default() => Lock::None,
        _ => Lock::ViewOnly,
    }
}

/// The strictest of the keys at and below `key`.
fn strictest(key: &str, value: &Node<'_>) -> Option<(Lock, String)> {
    if let Some(property) = resembled(key) {
        return Some((lock_of(property, Some(value)), key.to_owned())).filter(|(lock, _)| *lock != Lock::None);
    }
    match &value.value {
        Value::List(items) => items.iter().filter_map(|item| strictest(key, item)).max(),
        Value::Map(entries) => {
            let found = entries.iter().filter_map(|(inner, value)| strictest(inner.text()?, value)).max();
            found.map(|(lock, inner)| (lock, format!("{key}.{inner}")))
        }
        Value::Null | Value::Scalar(..) => None,
    }
}

fn in_json_text(key: &str, text: &str) -> Option<Stray> {
    let mut json = Json::new(text, MAX_DEPTH).with_non_finite();
    let found = match json.next().and_then(|first| Node::read(&mut json, first)) {
        Ok(value) => strictest(key, &value),
        Err(_) => Some((Lock::Closed, key.to_owned())),
    };
    found.map(|(lock, path)| Stray { key: path, lock, in_parameters: key.eq_ignore_ascii_case("parameters") })
}

/// Passes over the value of a key that the importer does not read.
pub(super) fn in_json(key: &str, json: &mut Json<'_>) -> Result<Option<Stray>, SyntaxError> {
    let mut suspect = resembled(key).is_some();
    let text = json.raw_with(|inner| suspect |= resembled(inner).is_some())?;
    Ok(suspect.then(|| in_json_text(key, text)).flatten())
}

fn in_xml_text(key: &str, text: &str) -> Option<Stray> {
    if text.starts_with(['{', '[']) {
        let mut json = Json::new(text, MAX_DEPTH).with_non_finite();
        let mut suspect = resembled(key).is_some();
        // Text that only looks like JSON, such as an expression, fails here and has no keys.
        let _ = json.raw_with(|inner| suspect |= resembled(inner).is_some());
        return suspect.then(|| in_json_text(key, text)).flatten();
    }
    let value = Node { at: 0, value: Value::Scalar(text.into(), Style::Plain) };
    strictest(key, &value).map(|(lock, key)| Stray { key, lock, in_parameters: false })
}

pub(super) fn in_attributes(element: &Element<'_>) -> Result<Option<Stray>, SyntaxError> {
    if !element.has_attribute_ending(&["only", "ions", "ion", "model", "rights", "right"]) {
        return Ok(None);
    }
    let strictest = [Lock::Closed, Lock::ViewOnly].into_iter().map(|lock| {
        let could = |name: &str| resembled(name).is_some_and(|property| lock_of(property, None) == lock);
        Ok(element.find_attribute(could)?.and_then(|(name, value)| in_xml_text(name, &value)))
    });
    strictest.filter_map(Result::transpose).next().transpose()
}

/// Passes over an element that the importer does not read. `key` is its `name` attribute.
pub(super) fn in_xml<'a>(key: &str, element: &Element<'a>, xml: &mut Xml<'a>) -> Result<Option<Stray>, SyntaxError> {
    let key = if key.is_empty() { element.name } else { key };
    let mut strays = Vec::from_iter(in_attributes(element)?);
    let mut has_children = false;
    let text = xml.text_or_children(&mut |child, xml| {
        has_children = true;
        let [name] = child.attributes(["name"])?;
        let inner = in_xml(&name.unwrap_or_default(), child, xml)?;
        strays.extend(inner.map(|stray| Stray { key: format!("{key}.{}", stray.key), ..stray }));
        Ok(())
    })?;
    strays.extend(match resembled(key) {
        Some(property) if has_children => {
            Some(Stray { key: key.to_owned(), lock: lock_of(property, None), in_parameters: false })
        }
        _ => in_xml_text(key, text.trim()),
    });
    let in_parameters = key.eq_ignore_ascii_case("parameters");
    Ok(strays.into_iter().max_by_key(|stray| stray.lock).map(|stray| Stray { in_parameters, ..stray }))
}

/// Locks `tag` for the stray keys that were found in it.
pub(super) fn apply(strays: Vec<Stray>, tag: &mut Tag<'_>, report: &mut Report<'_>) {
    for Stray { key, lock, in_parameters } in strays {
        let name = if tag.name.is_empty() { "this object".to_owned() } else { format!("`{}`", tag.name) };
        if in_parameters && matches!(tag.kind, Kind::Type | Kind::Instance) {
            report.note(
                tag.spot,
                format!("`{key}` of {name} is a UDT parameter, which counts only where a member is bound to it"),
            );
        } else {
            tag.lock = tag.lock.max(lock);
            report
                .warn(tag.spot, format!("`{key}` bears on access, but is not read in this place, so {name} is {lock}"));
        }
    }
}
