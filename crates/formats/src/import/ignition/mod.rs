//! Ignition tag exports: open to everyone, then narrowed tag by tag.

mod catalogue;
mod export;
mod resolve;
mod rule;
mod security;

use catalogue::Catalogue;
use export::{Kind, Tag};
use resolve::{Failure, Resolved, Resolver};
use rule::{Rule, Translator};
use tagward_core::{Grant, ImplicitRole, Node, Path, Permissions};

use super::caseless::by_name;
use super::draft::{Draft, VIEW};
use super::report::{File, Flaw, Report, Spot};

pub(super) fn import(files: &[File<'_>], draft: &mut Draft<'_>, report: &mut Report<'_>) {
    let mut provider = Provider::default();
    let mut root = Tag { kind: Kind::Folder, ..Tag::default() };
    let mut catalogue = Catalogue::default();
    for file in files {
        let mut tags = Vec::new();
        for tag in export::read(file, report) {
            provider.open(tag, file, &mut tags, report);
        }
        catalogue.gather(&mut tags, "", false, report);
        root.children.append(&mut tags);
    }
    if report.stopped() {
        return;
    }
    if files.len() > 1 {
        join_folders(&mut root.children);
    }
    let resolved = Resolver::run(&catalogue, &root, report);
    let mut writer = Writer { draft, report, translator: Translator::default() };
    if let Err((spot, message)) = resolved.and_then(|resolved| writer.namespace(&provider, &resolved)) {
        report.error(spot, message);
    }
}

/// The one tag provider that the files are of.
#[derive(Default)]
struct Provider {
    name: String,
    rule: Rule,
    spot: Spot,
}

impl Provider {
    /// Adds to `tags` what a file's top-level object stands for.
    fn open<'a>(&mut self, mut tag: Tag<'a>, file: &File<'_>, tags: &mut Vec<Tag<'a>>, report: &mut Report<'_>) {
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
            if !self.name.is_empty() && by_name(&self.name, &tag.name).is_ne() {
                report
                    .error(tag.spot, format!("the providers `{}` and `{}` need a namespace each", self.name, tag.name));
            }
            self.name = tag.name.to_string();
        }
        if let Some(security) = &tag.security {
            rule::doubts(security, security, "the provider", tag.spot, report);
            let rule = Rule::of(Some(security));
            if self.rule == Rule::default() {
                (self.rule, self.spot) = (rule, tag.spot);
            } else if rule != self.rule {
                report.error(tag.spot, "the provider has other permissions here than in an earlier file");
            }
        }
        tags.append(&mut tag.children);
    }
}

/// A folder may be in several files.
fn join_folders(tags: &mut Vec<Tag<'_>>) {
    tags.sort_by(|a, b| a.name.cmp(&b.name));
    tags.dedup_by(|later, first| {
        let same = later.name == first.name && (later.kind, first.kind) == (Kind::Folder, Kind::Folder);
        if same {
            first.children.append(&mut later.children);
            first.security = first.security.take().or(later.security.take());
        }
        same
    });
    tags.iter_mut().filter(|tag| tag.kind == Kind::Folder).for_each(|folder| join_folders(&mut folder.children));
}

struct Writer<'w, 'o, 'r> {
    draft: &'w mut Draft<'o>,
    report: &'w mut Report<'r>,
    translator: Translator,
}

impl Writer<'_, '_, '_> {
    fn namespace(&mut self, provider: &Provider, root: &Resolved<'_>) -> Result<(), Failure> {
        let failure = |flaw: Flaw| (provider.spot, flaw.0);
        self.draft.fits(root.rows).map_err(failure)?;
        self.draft.nodes.reserve(root.rows + 1);
        let path = self.draft.root.clone();
        if !provider.rule.closed {
            self.draft
                .grant(Grant::allow(ImplicitRole::Anonymous.into(), path.clone(), VIEW | Permissions::Write))
                .map_err(failure)?;
        }
        self.row(&provider.rule, provider.spot, &path)?;
        self.draft.tags = root.tags;
        self.draft.writable_by_anyone = if provider.rule.anyone_writes() { root.writable } else { 0 };
        if provider.rule == Rule::default() {
            self.report.note(None, "the files set no permissions on the provider: if the gateway does, add them as a `require` on the namespace");
        }
        if root.tags == 0 {
            self.report.note(None, "the files hold no tags: a type takes effect where it has instances");
        }
        self.members(root, &path, provider.rule.view_only)
    }

    /// With `view_only`, something above already says so.
    fn members(&mut self, folder: &Resolved<'_>, path: &Path, view_only: bool) -> Result<(), Failure> {
        for (name, member) in folder.members.iter().filter(|(_, member)| member.rows > 0) {
            let path = path.join([*name]).and_then(|path| self.draft.options.limits.check_path(&path).map(|()| path));
            let path = path.map_err(|error| (member.spot, format!("`{name}` cannot be part of a path: {error}")))?;
            let mut rule = member.shared.clone().filter(|_| member.is_uniform()).unwrap_or_default();
            rule.view_only = (rule.view_only || member.blind) && !view_only;
            self.row(&rule, member.spot, &path)?;
            if !member.is_uniform() {
                self.members(member, &path, view_only || member.blind)?;
            }
        }
        Ok(())
    }

    fn row(&mut self, rule: &Rule, spot: Spot, path: &Path) -> Result<(), Failure> {
        if *rule == Rule::default() {
            return Ok(());
        }
        let node = self.translator.node(rule, spot, &mut self.draft.roles, self.report);
        node.and_then(|node| self.draft.node(Node { at: path.clone(), ..node })).map_err(|flaw| (spot, flaw.0))
    }
}
