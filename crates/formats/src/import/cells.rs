//! Reads a name or a path out of a table's cell as its author meant it, or says why that is in doubt.
//!
//! A deny or a classification with a wrong name matches nothing, and nothing else would show that.

use std::borrow::Cow;

use tagward_core::{Name, Path};

use super::caseless::by_name;
use super::report::{Flaw, Report, Spot};
use crate::cell::{self, is_guarded, unguarded};

const IF_MEANT: &str = "If it is really so named, put an apostrophe at the start of the cell";

/// The cells of one row.
pub(super) struct CellReader<'c, 'r> {
    pub(super) spot: Spot,
    pub(super) report: &'c mut Report<'r>,
}

impl CellReader<'_, '_> {
    fn doubt(&mut self, text: &str, why: Option<&str>) {
        if let Some(why) = why {
            self.report.warn(self.spot, format!("`{text}` {why}. {IF_MEANT}"));
        }
    }

    /// Text that was pasted from a web page or a document often carries characters that cannot be seen.
    fn as_seen<'t>(&mut self, text: &'t str) -> Cow<'t, str> {
        let Some(seen) = cell::as_seen(text) else { return text.into() };
        self.doubt(&seen, Some("has a no-break space or an invisible character, and is read as it looks"));
        seen.into()
    }

    /// The name of a user, group, role or security group.
    pub(super) fn name<'t>(&mut self, cell: &'t str) -> Result<Cow<'t, str>, Flaw> {
        if is_guarded(cell) { Ok(unguarded(cell)) } else { self.unguarded_name(cell) }
    }

    /// The same, for a part of a cell that does not begin with an apostrophe.
    pub(super) fn unguarded_name<'t>(&mut self, text: &'t str) -> Result<Cow<'t, str>, Flaw> {
        let name = self.as_seen(text);
        if cell::is_wildcard(&name) {
            return Err(format!("there are no wildcards, so `{name}` would match nothing: give each name a row").into());
        }
        if name.contains(['\n', '\r']) {
            return Err(format!("`{name}` has several lines: give each name a row").into());
        }
        self.doubt(&name, cell::doubt_about_name(&name));
        Ok(name)
    }

    /// A cell that holds one segment of a path.
    pub(super) fn segment<'t>(&mut self, cell: &'t str) -> Result<Cow<'t, str>, Flaw> {
        if is_guarded(cell) || cell::is_ordinary_path(cell) {
            return Ok(unguarded(cell));
        }
        let segment = self.as_seen(cell);
        self.check_placeholder(&segment);
        self.check_segment(&segment)?;
        if cell::split_provider(&segment).is_some() {
            self.doubt(&segment, Some("seems to begin with a provider, which is not part of a path"));
        }
        Ok(segment)
    }

    /// A cell that holds a path. It may begin with `[name]`, where that is the `namespace` or the `provider`.
    pub(super) fn path<'t>(
        &mut self,
        cell: &'t str,
        namespace: &Name,
        provider: Option<&str>,
    ) -> Result<Cow<'t, str>, Flaw> {
        if is_guarded(cell) || cell::is_ordinary_path(cell) {
            return Ok(unguarded(cell));
        }
        let seen = self.as_seen(cell);
        self.check_placeholder(&seen);
        let path = match cell::split_provider(&seen) {
            None => &*seen,
            Some((given, path))
                if provider.into_iter().chain([namespace.as_str()]).any(|ours| by_name(ours, given.trim()).is_eq()) =>
            {
                path.trim_start().trim_start_matches('/')
            }
            Some((given, _)) => {
                return Err(format!(
                    "`{seen}` begins with a provider: if `{given}` is the namespace `{namespace}`, give --provider '{given}'. {IF_MEANT}"
                )
                .into());
            }
        };
        if path.is_empty() {
            return Err(format!("`{seen}` names no place: write / for the whole namespace").into());
        }
        let parsed: Path = path.parse()?;
        let tidy = Path::from_segments(parsed.segments().map(|segment| segment.as_str().trim()))?;
        tidy.segments().try_for_each(|segment| self.check_segment(segment.as_str()))?;
        let tidy = tidy.to_string();
        if tidy != seen {
            self.report.note(self.spot, format!("`{seen}` is read as `{tidy}`"));
        }
        Ok(tidy.into())
    }

    fn check_placeholder(&mut self, cell: &str) {
        let why = "is read as a name: to cover all that is below a place, end the path at that place";
        self.doubt(cell, cell::is_placeholder(cell).then_some(why));
    }

    fn check_segment(&mut self, segment: &str) -> Result<(), Flaw> {
        if cell::is_wildcard(segment) {
            return Err(format!(
                "there are no wildcards: a path covers everything below it, so end the path before the `{segment}`, or give each name a row. {IF_MEANT}"
            )
            .into());
        }
        self.doubt(segment, cell::doubt_about_segment(segment));
        Ok(())
    }
}

/// The path that is written as `text` below `root`.
pub(super) fn below(root: &Path, text: &str) -> Result<Path, Flaw> {
    match root.join(text.split('/')) {
        Ok(path) if !text.contains('\\') => Ok(path),
        _ => Ok(root.join(text.parse::<Path>()?.segments().map(|segment| segment.as_str()))?),
    }
}
