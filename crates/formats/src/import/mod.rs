//! Turns the files that a plant already has into a policy that decides as they did, and says where it does not.

mod caseless;
mod csv;
mod draft;
mod galaxy;
mod ignition;
mod inode;
mod merge;
mod nodeset;
mod report;
mod roles;
mod table;

use std::fmt;

use report::{File, Report};
pub use report::{Remark, Severity};
use tagward_core::{Document, Limits, Member, Name, Preset, Role};

use crate::text;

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
    /// A table of who may do what, where.
    Csv,
}

/// One file to import.
#[derive(Clone, Copy, Debug)]
pub struct Source<'a> {
    /// What messages call it.
    pub name: &'a str,
    /// Its content, in any encoding that [`text::decode`] reads.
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

/// A finished import.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Import {
    /// The policy, which is valid.
    pub document: Document,
    /// Notes and warnings.
    pub remarks: Vec<Remark>,
    /// What the namespace holds.
    pub summary: Summary,
}

/// What an imported namespace holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Rows in `nodes`.
    pub nodes: usize,
    /// Rows in `grants`.
    pub grants: usize,
    /// The roles that the sources name, as they are declared.
    pub roles: Vec<Role>,
    /// How many tags the sources name.
    pub tags: usize,
    /// How many of them can be written without signing in.
    pub writable_by_anyone: usize,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        for role in &self.roles {
            let members: Vec<_> = role.members.iter().map(Member::to_string).collect();
            write!(
                f,
                "role {}: {}",
                role.name,
                if members.is_empty() { "nobody".to_owned() } else { members.join(", ") }
            )?;
            role.zones.iter().flatten().try_for_each(|zone| write!(f, ", in the zone {zone}"))?;
            writeln!(f)?;
        }
        let (nodes, grants, roles) =
            (count(self.nodes, "node"), count(self.grants, "grant"), count(self.roles.len(), "role"));
        write!(
            f,
            "imported {nodes}, {grants}, {roles}; anyone may write {} of {}",
            self.writable_by_anyone,
            count(self.tags, "tag")
        )
    }
}

/// An import that gave no policy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImportError {
    /// At least one error, and whatever else was said up to then.
    pub remarks: Vec<Remark>,
}

impl fmt::Display for ImportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.remarks.iter().map(Remark::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for ImportError {}

/// Imports `sources` together, as one namespace. `progress` is told what share of them has been read, from 0 to 1.
pub fn import(
    format: Format,
    sources: &[Source<'_>],
    mut options: Options,
    progress: &dyn Fn(f64),
) -> Result<Import, ImportError> {
    let remark = |severity, source: &Source<'_>, line, message| Remark {
        severity,
        file: Some(source.name.to_owned()),
        line,
        message,
    };
    let (mut texts, mut remarks) = (Vec::new(), Vec::new());
    for source in sources {
        match text::decode(source.bytes) {
            Ok(text) if text.as_str().trim().is_empty() => {
                remarks.push(remark(Severity::Error, source, None, "the file is empty".to_owned()));
            }
            Ok(text) => {
                remarks.extend(text.warning().map(|message| remark(Severity::Note, source, None, message)));
                texts.push(text);
            }
            Err(error) => remarks.push(remark(Severity::Error, source, Some(error.position.line), error.message)),
        }
    }
    if texts.len() < sources.len() {
        return Err(ImportError { remarks });
    }
    let files = sources.iter().zip(&texts).enumerate();
    let files: Vec<_> =
        files.map(|(index, (source, text))| File { index, name: source.name, text: text.as_str() }).collect();
    let mut report = Report::new(&files, options.strict, progress);
    let existing = options.into.take();
    let result = run(format, &files, &options, existing, &mut report).filter(|_| !report.failed());
    // Notes describe the result, and without one they would only bury the errors.
    remarks.extend(
        report.into_remarks().into_iter().filter(|remark| result.is_some() || remark.severity != Severity::Note),
    );
    progress(1.0);
    match result {
        Some((document, summary)) => Ok(Import { document, remarks, summary }),
        None => Err(ImportError { remarks }),
    }
}

fn run(
    format: Format,
    files: &[File<'_>],
    options: &Options,
    existing: Option<Document>,
    report: &mut Report<'_>,
) -> Option<(Document, Summary)> {
    if files.is_empty() {
        report.error(None, "there is no file to import");
    }
    if options.default.is_some() && format != Format::Nodeset {
        report.error(None, "--default is only for nodeset");
    }
    let mut draft = draft::Draft::new(options).map_err(|error| report.error(None, error)).ok()?;
    match format {
        Format::Nodeset => nodeset::import(files, &mut draft, report),
        Format::Ignition => ignition::import(files, &mut draft, report),
        Format::Galaxy => galaxy::import(files, &mut draft, report),
        Format::Inode => inode::import(files, &mut draft, report),
        Format::Csv => csv::import(files, existing.as_ref(), &mut draft, report),
    }
    if report.stopped() {
        return None;
    }
    Some(merge::finish(draft, existing, format == Format::Csv, report))
}
