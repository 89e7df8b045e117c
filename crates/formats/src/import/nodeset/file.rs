//! Reads the nodes and models out of NodeSet2 XML.

use std::borrow::Cow;

use foldhash::HashMap;

use super::model::{Access, Id, Key, Link, NodeSets, UaNode};
use super::stray::Strays;
use super::value::{self, Entry, number};
use crate::import::report::{File, Report};
use crate::syntax::{Element, SyntaxError, Xml};

/// Values nest structures in structures, but not this far.
const MAX_DEPTH: usize = 256;

pub(super) fn read<'a>(file: &File<'a>, sets: &mut NodeSets<'a>, report: &mut Report<'_>) {
    let xml = Xml::new(file.text, MAX_DEPTH);
    let result =
        Reader { sets, file, xml, namespaces: vec![0], aliases: HashMap::default(), strays: Strays::default() }
            .read(report);
    report.parsed(file, result);
}

struct Reader<'r, 'a> {
    sets: &'r mut NodeSets<'a>,
    file: &'r File<'a>,
    xml: Xml<'a>,
    /// The file's own indexes.
    namespaces: Vec<usize>,
    aliases: HashMap<Cow<'a, str>, Cow<'a, str>>,
    strays: Strays,
}

impl<'a> Reader<'_, 'a> {
    fn read(&mut self, report: &mut Report<'_>) -> Result<(), SyntaxError> {
        let root = self.xml.root("UANodeSet", "a NodeSet2 file")?;
        self.strays.check_attributes(&root, &[])?;
        // A model's roles may be aliases, which come after it.
        let mut models = Vec::new();
        while let Some(element) = self.xml.child()? {
            self.strays.refuse()?;
            if !element.name.starts_with("UA") {
                self.strays.check_attributes(&element, &[])?;
            }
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
                        self.strays.check_attributes(&model, &["AccessRestrictions"])?;
                        while let Some(child) = self.xml.child()? {
                            match child.name {
                                "RolePermissions" => {
                                    self.strays.check_attributes(&child, &[])?;
                                    list.extend(self.entries()?);
                                }
                                "RequiredModel" => self.required_model(&child, report)?,
                                _ => self.strays.skip(&child, &mut self.xml)?,
                            }
                        }
                        models.push((model, list));
                    }
                }
                "ServerUris" | "Extensions" => self.strays.skip(&element, &mut self.xml)?,
                name if name.starts_with("UA") => self.node(&element, report)?,
                name => return Err(SyntaxError::new(element.at, format!("<{name}> is not part of a NodeSet2 file"))),
            }
        }
        self.strays.refuse()?;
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

    /// What a file says of another model's defaults is only a copy, and may be out of date.
    fn required_model(&mut self, element: &Element<'a>, report: &mut Report<'_>) -> Result<(), SyntaxError> {
        self.strays.refuse()?;
        self.strays.skip(element, &mut self.xml)?;
        if let Some((_, key)) = self.strays.take() {
            let message =
                format!("`{key}` of a <RequiredModel> is not read: a model's defaults come from its own file");
            report.note(self.file.spot(element.at), message);
        }
        Ok(())
    }

    fn node(&mut self, element: &Element<'a>, report: &mut Report<'_>) -> Result<(), SyntaxError> {
        let (at, spot) = (element.at, self.file.spot(element.at));
        report.reached(spot);
        let [id, name, parent, restrictions, none] =
            element.attributes(["NodeId", "BrowseName", "ParentNodeId", "AccessRestrictions", "HasNoPermissions"])?;
        self.strays.check_attributes(element, &["AccessRestrictions", "HasNoPermissions"])?;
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
                "Value" => self.value(&name, &id, at)?,
                _ => self.strays.skip(&child, &mut self.xml)?,
            }
            self.strays.check_attributes(&child, &[])?;
        }
        let mut list = match none.as_deref().map(str::trim) {
            None | Some("false" | "0") => self.list(entries)?,
            Some("true" | "1") => Some(Vec::new()),
            Some(other) => {
                return Err(SyntaxError::new(at, format!("HasNoPermissions is `{other}`, not true or false")));
            }
        };
        if let Some((at, key)) = self.strays.take() {
            let message = format!("`{key}` is not read in this place, so `{name}` is closed to everyone");
            report.warn(self.file.spot(at), message);
            list = Some(Vec::new());
        }
        let access = Access { list, restrictions: number(restrictions, at)? };
        self.sets.nodes.push(UaNode {
            spot,
            id,
            name,
            variable: element.name == "UAVariable",
            is_type: element.name.ends_with("Type"),
            access,
        });
        Ok(())
    }

    fn references(&mut self, node: &Id) -> Result<(), SyntaxError> {
        while let Some(reference) = self.xml.child()? {
            let [kind, forward] = reference.attributes(["ReferenceType", "IsForward"])?;
            self.strays.check_name(&reference);
            self.strays.check_attributes(&reference, &[])?;
            let target = self.xml.text()?;
            let kind = kind.unwrap_or_default();
            let kind = self.aliases.get(&kind).unwrap_or(&kind);
            let rank = match kind.strip_prefix("ns=0;").unwrap_or(kind) {
                "i=45" | "i=46" | "i=47" | "i=49" | "i=17604" | "HasSubtype" | "HasProperty" | "HasComponent" => 1,
                "i=35" | "Organizes" => 2,
                "i=40" | "HasTypeDefinition" if matches!(&*target, "i=11616" | "ns=0;i=11616") => {
                    self.sets.metadata.objects.insert(node.clone());
                    continue;
                }
                _ => continue,
            };
            let Ok(other) = self.id(&target, reference.at) else { continue };
            let inverse = matches!(forward.as_deref(), Some("false" | "0"));
            let (parent, child) = if inverse { (other, node.clone()) } else { (node.clone(), other) };
            self.sets.links.push(Link { parent, child, rank });
        }
        Ok(())
    }

    fn entries(&mut self) -> Result<Vec<Entry<'a>>, SyntaxError> {
        let mut entries = Vec::new();
        while let Some(entry) = self.xml.child()? {
            let [mask] = entry.attributes(["Permissions"])?;
            self.strays.check_attributes(&entry, &["Permissions"])?;
            entries.push((self.xml.text()?, number(mask, entry.at)?.unwrap_or(0), entry.at));
        }
        Ok(entries)
    }

    /// Reads the value of a property that gives its namespace's defaults, or says which namespace that is.
    fn value(&mut self, name: &str, id: &Id, at: usize) -> Result<(), SyntaxError> {
        let mut access = Access::default();
        match name {
            "DefaultRolePermissions" => {
                let entries = value::role_permissions(&mut self.xml)?;
                access.list = self.list(entries)?;
            }
            "DefaultAccessRestrictions" => access.restrictions = value::mask(&mut self.xml)?,
            "NamespaceUri" => self.sets.metadata.uris.extend(value::text(&mut self.xml)?.map(|uri| (id.clone(), uri))),
            _ => self.strays.skip_value(&mut self.xml)?,
        }
        if access != Access::default() {
            self.sets.metadata.defaults.push((self.file.spot(at), id.clone(), access));
        }
        Ok(())
    }

    /// An empty list means the default.
    fn list(&mut self, entries: Vec<Entry<'a>>) -> Result<Option<Vec<(Id, u32)>>, SyntaxError> {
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
