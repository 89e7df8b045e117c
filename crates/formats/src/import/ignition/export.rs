//! Reads a tag export, JSON or XML, into a tree that keeps only names, types and security.

use std::borrow::Cow;
use std::rc::Rc;

use foldhash::HashMap;

use super::security::{Property, Security};
use super::stray::{self, Stray};
use super::tag::{Kind, Lock, Tag};
use crate::import::report::{File, Report};
use crate::syntax::{Element, Json, Node, Style, SyntaxError, Token, Tokens, Value, Xml};

/// Each level of tags takes two levels of JSON or XML.
const MAX_DEPTH: usize = 200;

/// The tags at the top of a file.
pub(super) fn read<'a>(file: &File<'a>, report: &mut Report<'_>) -> Vec<Tag<'a>> {
    let mut reader = Reader { file, report, parsed: HashMap::default() };
    let result = if file.text.trim_start().starts_with('<') { reader.xml() } else { reader.json() };
    report.parsed(file, result).unwrap_or_default()
}

/// The properties in a file of an 8.3 gateway that describes a provider or a folder. They are under the `wrappers`.
pub(super) fn read_settings<'a>(file: &File<'a>, wrappers: &[&str], report: &mut Report<'_>) -> Option<Tag<'a>> {
    let mut reader = Reader { file, report, parsed: HashMap::default() };
    let mut json = Json::new(file.text, MAX_DEPTH).with_non_finite();
    let result = json.next().and_then(|(first, at)| {
        if first != Token::Map {
            return Err(SyntaxError::new(at, "expected settings, in braces"));
        }
        let tag = reader.json_tag(&mut json, at, wrappers)?;
        if !tag.children.is_empty() || !matches!(tag.kind, Kind::Unstated | Kind::Folder) {
            return Err(SyntaxError::new(
                at,
                "a gateway keeps settings in this place, but the file holds tags: move it",
            ));
        }
        json.finish().map(|()| tag)
    });
    report.parsed(file, result)
}

/// A managed provider, such as MQTT Engine's, keeps what the user has set under this key.
const USER_PROPERTIES: &[&str] = &["usr"];

struct Reader<'r, 'p, 'a> {
    file: &'r File<'a>,
    report: &'r mut Report<'p>,
    /// A plant has few distinct permissions, each written out many times.
    parsed: HashMap<(Property, Cow<'a, str>), Rc<Security>>,
}

/// The keys that a tag has had, to refuse one that comes twice.
#[derive(Default)]
struct Seen(u16);

impl Seen {
    fn once(&mut self, bit: u16, key: &str, at: usize) -> Result<(), SyntaxError> {
        let before = self.0;
        self.0 |= 1 << bit;
        if before == self.0 { Err(SyntaxError::new(at, format!("this tag has `{key}` twice"))) } else { Ok(()) }
    }
}

impl<'a> Reader<'_, '_, 'a> {
    fn tag(&mut self, at: usize) -> Tag<'a> {
        let spot = self.file.spot(at);
        self.report.reached(spot);
        Tag { spot, ..Tag::default() }
    }

    fn security(&mut self, property: Property, json: Cow<'a, str>) -> &Rc<Security> {
        self.parsed.entry((property, json)).or_insert_with_key(|(_, json)| Rc::new(Security::parse(property, json)))
    }

    fn json(&mut self) -> Result<Vec<Tag<'a>>, SyntaxError> {
        let mut json = Json::new(self.file.text, MAX_DEPTH).with_non_finite();
        let foreign = || SyntaxError::new(0, "this is not a tag export of Ignition, in JSON or XML");
        if !self.file.text.trim_start().starts_with(['{', '[']) {
            return Err(foreign());
        }
        let tags = match json.next()? {
            (Token::Map, at) => vec![self.json_tag(&mut json, at, USER_PROPERTIES)?],
            _ => self.json_tags(&mut json)?,
        };
        json.finish()?;
        let is_tag = |tag: &Tag<'_>| {
            tag.kind != Kind::Unstated || !tag.children.is_empty() || tag.security.is_some() || tag.lock != Lock::None
        };
        if tags.is_empty() || tags.iter().any(is_tag) { Ok(tags) } else { Err(foreign()) }
    }

    fn json_tags(&mut self, json: &mut Json<'a>) -> Result<Vec<Tag<'a>>, SyntaxError> {
        let mut tags = Vec::new();
        while let Some((first, at)) = json.item()? {
            if first != Token::Map {
                return Err(SyntaxError::new(at, "expected a tag, in braces"));
            }
            tags.push(self.json_tag(json, at, USER_PROPERTIES)?);
        }
        tags.shrink_to_fit();
        Ok(tags)
    }

    fn json_tag(&mut self, json: &mut Json<'a>, at: usize, wrappers: &[&str]) -> Result<Tag<'a>, SyntaxError> {
        let (mut tag, mut strays) = (self.tag(at), Vec::new());
        self.json_properties(json, &mut tag, wrappers, &mut strays)?;
        stray::apply(strays, &mut tag, self.report);
        Ok(tag)
    }

    /// Reads the keys of an open map. A key among the `wrappers` holds more properties of the same tag.
    fn json_properties(
        &mut self,
        json: &mut Json<'a>,
        tag: &mut Tag<'a>,
        wrappers: &[&str],
        strays: &mut Vec<Stray>,
    ) -> Result<(), SyntaxError> {
        let mut seen = Seen::default();
        while let (Token::Scalar(key, _), at) = json.next()? {
            let key = key.trim_ascii();
            if let Some(property) = Property::named(key) {
                seen.once(4 + property as u16, key, at)?;
                match json.raw()? {
                    "null" => {}
                    text => tag.secure(self.security(property, text.into())),
                }
                continue;
            }
            if wrappers.contains(&key) && json.opens_map() {
                json.next()?;
                self.json_properties(json, tag, wrappers, strays)?;
                continue;
            }
            let Some(field) =
                ["name", "tagType", "typeId", "tags"].iter().position(|name| key.eq_ignore_ascii_case(name))
            else {
                strays.extend(stray::in_json(key, json)?);
                continue;
            };
            seen.once(field as u16, key, at)?;
            match (field, json.next()?.0) {
                (_, Token::Null) => {}
                (0, Token::Scalar(name, _)) => tag.name = name,
                (1, Token::Scalar(kind, _)) => tag.set_kind(&kind, at)?,
                (2, Token::Scalar(id, _)) => tag.set_type(&id),
                (3, Token::List) if tag.children.is_empty() => tag.children = self.json_tags(json)?,
                (3, Token::List) => tag.children.append(&mut self.json_tags(json)?),
                (3, _) => return Err(SyntaxError::new(at, "`tags` must be a list")),
                _ => return Err(SyntaxError::new(at, format!("`{key}` must be text"))),
            }
        }
        Ok(())
    }

    fn xml(&mut self) -> Result<Vec<Tag<'a>>, SyntaxError> {
        let mut xml = Xml::new(self.file.text, MAX_DEPTH);
        let root = xml.root("Tags", "a tag export of Ignition")?;
        if let Some(stray) = stray::in_attributes(&root)? {
            return Err(SyntaxError::new(
                root.at,
                format!("`{}` is not read on <Tags>: set it on each tag", stray.key),
            ));
        }
        let tags = self.xml_tags(&mut xml)?;
        xml.finish().map(|()| tags)
    }

    fn xml_tags(&mut self, xml: &mut Xml<'a>) -> Result<Vec<Tag<'a>>, SyntaxError> {
        let mut tags = Vec::new();
        while let Some(element) = xml.child()? {
            tags.push(self.xml_tag(xml, &element)?);
        }
        tags.shrink_to_fit();
        Ok(tags)
    }

    fn xml_tag(&mut self, xml: &mut Xml<'a>, element: &Element<'a>) -> Result<Tag<'a>, SyntaxError> {
        let [name, kind, path] = element.attributes(["name", "type", "path"])?;
        if element.name != "Tag" || path.is_some_and(|path| !path.is_empty()) {
            return Err(SyntaxError::new(
                element.at,
                "expected a <Tag> of Ignition 8: export the tags from 8.0 or later",
            ));
        }
        let (mut tag, mut strays) = (self.tag(element.at), Vec::from_iter(stray::in_attributes(element)?));
        tag.name = name.unwrap_or_default();
        tag.set_kind(kind.as_deref().unwrap_or("Unknown"), element.at)?;
        self.xml_properties(xml, &mut tag, &mut strays)?;
        stray::apply(strays, &mut tag, self.report);
        Ok(tag)
    }

    fn xml_properties(
        &mut self,
        xml: &mut Xml<'a>,
        tag: &mut Tag<'a>,
        strays: &mut Vec<Stray>,
    ) -> Result<(), SyntaxError> {
        let mut seen = Seen::default();
        while let Some(child) = xml.child()? {
            let [key, bound] = child.attributes(["name", "boundValueType"])?;
            let key = key.unwrap_or_default();
            match (child.name, Property::named(&key)) {
                ("Tags", _) => {
                    strays.extend(stray::in_attributes(&child)?);
                    tag.children.append(&mut self.xml_tags(xml)?);
                }
                ("PropertySet", None) => self.xml_properties(xml, tag, strays)?,
                ("CompoundProperty", None) if USER_PROPERTIES.contains(&&*key) => {
                    self.xml_properties(xml, tag, strays)?
                }
                ("Tag", _) => tag.children.push(self.xml_tag(xml, &child)?),
                ("Property", None) if key.eq_ignore_ascii_case("typeId") => tag.set_type(&xml.text()?),
                (_, Some(property)) => {
                    seen.once(property as u16, &key, child.at)?;
                    let value = xml_value(xml, &child)?;
                    match value.value {
                        Value::Scalar(text, _) if bound.is_none() && text.starts_with(['{', '[']) => {
                            tag.secure(self.security(property, text));
                        }
                        _ => tag.secure(&Rc::new(Security::of(property, Some(&value).filter(|_| bound.is_none())))),
                    }
                }
                _ => strays.extend(stray::in_xml(&key, &child, xml)?),
            }
        }
        Ok(())
    }
}

/// A property as the JSON export would have it: a `CompoundProperty` is a list, a `PropertySet` a map.
fn xml_value<'a>(xml: &mut Xml<'a>, element: &Element<'a>) -> Result<Node<'a>, SyntaxError> {
    let scalar = |text| Node { at: element.at, value: Value::Scalar(text, Style::Plain) };
    if element.name == "Property" {
        return Ok(scalar(xml.text()?));
    }
    let mut entries = Vec::new();
    while let Some(child) = xml.child()? {
        let [name] = child.attributes(["name"])?;
        entries.push((scalar(name.unwrap_or_default()), xml_value(xml, &child)?));
    }
    let value = match element.name {
        "PropertySet" => Value::Map(entries),
        _ => Value::List(entries.into_iter().map(|(_, value)| value).collect()),
    };
    Ok(Node { at: element.at, value })
}
