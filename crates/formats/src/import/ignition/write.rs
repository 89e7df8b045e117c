//! Writes resolved tags as policy rows: open to everyone, then narrowed tag by tag.

use tagward_core::{Grant, ImplicitRole, Node, Path, Permissions};

use super::provider::Provider;
use super::resolved::Resolved;
use super::rule::{Rule, Translator};
use crate::import::draft::{Draft, VIEW};
use crate::import::report::{Flaw, Report, Spot};

type Failure = (Spot, String);

pub(super) fn write(
    provider: &Provider,
    root: &Resolved<'_>,
    draft: &mut Draft<'_>,
    report: &mut Report<'_>,
) -> Result<(), Failure> {
    Writer { draft, report, translator: Translator::default() }.namespace(provider, root)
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
        if provider.rule == Rule::default() && !provider.has_settings {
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
