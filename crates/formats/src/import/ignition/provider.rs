//! The one tag provider that the files are of, and the security that it sets for all its tags.

use super::rule::{Rule, doubts};
use super::tag::{Kind, Lock, Tag};
use crate::import::caseless::by_name;
use crate::import::report::{File, Report, Spot};

#[derive(Default)]
pub(super) struct Provider {
    /// Empty until something names it.
    name: String,
    pub(super) rule: Rule,
    pub(super) spot: Spot,
    /// Whether its own settings are among the files.
    pub(super) has_settings: bool,
}

impl Provider {
    pub(super) fn named(name: String) -> Self {
        Self { name, ..Self::default() }
    }

    pub(super) fn set_name(&mut self, name: &str, spot: Spot, report: &mut Report<'_>) {
        if !self.name.is_empty() && by_name(&self.name, name).is_ne() {
            report.error(spot, format!("the providers `{}` and `{name}` need a namespace each", self.name));
        }
        name.clone_into(&mut self.name);
    }

    /// Takes the provider's security from `tag`.
    pub(super) fn secure(&mut self, tag: &Tag<'_>, report: &mut Report<'_>) {
        if tag.lock != Lock::None {
            report
                .error(tag.spot, "the security of the provider cannot be read: correct the key that the warning names");
        }
        let Some(security) = &tag.security else { return };
        doubts(security, security, "the provider", tag.spot, report);
        let rule = Rule::of(Some(security));
        if self.rule == Rule::default() {
            (self.rule, self.spot) = (rule, tag.spot);
        } else if rule != self.rule && rule != Rule::default() {
            report.error(tag.spot, "the provider has other permissions here than in an earlier file");
        }
    }

    /// Adds to `tags` what a file's top-level object stands for.
    pub(super) fn open<'a>(
        &mut self,
        mut tag: Tag<'a>,
        file: &File<'_>,
        tags: &mut Vec<Tag<'a>>,
        report: &mut Report<'_>,
    ) {
        let wrapper = tag.name.is_empty()
            && (tag.kind == Kind::Folder || (tag.kind == Kind::Unstated && !tag.children.is_empty()));
        if tag.kind != Kind::Provider && !wrapper {
            if tag.name.is_empty() {
                let stem = std::path::Path::new(file.name).file_stem().map(|stem| stem.to_string_lossy().into_owned());
                tag.name = stem.unwrap_or_default().into();
                report.warn(tag.spot, format!("this tag has no name, so it is called `{}`, after its file", tag.name));
            }
            return tags.push(tag);
        }
        if !tag.name.is_empty() {
            self.set_name(&tag.name, tag.spot, report);
        }
        self.secure(&tag, report);
        tags.append(&mut tag.children);
    }
}
