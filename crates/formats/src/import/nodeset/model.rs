//! The nodes and models of all the files, with every id made independent of its file.

use std::borrow::Cow;
use std::fmt;

use foldhash::{HashMap, HashSet};

use crate::import::report::Spot;

const CORE_URI: &str = "http://opcfoundation.org/UA/";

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
    pub(super) is_type: bool,
    pub(super) access: Access,
}

/// A claim that one node is above another. The lowest rank is the best.
pub(super) struct Link {
    pub(super) parent: Id,
    pub(super) child: Id,
    pub(super) rank: u8,
}

/// What the files say in NamespaceMetadata objects, each of which describes one namespace.
#[derive(Default)]
pub(super) struct Metadata {
    /// The objects that are of that type.
    pub(super) objects: HashSet<Id>,
    /// The value of each `NamespaceUri` property.
    pub(super) uris: HashMap<Id, String>,
    /// Each `DefaultRolePermissions` or `DefaultAccessRestrictions` property that has a value.
    pub(super) defaults: Vec<(Spot, Id, Access)>,
}

pub(super) struct NodeSets<'a> {
    pub(super) uris: Vec<String>,
    uri_index: HashMap<String, usize>,
    pub(super) models: HashMap<usize, (Spot, Access)>,
    pub(super) nodes: Vec<UaNode<'a>>,
    pub(super) links: Vec<Link>,
    pub(super) metadata: Metadata,
}

impl<'a> NodeSets<'a> {
    pub(super) fn new() -> Self {
        let mut sets = Self {
            uris: Vec::new(),
            uri_index: HashMap::default(),
            models: HashMap::default(),
            nodes: Vec::new(),
            links: Vec::new(),
            metadata: Metadata::default(),
        };
        sets.namespace(CORE_URI);
        sets
    }

    pub(super) fn namespace(&mut self, uri: &str) -> usize {
        *self.uri_index.entry(uri.to_owned()).or_insert_with(|| {
            // As OPC 10000-6 escapes a URI inside a node id.
            self.uris.push(uri.replace('%', "%25").replace(';', "%3B"));
            self.uris.len() - 1
        })
    }

    pub(super) fn spell(&self, id: &Id) -> String {
        format!("nsu={};{}", self.uris.get(id.namespace).map_or("", String::as_str), id.key)
    }

    /// The index of a URI that one of the files lists.
    pub(super) fn find_namespace(&self, uri: &str) -> Option<usize> {
        self.uri_index.get(uri).copied()
    }
}
