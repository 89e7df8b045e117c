//! What an import is given: the format, the files and the options.

use tagward_core::{Document, Limits, Member, Name, Path, Preset};

/// What the sources are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// OPC UA NodeSet2 XML.
    Nodeset,
    /// Ignition tag exports, in JSON or XML.
    Ignition,
    /// Galaxy object dumps, and tables of classifications and rights.
    Galaxy,
    /// The users and groups files of the High Performance SDK, and a table of nodes.
    Inode,
    /// Tables of grants, and tables of tags.
    Csv,
}

/// One file to import.
#[derive(Clone, Copy, Debug)]
pub struct Source<'a> {
    /// Its path, or whatever messages should call it. In an Ignition 8.3 gateway the path gives the tags' folder.
    pub name: &'a str,
    /// Its content, in any encoding that [`crate::text::decode`] reads, or an Excel workbook.
    pub bytes: &'a [u8],
}

/// How to import.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The cluster that the policy is for.
    pub cluster: Name,
    /// The namespace that the sources become.
    pub namespace: Name,
    /// A policy in which to replace that namespace.
    pub into: Option<Document>,
    /// Goes before the name of each role and security group that the sources define.
    pub prefix: String,
    /// Members for a role, in place of the directory group of its name.
    pub roles: Vec<(Name, Member)>,
    /// What a NodeSet's node gets when neither it nor its model lists permissions.
    pub default: Option<Preset>,
    /// Makes every warning an error.
    pub strict: bool,
    /// The limits that the result must keep to.
    pub limits: Limits,
}

impl Options {
    /// A plain import into a new policy.
    pub fn new(cluster: Name, namespace: Name) -> Self {
        Self {
            cluster,
            namespace,
            into: None,
            prefix: String::new(),
            roles: Vec::new(),
            default: None,
            strict: false,
            limits: Limits::default(),
        }
    }
}

/// The options that only [`super::ImportBuilder`] sets. It documents them.
#[derive(Clone, Debug, Default)]
pub(super) struct Extras {
    pub(super) add: bool,
    pub(super) all_namespaces: bool,
    pub(super) at: Option<Path>,
    pub(super) provider: Option<String>,
    pub(super) sheets: Vec<String>,
    /// Headings, each with its meaning. `None` ignores the column.
    pub(super) columns: Vec<(String, Option<String>)>,
}
