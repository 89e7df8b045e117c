//! A tag or folder after its types are applied, with the counts that let the policy say a shared rule once.

use std::rc::Rc;

use super::rule::Rule;
use super::security::Security;
use super::tag::Lock;
use crate::import::report::Spot;

pub(super) type Member<'t> = (&'t str, Rc<Resolved<'t>>);

/// A tag or a folder, with all that it takes from types.
#[derive(Clone, Default)]
pub(super) struct Resolved<'t> {
    pub(super) spot: Spot,
    pub(super) atomic: bool,
    pub(super) of_type: Option<usize>,
    pub(super) security: Option<Rc<Security>>,
    /// Its definition is missing or broken, so nothing in it may be written.
    pub(super) blind: bool,
    /// Nothing in it may be read either.
    pub(super) closed: bool,
    /// A folder that may hold more tags than the files show, so no rule is shared by all of them.
    pub(super) partial: bool,
    /// Sorted by name.
    pub(super) members: Vec<Member<'t>>,
    /// The rule of every tag in it, if they all have the same.
    pub(super) shared: Option<Rule>,
    pub(super) tags: usize,
    pub(super) writable: usize,
    /// How many rows it needs at most.
    pub(super) rows: usize,
    pub(super) depth: usize,
}

impl Resolved<'_> {
    pub(super) fn at(spot: Spot) -> Self {
        Self { spot, ..Self::default() }
    }

    /// Whether one row here says all that there is to say. A lone tag is named itself, not by its folder.
    pub(super) fn is_uniform(&self) -> bool {
        self.shared.is_some() && (self.tags > 1 || self.members.is_empty() || self.blind)
    }

    pub(super) fn lock(&mut self, lock: Lock) {
        self.blind |= lock != Lock::None;
        self.closed |= lock == Lock::Closed;
    }

    pub(super) fn summarise(&mut self) {
        let sum = |count: fn(&Self) -> usize| {
            self.members.iter().fold(0, |sum: usize, (_, member)| sum.saturating_add(count(member)))
        };
        let (mut tags, mut writable, rows) =
            (sum(|member| member.tags), sum(|member| member.writable), sum(|member| member.rows));
        let mut rules =
            self.members.iter().filter(|(_, member)| member.tags > 0).map(|(_, member)| member.shared.as_ref());
        let first = rules.next().flatten();
        self.shared = first.filter(|_| !self.partial && rules.all(|rule| rule == first)).cloned();
        if self.atomic || (self.blind && tags == 0) {
            let rule = Rule::of(self.security.as_deref());
            (tags, writable) = (1, usize::from(rule.anyone_writes()));
            self.shared = Some(rule);
        }
        if self.closed {
            self.shared = Some(Rule::closed());
        }
        if self.blind {
            writable = 0;
            self.shared.iter_mut().for_each(|rule| rule.view_only = true);
        }
        (self.tags, self.writable) = (tags, writable);
        self.rows = match &self.shared {
            Some(rule) => usize::from(*rule != Rule::default()),
            None => rows.saturating_add(usize::from(self.blind)),
        };
        self.depth = 1 + self.members.iter().map(|(_, member)| member.depth).max().unwrap_or(0);
    }
}
