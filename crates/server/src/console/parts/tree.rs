//! Renders the node tree, one page of children at a time, with what the "view as" user may do at each node.

use maud::{Markup, html};
use tagward_core::{Branch, Operation, Path, Principal, Question, Reason, Scope};

use super::{
    user_form::{self, FormUser},
    widgets::{self, Tone},
};
use crate::console::{context::PageContext, fields::Link, trees::Plant};

const PAGE: usize = 100;
const FOUND: usize = 200;

/// A generation's tree, with one request's selected node and "view as" user.
pub(crate) struct View<'a> {
    pub(crate) context: &'a PageContext,
    pub(crate) plant: &'a Plant,
    /// The selected node.
    pub(crate) at: Path,
    pub(crate) viewed: Option<(&'a FormUser, Principal)>,
}

impl View<'_> {
    /// A link that keeps the "view as" user.
    pub(crate) fn link(&self, page: &str) -> Link {
        self.context.link(page).carry_over(&self.context.fields, user_form::FIELDS)
    }

    /// The answer for the "view as" user.
    pub(crate) fn reason(&self, operation: Operation, scope: &Scope) -> Option<Reason> {
        let (form_user, principal) = self.viewed.as_ref()?;
        let decide = || self.plant.policy().decide(principal, &Question::new(operation, scope));
        Some(if form_user.simulated.disabled { Reason::AccountDisabled } else { decide() })
    }

    /// The tree from its root, expanded down to the selected node. That node's children begin at `offset`.
    pub(crate) fn whole(&self, offset: usize) -> Markup {
        html! { ul.tree role="tree" aria-label="The plant" { (self.children(&Path::root(), offset)) } }
    }

    /// One page of the children of `parent`, as items of a list.
    pub(crate) fn children(&self, parent: &Path, offset: usize) -> Markup {
        let depth = parent.depth();
        let on_the_way = (self.at.depth() > depth).then(|| self.plant.get(&self.at.prefix(depth + 1))).flatten();
        let first = if depth == self.at.depth() { offset } else { 0 };
        let page = self.plant.children(parent, first, PAGE);
        let is_on_the_way = |branch: &Branch| on_the_way.as_ref().is_some_and(|it| it.node.at == branch.node.at);
        // The path to the selected node is shown even if it is not on this page.
        let beyond = on_the_way.as_ref().filter(|_| !page.items.iter().any(is_on_the_way));
        let next = first.saturating_add(page.items.len());
        html! {
            @for branch in page.items.iter().chain(beyond) {
                @let open = is_on_the_way(branch) && branch.children > 0;
                li role="none" {
                    (self.row(branch, (branch.children > 0).then_some(open), &html! { bdi.name { (branch.name) } }))
                    @if open { ul role="group" { (self.children(&branch.node.at, offset)) } }
                }
            }
            @if next < page.total {
                li role="none" {
                    a.more role="treeitem" href=(self.link("/plant").with("at", parent).with("offset", next)) {
                        "Show more: " (widgets::number(next)) " of " (widgets::number(page.total))
                    }
                }
            }
        }
    }

    /// The nodes whose name contains `text`, or whose path or id equals it.
    pub(crate) fn found(&self, text: &str) -> Markup {
        let mut found = self.plant.search(text, FOUND + 1);
        if found.is_empty() {
            found.extend(text.parse::<Path>().ok().filter(|path| !path.is_root()).and_then(|it| self.plant.get(&it)));
        }
        html! {
            p.found {
                @if found.len() > FOUND { "The first " (FOUND) " nodes." }
                @else { (widgets::counted(found.len(), "node")) "." }
                " " a href=(self.link("/plant").with("at", &self.at)) { "Back to the tree" }
            }
            @if found.is_empty() {
                (widgets::empty(
                    "Nothing has that name",
                    "The search finds a part of a name, a whole path or a node's id, among the nodes that the policy \
                     mentions. Why answers for any other path.",
                ))
            } @else {
                ul.tree.flat role="tree" aria-label="Nodes found" {
                    @for branch in found.iter().take(FOUND) {
                        @let parent = branch.node.at.prefix(branch.node.at.depth().saturating_sub(1));
                        @let label = html! {
                            span.name { @if !parent.is_root() { bdi.dim { (parent) "/" } } bdi { (branch.name) } }
                        };
                        li role="none" { (self.row(branch, None, &label)) }
                    }
                }
            }
        }
    }

    fn row(&self, branch: &Branch, open: Option<bool>, label: &Markup) -> Markup {
        let (node, access) = (&branch.node, self.access(&branch.node.at));
        html! {
            a role="treeitem" href=(self.link("/plant").with("at", &node.at)) data-at=(node.at)
                aria-expanded=[open.map(|open| open.to_string())] aria-selected=((node.at == self.at).to_string())
                data-access=[access.first().map(|(tone, _)| tone.class())] {
                span.twist aria-hidden="true" {}
                (label)
                @if branch.children > 0 { span.count title="Children" { (widgets::number(branch.children)) } }
                @if let Some(classification) = node.classification { span.tag { (classification) } }
                @if let Some(group) = &node.security_group { span.tag title="Security group" { (group) } }
                @if !branch.grants.is_empty() { span.tag.grants { (widgets::counted(branch.grants.len(), "grant")) } }
                span.access { @for (tone, word) in access.iter().rev() { (tone.badge(word)) } }
            }
        }
    }

    /// The highest access that the "view as" user has at a node, followed by anything that blocks them.
    fn access(&self, at: &Path) -> Vec<(Tone, &'static str)> {
        if self.viewed.is_none() {
            return Vec::new();
        }
        let scope = Scope::from(at.clone());
        let [write, read, browse] =
            [Operation::Write, Operation::Read, Operation::Browse].map(|operation| self.reason(operation, &scope));
        let (granted, denied) = (Some(Reason::Granted), Some(Reason::Denied));
        let beyond_browsing =
            || Operation::ALL.iter().any(|it| *it != Operation::Browse && self.reason(*it, &scope) == granted);
        let most = match [write, read, browse].iter().position(|reason| *reason == granted) {
            Some(0) if read == granted => (Tone::Good, "read, write"),
            Some(0) => (Tone::Good, "write"),
            Some(1) => (Tone::Info, "read"),
            _ if beyond_browsing() => (Tone::Info, "other rights"),
            Some(_) => (Tone::Plain, "browse"),
            None => (Tone::Plain, "no access"),
        };
        let obstacle = match write {
            _ if read == denied && write == denied => Some((Tone::Bad, "denied")),
            _ if read == denied => Some((Tone::Bad, "read denied")),
            _ if write == denied => Some((Tone::Bad, "write denied")),
            _ if read == Some(Reason::InsecureChannel) => Some((Tone::Warn, "channel too weak")),
            Some(Reason::SignatureRequired) => Some((Tone::Warn, "signed write")),
            _ => None,
        };
        [most].into_iter().chain(obstacle).collect()
    }
}
