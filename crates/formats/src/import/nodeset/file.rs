//! Reads the nodes and models out of NodeSet2 XML, with every id made independent of its file.

use std::borrow::Cow;
use std::fmt;

use foldhash::HashMap;

use crate::import::report::{File, Report, Spot};
use crate::syntax::{Element, SyntaxError, Xml};

const CORE_URI: &str = "http://opcfoundation.org/UA/";
/// Values nest structures in structures, but not this far.
const MAX_DEPTH: usize = 256;

/// A node id whose namespace is an index into [`NodeSets::uris`], in which 0 is the core namespace.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Id {
    pub(super) namespace: usize,
    pub(super) key: Key,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Key {
    Number(u32),
    /// With its `s=`, `g=` or `b=`.
    Other(Box<str>),
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => write!(f, "i={number}"),
            Self::Other(text) => f.write_str(text),
        }
    }
}

/// What a node says of itself, or a model of its nodes.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Access {
    /// Roles and masks. `None` leaves it to the model.
    pub(super) list: Option<Vec<(Id, u32)>>,
    pub(super) restrictions: Option<u32>,
}

pub(super) struct UaNode<'a> {
    pub(super) spot: Spot,
    pub(super) id: Id,
    pub(super) name: Cow<'a, str>,
    pub(super) variable: bool,
    pub(super) access: Access,
}

/// A claim that one node is above another. The lowest rank is the best.
pub(super) struct Link {
    pub(super) parent: Id,
    pub(super) child: Id,
    pub(super) rank: u8,
}

pub(super) struct NodeSets<'a> {
    pub(super) uris: Vec<String>,
    uri_index: HashMap<String, usize>,
    pub(super) models: HashMap<usize, (Spot, Access)>,
    pub(super) nodes: Vec<UaNode<'a>>,
    pub(super) links: Vec<Link>,
}

impl<'a> NodeSets<'a> {
    pub(super) fn new() -> Self {
        let mut sets = Self {
            uris: Vec::new(),
            uri_index: HashMap::default(),
            models: HashMap::default(),
            nodes: Vec::new(),
            links: Vec::new(),
        };
        sets.namespace(CORE_URI);
        sets
    }

    fn namespace(&mut self, uri: &str) -> usize {
        *self.uri_index.entry(uri.to_owned()).or_insert_with(|| {
            // As OPC 10000-6 escapes a URI inside a node id.
            self.uris.push(uri.replace('%', "%25").replace(';', "%3B"));
            self.uris.len() - 1
        })
    }

    pub(super) fn spell(&self, id: &Id) -> String {
        format!("nsu={};{}", self.uris.get(id.namespace).map_or("", String::as_str), id.key)
    }

    pub(super) fn read(&mut self, file: &File<'a>, report: &mut Report<'_>) {
        let xml = Xml::new(file.text, MAX_DEPTH);
        let result = Reader { sets: self, file, xml, namespaces: vec![0], aliases: HashMap::default() }.read(report);
        report.parsed(file, result);
    }
}

struct Reader<'r, 'a> {
    sets: &'r mut NodeSets<'a>,
    file: &'r File<'a>,
    xml: Xml<'a>,
    /// The file's own indexes.
    namespaces: Vec<usize>,
    aliases: HashMap<Cow<'a, str>, Cow<'a, str>>,
}

impl<'a> Reader<'_, 'a> {
    fn read(&mut self, report: &mut Report<'_>) -> Result<(), SyntaxError> {
        self.xml.root("UANodeSet", "a NodeSet2 file")?;
        // A model's roles may be aliases, which come after it.
        let mut models = Vec::new();
        while let Some(element) = self.xml.child()? {
            match element.name {
                "NamespaceUris" => {
                    while self.xml.child()?.is_some() {
                        self.namespaces.push(self.sets.namespace(&self.xml.text()?));
                    }
                }
                "Aliases" => {
                    while let Some(alias) = self.xml.child()? {
                        let [name] = alias.attributes(["Alias"])?;
                        self.aliases.insert(name.unwrap_or_default(), self.xml.text()?);
                    }
                }
                "Models" => {
                    while let Some(model) = self.xml.child()? {
                        let mut list = Vec::new();
                        while let Some(child) = self.xml.child()? {
                            match child.name {
                                "RolePermissions" => list.extend(self.entries()?),
                                _ => self.xml.skip()?,
                            }
                        }
                        models.push((model, list));
                    }
                }
                "ServerUris" | "Extensions" => self.xml.skip()?,
                name if name.starts_with("UA") => self.node(&element, report)?,
                name => return Err(SyntaxError::new(element.at, format!("<{name}> is not part of a NodeSet2 file"))),
            }
        }
        self.xml.finish()?;
        for (model, list) in models {
            let [uri, restrictions] = model.attributes(["ModelUri", "AccessRestrictions"])?;
            let uri = uri.ok_or_else(|| SyntaxError::new(model.at, "this model has no ModelUri"))?;
            let access = Access { list: self.list(list)?, restrictions: number(restrictions, model.at)? };
            let (namespace, spot) = (self.sets.namespace(uri.trim()), self.file.spot(model.at));
            if access != Access::default() && !self.namespaces.contains(&namespace) {
                report.error(spot, format!("the model `{uri}` has defaults, but is not among the NamespaceUris"));
            }
            if self.sets.models.entry(namespace).or_insert((spot, access.clone())).1 != access {
                report.error(spot, format!("the model `{uri}` is given twice, with different defaults"));
            }
        }
        Ok(())
    }

    fn node(&mut self, element: &Element<'a>, report: &mut Report<'_>) -> Result<(), SyntaxError> {
        let (at, spot) = (element.at, self.file.spot(element.at));
        report.reached(spot);
        let [id, name, parent, restrictions, none] =
            element.attributes(["NodeId", "BrowseName", "ParentNodeId", "AccessRestrictions", "HasNoPermissions"])?;
        let id = self.id(&id.ok_or_else(|| SyntaxError::new(at, "this node has no NodeId"))?, at)?;
        let name = without_index(name.unwrap_or_default());
        // Links only choose a path, so one that cannot be followed takes nothing away.
        if let Some(parent) = parent.and_then(|parent| self.id(&parent, at).ok()) {
            self.sets.links.push(Link { parent, child: id.clone(), rank: 0 });
        }
        let mut entries = Vec::new();
        while let Some(child) = self.xml.child()? {
            match child.name {
                "References" => self.references(&id)?,
                "RolePermissions" => entries.extend(self.entries()?),
                "Value" if matches!(&*name, "DefaultRolePermissions" | "DefaultAccessRestrictions") => {
                    while self.xml.child()?.is_some() {
                        report.warn(
                            spot,
                            format!("the value of `{name}` is not carried over: defaults are read from <Model>"),
                        );
                        self.xml.skip()?;
                    }
                }
                _ => self.xml.skip()?,
            }
        }
        let list = match none.as_deref().map(str::trim) {
            None | Some("false" | "0") => self.list(entries)?,
            Some("true" | "1") => Some(Vec::new()),
            Some(other) => {
                return Err(SyntaxError::new(at, format!("HasNoPermissions is `{other}`, not true or false")));
            }
        };
        let access = Access { list, restrictions: number(restrictions, at)? };
        self.sets.nodes.push(UaNode { spot, id, name, variable: element.name == "UAVariable", access });
        Ok(())
    }

    fn references(&mut self, node: &Id) -> Result<(), SyntaxError> {
        while let Some(reference) = self.xml.child()? {
            let [kind, forward] = reference.attributes(["ReferenceType", "IsForward"])?;
            let target = self.xml.text()?;
            let kind = kind.unwrap_or_default();
            let kind = self.aliases.get(&kind).unwrap_or(&kind);
            let rank = match kind.strip_prefix("ns=0;").unwrap_or(kind) {
                "i=45" | "i=46" | "i=47" | "i=49" | "i=17604" | "HasSubtype" | "HasProperty" | "HasComponent" => 1,
                "i=35" | "Organizes" => 2,
                _ => continue,
            };
            let Ok(other) = self.id(&target, reference.at) else { continue };
            let inverse = matches!(forward.as_deref(), Some("false" | "0"));
            let (parent, child) = if inverse { (other, node.clone()) } else { (node.clone(), other) };
            self.sets.links.push(Link { parent, child, rank });
        }
        Ok(())
    }

    fn entries(&mut self) -> Result<Vec<(Cow<'a, str>, u32, usize)>, SyntaxError> {
        let mut entries = Vec::new();
        while let Some(entry) = self.xml.child()? {
            let [mask] = entry.attributes(["Permissions"])?;
            entries.push((self.xml.text()?, number(mask, entry.at)?.unwrap_or(0), entry.at));
        }
        Ok(entries)
    }

    /// An empty list means the default.
    fn list(&mut self, entries: Vec<(Cow<'a, str>, u32, usize)>) -> Result<Option<Vec<(Id, u32)>>, SyntaxError> {
        let list: Vec<_> =
            entries.iter().map(|(role, mask, at)| Ok((self.id(role, *at)?, *mask))).collect::<Result<_, _>>()?;
        Ok(Some(list).filter(|list| !list.is_empty()))
    }

    fn id(&mut self, text: &str, at: usize) -> Result<Id, SyntaxError> {
        let wrong = || SyntaxError::new(at, format!("`{text}` is neither a node id nor an alias of this file"));
        let text = self.aliases.get(text).map_or(text, |target| target).trim_start();
        let (namespace, key) = if let Some(rest) = text.strip_prefix("ns=") {
            let (index, key) = rest.split_once(';').ok_or_else(wrong)?;
            let namespace = self.namespaces.get(index.parse::<usize>().map_err(|_| wrong())?);
            let unlisted =
                || SyntaxError::new(at, format!("`{text}` is in a namespace that NamespaceUris does not list"));
            (*namespace.ok_or_else(unlisted)?, key)
        } else if let Some((uri, key)) = text.strip_prefix("nsu=").and_then(|rest| rest.split_once(';')) {
            (self.sets.namespace(&uri.replace("%3B", ";").replace("%25", "%")), key)
        } else {
            (0, text)
        };
        let key = match key.split_at_checked(2).ok_or_else(wrong)? {
            ("i=", number) => Key::Number(number.trim().parse().map_err(|_| wrong())?),
            ("g=", _) => Key::Other(key.trim().to_ascii_lowercase().into()),
            ("s=" | "b=", _) => Key::Other(key.into()),
            _ => return Err(wrong()),
        };
        Ok(Id { namespace, key })
    }
}

fn number(text: Option<Cow<'_, str>>, at: usize) -> Result<Option<u32>, SyntaxError> {
    let parse =
        |text: Cow<'_, str>| text.trim().parse().map_err(|_| SyntaxError::new(at, format!("`{text}` is not a mask")));
    text.map(parse).transpose()
}

/// `2:Pump` is `Pump`: the index means nothing outside its file.
fn without_index(name: Cow<'_, str>) -> Cow<'_, str> {
    fn strip(name: &str) -> &str {
        name.split_once(':').filter(|(index, _)| index.parse::<u16>().is_ok()).map_or(name, |(_, rest)| rest)
    }
    match name {
        Cow::Borrowed(name) => strip(name).into(),
        Cow::Owned(name) => strip(&name).to_owned().into(),
    }
}
