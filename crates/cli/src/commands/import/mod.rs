//! `tagward import`

mod files;

use std::{
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressStyle};
use tagward_core::{Document, Limits, Member, Name, Preset};
use tagward_formats::{
    import::{self, ImportBuilder, Options, Remark, Severity, Source},
    policy,
};

use crate::{
    Status,
    output::{self, Output, counted},
    policy_file::PolicyFile,
};

const EXAMPLES: &str = "\
Examples:
  tagward import nodeset Opc.Ua.NodeSet2.xml Press.NodeSet2.xml --cluster plant --namespace press > plant.yaml
  tagward import ignition /usr/local/ignition/data --provider default --cluster plant --namespace scada
  tagward import ignition tags.json udts.json --cluster plant --namespace scada --role Operator=group:shift-a
  tagward import galaxy dump.csv rights.csv --cluster plant --namespace galaxy --into plant.yaml --output plant.yaml
  tagward import inode users groups nodes.csv --cluster plant --namespace server
  tagward import csv acl.xlsx --sheet Grants --column Team=group --cluster plant --namespace uns --strict
  tagward import csv line-3-tags.csv --namespace uns --into plant.yaml --add --output plant.yaml

What cannot be carried over is named on standard error, followed by a summary.";

/// Turn the files that a plant already has into a policy document
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Import {
    format: Format,
    /// The files of one namespace, in any order, or the directory of an Ignition 8.3 gateway; `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The cluster that the policy is for [default: that of --into]
    #[arg(long, required_unless_present = "into")]
    cluster: Option<Name>,
    /// The namespace that the files become; without it, a table covers every namespace of --into
    #[arg(long, required_unless_present = "into")]
    namespace: Option<Name>,
    /// Start from this policy, and replace only that namespace; the file itself is left as it is
    #[arg(long, value_name = "FILE")]
    into: Option<PathBuf>,
    /// Add to the namespace of --into, and remove nothing from it
    #[arg(long, requires = "into")]
    add: bool,
    /// Write the policy here, once it is whole, and not to standard output; it may be the file of --into
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Put this before the names of the imported roles and security groups
    #[arg(long)]
    prefix: Option<String>,
    /// Give a role this member in place of the group of its name; may be repeated
    #[arg(long = "role", value_name = "NAME=group:OTHER", value_parser = role)]
    roles: Vec<(Name, Member)>,
    /// For nodeset: what a node gets when neither it nor its model lists permissions
    #[arg(long, value_name = "PRESET")]
    default: Option<Preset>,
    /// The Ignition tag provider: the one to read from a gateway, or the `[NAME]` that a table's paths begin with
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// For ignition: the folder that an exported folder or tag was in; `/` is the top of the provider
    #[arg(long, value_name = "PATH")]
    at: Option<tagward_core::Path>,
    /// Read this sheet of a workbook that has several; may be repeated
    #[arg(long = "sheet", value_name = "NAME")]
    sheets: Vec<String>,
    /// Say what a table's column means, as in Team=group; may be repeated
    #[arg(long = "column", value_name = "NAME=MEANING", value_parser = column)]
    columns: Vec<(String, String)>,
    /// Say that a table's column does not bear on access; may be repeated
    #[arg(long = "ignore-column", value_name = "NAME")]
    ignored_columns: Vec<String>,
    /// Fail where something cannot be carried over
    #[arg(long)]
    strict: bool,
    /// For a service whose limits are raised: allow this many rows, of any size
    #[arg(long, value_name = "ROWS")]
    max_rows: Option<usize>,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Format {
    /// OPC UA NodeSet2 XML
    Nodeset,
    /// Ignition tag exports, JSON or XML, or the directory of an 8.3 gateway
    Ignition,
    /// Galaxy object dumps, with tables of classifications and rights
    Galaxy,
    /// The users and groups files of the High Performance SDK, with a table of nodes
    Inode,
    /// Tables of grants or of tags, as CSV or in an Excel workbook
    #[value(alias = "xlsx")]
    Csv,
}

fn role(text: &str) -> anyhow::Result<(Name, Member)> {
    let (name, member) = text.split_once('=').context("write it as NAME=group:OTHER")?;
    Ok((name.parse()?, member.parse()?))
}

fn column(text: &str) -> anyhow::Result<(String, String)> {
    let (name, meaning) = text.rsplit_once('=').context("write it as NAME=MEANING, as in Team=group")?;
    Ok((name.to_owned(), meaning.to_owned()))
}

impl Import {
    fn options(&self) -> anyhow::Result<Options> {
        let into = self.into.as_deref().map(|path| PolicyFile::open(path)?.document()).transpose()?;
        let cluster =
            self.cluster.as_ref().or(into.as_ref().map(|policy| &policy.cluster)).context("give --cluster")?;
        // Without --namespace each row names its own, and this one is not used.
        let namespace = self.namespace.as_ref().or_else(|| Some(&into.as_ref()?.namespaces.first()?.name));
        let mut options = Options::new(cluster.clone(), namespace.context("give --namespace")?.clone());
        options.into = into;
        (options.prefix, options.roles) = (self.prefix.clone().unwrap_or_default(), self.roles.clone());
        (options.default, options.strict) = (self.default, self.strict);
        if let Some(rows) = self.max_rows {
            (options.limits.policy_rows, options.limits.policy_bytes) = (rows, Limits::NONE.policy_bytes);
        }
        Ok(options)
    }

    fn builder(&self) -> anyhow::Result<ImportBuilder> {
        let format = match self.format {
            Format::Nodeset => import::Format::Nodeset,
            Format::Ignition => import::Format::Ignition,
            Format::Galaxy => import::Format::Galaxy,
            Format::Inode => import::Format::Inode,
            Format::Csv => import::Format::Csv,
        };
        let mut builder = ImportBuilder::new(format, self.options()?);
        if self.add {
            builder = builder.add_to_namespace();
        }
        if self.namespace.is_none() {
            builder = builder.all_namespaces();
        }
        builder = self.provider.iter().fold(builder, ImportBuilder::provider);
        builder = self.at.iter().cloned().fold(builder, ImportBuilder::at);
        builder = self.sheets.iter().fold(builder, ImportBuilder::sheet);
        builder = self.columns.iter().fold(builder, |builder, (name, meaning)| builder.column(name, meaning));
        Ok(self.ignored_columns.iter().fold(builder, ImportBuilder::ignore_column))
    }

    pub(super) fn run(self, output: Output) -> anyhow::Result<Status> {
        let (paths, warning) = match self.format {
            Format::Ignition => {
                let found = files::for_ignition(&self.files, self.provider.as_deref())?;
                (found.paths, found.warning)
            }
            _ => (self.files.clone(), None),
        };
        let imported = read(self.builder()?, &paths)?;
        match warning {
            Some(warning) if self.strict => bail!("nothing was imported: {warning}"),
            Some(warning) => output::tell(format_args!("warning: {warning}")),
            None => {}
        }
        match &self.output {
            Some(path) => {
                save(&imported.document, path, output).with_context(|| format!("cannot write {}", path.display()))?
            }
            None => match write(&imported.document, io::stdout().lock(), output) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
                written => written?,
            },
        }
        imported.remarks.iter().for_each(output::tell);
        output::tell(&imported.summary);
        // Freeing a million rows one by one takes longer than ending the process.
        std::mem::forget(imported);
        Ok(Status::Success)
    }
}

fn read(builder: ImportBuilder, paths: &[PathBuf]) -> anyhow::Result<import::Import> {
    const STEPS: f64 = 1000.0;
    let files = paths.iter().map(|path| PolicyFile::open(path).map(|file| (file.name(), file.bytes)));
    let files = files.collect::<anyhow::Result<Vec<_>>>()?;
    let sources: Vec<_> = files.iter().map(|(name, bytes)| Source { name, bytes }).collect();
    // It draws only on a terminal.
    let bar =
        ProgressBar::new(STEPS as u64).with_style(ProgressStyle::with_template("importing {wide_bar} {percent:>3}%")?);
    let result = builder.run(&sources, &|share| bar.set_position((share * STEPS) as u64));
    bar.finish_and_clear();
    result.or_else(|error| {
        error.remarks.iter().for_each(output::tell);
        let is_error = |remark: &&Remark| remark.severity == Severity::Error;
        bail!("nothing was imported: {}", counted(error.remarks.iter().filter(is_error).count(), "error"))
    })
}

fn write(document: &Document, out: impl Write, output: Output) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, out);
    if output.json { policy::write_json(document, &mut out) } else { policy::write_yaml(document, &mut out) }?;
    out.flush()
}

/// The file is either as it was or whole, even when the disk fills.
fn save(document: &Document, path: &Path, output: Output) -> io::Result<()> {
    // Creating it first gives a new file the usual permissions, and shows where a link leads.
    let old = std::fs::File::options().append(true).create(true).open(path)?;
    let metadata = old.metadata()?;
    if !metadata.is_file() {
        return write(document, old, output);
    }
    drop(old);
    let path = path.canonicalize()?;
    let mut new = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    write(document, &mut new, output)?;
    new.as_file().set_permissions(metadata.permissions())?;
    new.as_file().sync_all()?;
    Ok(new.persist(path).map(drop)?)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use crate::{Cli, commands::Command, output::Output};

    #[test]
    fn a_policy_is_updated_in_place_or_left_as_it_was() {
        let folder = tempfile::tempdir().unwrap();
        let [table, policy] = ["acl.csv", "plant.yaml"].map(|name| folder.path().join(name).display().to_string());
        let before = "cluster: c\nnamespaces:\n  - {name: other, kind: folders}\n";
        std::fs::write(&policy, before).unwrap();
        std::fs::write(&table, "Role,Path,Allow,Date\nPanel,a,Read,2030\n").unwrap();
        let run = |more: &[&str]| {
            let arguments = [
                "tagward",
                "import",
                "csv",
                &table,
                "--cluster",
                "c",
                "--namespace",
                "uns",
                "--into",
                &policy,
                "-o",
                &policy,
            ];
            let Command::Import(import) = Cli::parse_from(arguments.iter().chain(more)).command else { panic!() };
            let outcome = import.run(Output { json: false }).map(drop).map_err(|error| error.to_string());
            (outcome, std::fs::read_to_string(&policy).unwrap())
        };
        assert_eq!(run(&["--strict"]), (Err("nothing was imported: 1 error".to_owned()), before.to_owned()));
        let added = r#"  - {name: uns, kind: folders}
roles:
  - {name: Panel, members: ["group:cn=day,dc=test"]}
grants:
  - {to: "role:Panel", at: uns/a, allow: [Read]}
"#;
        assert_eq!(run(&["--role", "Panel=group:cn=day,dc=test"]), (Ok(()), format!("{before}{added}")));
    }
}
