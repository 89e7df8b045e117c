//! Runs an import: decodes the sources, hands them to their format's importer, and merges the result into a policy.

use tagward_core::{Document, Path};

use super::draft::Draft;
use super::options::{Extras, Format, Options, Source};
use super::outcome::{Import, ImportError, Summary};
use super::report::{File, Report, Severity};
use super::table::ColumnRules;
use super::{csv, galaxy, ignition, inode, merge, nodeset, sources};

/// Imports `sources` together, as one namespace. `progress` is told what share of them has been read, from 0 to 1.
///
/// [`ImportBuilder`] has more options.
///
/// ```
/// use tagward_formats::import::{Format, Options, Source, import};
///
/// let table = Source { name: "acl.csv", bytes: b"Group,Path,Allow\noperators,brewing/line-1,Operator\n" };
/// let options = Options::new("brewery".parse()?, "uns".parse()?);
/// let imported = import(Format::Csv, &[table], options, &|_| ())?;
/// assert_eq!(imported.document.grants[0].at, Some("uns/brewing/line-1".parse()?));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn import(
    format: Format,
    sources: &[Source<'_>],
    options: Options,
    progress: &dyn Fn(f64),
) -> Result<Import, ImportError> {
    ImportBuilder::new(format, options).run(sources, progress)
}

/// An import with more options than [`Options`] holds.
///
/// ```
/// use tagward_formats::import::{Format, ImportBuilder, Options, Source};
///
/// let table = Source { name: "acl.csv", bytes: b"Team,Path,Deny,Floor\ntemps,brewing/kettle,Write,2\n" };
/// let imported = ImportBuilder::new(Format::Csv, Options::new("brewery".parse()?, "uns".parse()?))
///     .column("Team", "group")
///     .ignore_column("Floor")
///     .run(&[table], &|_| ())?;
/// assert_eq!(imported.document.grants[0].to, Some("group:temps".parse()?));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ImportBuilder {
    format: Format,
    options: Options,
    extras: Extras,
}

impl ImportBuilder {
    /// An import that does what [`import`] does.
    pub fn new(format: Format, options: Options) -> Self {
        Self { format, options, extras: Extras::default() }
    }

    /// Adds to the namespace in [`Options::into`], and removes nothing from it.
    pub fn add_to_namespace(mut self) -> Self {
        self.extras.add = true;
        self
    }

    /// For tables: they cover every namespace of [`Options::into`], and each row names its own.
    /// [`Options::namespace`] is then not used.
    pub fn all_namespaces(mut self) -> Self {
        self.extras.all_namespaces = true;
        self
    }

    /// For Ignition: the folder that the exported tags and folders were in. `/` is the top of the provider.
    pub fn at(mut self, folder: Path) -> Self {
        self.extras.at = Some(folder);
        self
    }

    /// The Ignition tag provider: the one to read from a gateway, or the one that a table's paths begin with.
    pub fn provider(mut self, name: impl Into<String>) -> Self {
        self.extras.provider = Some(name.into());
        self
    }

    /// Reads this sheet of a workbook that has several. Call it again for more sheets.
    pub fn sheet(mut self, name: impl Into<String>) -> Self {
        self.extras.sheets.push(name.into());
        self
    }

    /// Reads the column with this heading as if its heading were `meaning`.
    pub fn column(mut self, heading: impl Into<String>, meaning: impl Into<String>) -> Self {
        self.extras.columns.push((heading.into(), Some(meaning.into())));
        self
    }

    /// Says that the column with this heading does not bear on access.
    pub fn ignore_column(mut self, heading: impl Into<String>) -> Self {
        self.extras.columns.push((heading.into(), None));
        self
    }

    /// Imports `sources` together. `progress` is told what share of them has been read, from 0 to 1.
    pub fn run(mut self, sources: &[Source<'_>], progress: &dyn Fn(f64)) -> Result<Import, ImportError> {
        let (decoded, mut remarks) = sources::decode(self.format, sources, &self.options, &self.extras)?;
        let files: Vec<_> = decoded.iter().enumerate().map(|(index, source)| source.file(index)).collect();
        let mut report = Report::new(&files, self.options.strict, progress);
        let existing = self.options.into.take();
        let result = self.convert(&files, existing, &mut report).filter(|_| !report.failed());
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

    fn convert(
        &self,
        files: &[File<'_>],
        existing: Option<Document>,
        report: &mut Report<'_>,
    ) -> Option<(Document, Summary)> {
        if files.is_empty() {
            report.error(None, "there is no file to import");
        }
        self.check_options(existing.is_some(), report);
        if report.stopped() {
            return None;
        }
        let mut draft = Draft::new(&self.options, &self.extras).map_err(|error| report.error(None, error)).ok()?;
        let rules = ColumnRules::new(&self.extras.columns);
        match self.format {
            Format::Nodeset => nodeset::import(files, &mut draft, report),
            Format::Ignition => ignition::import(files, &mut draft, report),
            Format::Galaxy => galaxy::import(files, &rules, &mut draft, report),
            Format::Inode => inode::import(files, &rules, &mut draft, report),
            Format::Csv => csv::import(files, &rules, existing.as_ref(), &mut draft, report),
        }
        rules.report_unused(report);
        if report.stopped() {
            return None;
        }
        Some(merge::finish(draft, existing, report))
    }

    /// An option that would have no effect is an error, since whoever gave it relies on it.
    fn check_options(&self, has_policy: bool, report: &mut Report<'_>) {
        use Format::{Csv, Galaxy, Ignition, Inode, Nodeset};
        let Extras { add, all_namespaces, at, provider, sheets, columns } = &self.extras;
        let only_for: [(bool, &[Format], &str); 7] = [
            (self.options.default.is_some(), &[Nodeset], "--default is only for nodeset"),
            (at.is_some(), &[Ignition], "--at is only for ignition"),
            (provider.is_some(), &[Ignition, Csv, Inode], "--provider is only for ignition, csv and inode"),
            (!sheets.is_empty(), &[Csv, Galaxy, Inode], "--sheet is only for csv, galaxy and inode"),
            (
                !columns.is_empty(),
                &[Csv, Galaxy, Inode],
                "--column and --ignore-column are only for csv, galaxy and inode",
            ),
            (*all_namespaces, &[Csv], "--namespace can be left out only for csv"),
            (
                *add,
                &[Csv, Galaxy, Ignition],
                "--add is only for csv, galaxy and ignition: import all the files of this namespace together",
            ),
        ];
        for (given, formats, message) in only_for {
            if given && !formats.contains(&self.format) {
                report.error(None, message);
            }
        }
        if (*add || *all_namespaces) && !has_policy {
            report.error(None, if *add { "--add needs --into" } else { "give --namespace, or --into" });
        }
    }
}
