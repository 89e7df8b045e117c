//! Lays each instance over its type, and each type over its parent.
//!
//! What an instance leaves unchanged is shared with its type, so a plant of stubs costs no more than its file.

use std::rc::Rc;

use super::catalogue::Catalogue;
use super::export::{Kind, Tag};
use super::rule::{Rule, doubts};
use super::security::Security;
use crate::import::caseless::by_name;
use crate::import::report::{Report, Spot};

/// Of folders, members and parent types together.
const MAX_NESTING: usize = 128;
/// How many members may be copied from types into the instances that change them.
const MAX_COPIES: usize = 50_000_000;

pub(super) type Failure = (Spot, String);
type Member<'t> = (&'t str, Rc<Resolved<'t>>);

/// A tag or a folder, with all that it takes from types.
#[derive(Clone, Default)]
pub(super) struct Resolved<'t> {
    pub(super) spot: Spot,
    atomic: bool,
    of_type: Option<usize>,
    security: Option<Rc<Security>>,
    /// Its definition is missing, so nothing in it may be written.
    pub(super) blind: bool,
    /// Sorted by name.
    pub(super) members: Vec<Member<'t>>,
    /// The rule of every tag in it, if they all have the same.
    pub(super) shared: Option<Rule>,
    pub(super) tags: usize,
    pub(super) writable: usize,
    /// How many rows it needs at most.
    pub(super) rows: usize,
    depth: usize,
}

impl Resolved<'_> {
    /// Whether one row here says all that there is to say. A lone tag is named itself, not by its folder.
    pub(super) fn is_uniform(&self) -> bool {
        self.shared.is_some() && (self.tags > 1 || self.members.is_empty() || self.blind)
    }

    fn summarise(&mut self) {
        let sum = |count: fn(&Self) -> usize| {
            self.members.iter().fold(0, |sum: usize, (_, member)| sum.saturating_add(count(member)))
        };
        let (mut tags, mut writable, rows) =
            (sum(|member| member.tags), sum(|member| member.writable), sum(|member| member.rows));
        let mut rules =
            self.members.iter().filter(|(_, member)| member.tags > 0).map(|(_, member)| member.shared.as_ref());
        let first = rules.next().flatten();
        self.shared = first.filter(|_| rules.all(|rule| rule == first)).cloned();
        if self.atomic || (self.blind && tags == 0) {
            let rule = Rule::of(self.security.as_deref());
            (tags, writable) = (1, usize::from(rule.anyone_writes()));
            self.shared = Some(rule);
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

#[derive(Clone)]
enum State<'t> {
    Waiting,
    Resolving,
    Done(Rc<Resolved<'t>>),
}

/// What a tag is inside of.
#[derive(Clone, Copy, PartialEq)]
enum Within {
    /// A folder or a type, which can define members.
    Definition,
    /// An instance, which only overrides those of its type.
    Instance,
    /// Something whose type is missing, which has been said already.
    Blind,
}

pub(super) struct Resolver<'t, 'r, 'p> {
    catalogue: &'t Catalogue<'t>,
    report: &'r mut Report<'p>,
    states: Vec<State<'t>>,
    nesting: usize,
    copies: usize,
}

impl<'t, 'r, 'p> Resolver<'t, 'r, 'p> {
    /// Resolves unused types too, so that what is wrong with them is told.
    pub(super) fn run(
        catalogue: &'t Catalogue<'t>,
        root: &'t Tag<'t>,
        report: &'r mut Report<'p>,
    ) -> Result<Rc<Resolved<'t>>, Failure> {
        let states = vec![State::Waiting; catalogue.types.len()];
        let mut resolver = Self { catalogue, report, states, nesting: 0, copies: 0 };
        (0..catalogue.types.len()).try_for_each(|index| resolver.definition(index).map(drop))?;
        resolver.overlay(None, root, Within::Definition)
    }

    fn definition(&mut self, index: usize) -> Result<Option<Rc<Resolved<'t>>>, Failure> {
        let (Some(definition), Some(state)) = (self.catalogue.types.get(index), self.states.get_mut(index)) else {
            return Ok(None);
        };
        match state {
            State::Done(resolved) => return Ok(Some(Rc::clone(resolved))),
            State::Resolving => {
                return Err((
                    definition.tag.spot,
                    format!("the type `{}` contains or inherits from itself", definition.path),
                ));
            }
            State::Waiting => *state = State::Resolving,
        }
        let mut resolved = self.overlay(None, &definition.tag, Within::Definition)?;
        Rc::make_mut(&mut resolved).of_type = Some(index);
        if let Some(state) = self.states.get_mut(index) {
            *state = State::Done(Rc::clone(&resolved));
        }
        Ok(Some(resolved))
    }

    /// What `tag` overrides, given the member of its name in the enclosing type, and whether that is unknown.
    fn base(
        &mut self,
        member: Option<&Rc<Resolved<'t>>>,
        tag: &Tag<'_>,
        within: Within,
    ) -> Result<(Option<Rc<Resolved<'t>>>, bool), Failure> {
        let name = &tag.name;
        let Some(id) =
            tag.type_id.as_deref().filter(|_| matches!(tag.kind, Kind::Instance | Kind::Type | Kind::Unstated))
        else {
            let stray = within == Within::Instance && tag.security.is_none() && tag.kind != Kind::Folder;
            let blind = member.is_none() && within != Within::Blind && (stray || tag.kind == Kind::Instance);
            if blind {
                let why = if within == Within::Instance {
                    "is not a member of its instance's type"
                } else {
                    "is an instance with no typeId"
                };
                self.report.warn(tag.spot, format!("`{name}` {why}: it is ViewOnly, and anyone may read it"));
            }
            return Ok((member.cloned(), blind));
        };
        let Some((index, certain)) = self.catalogue.find(id) else {
            let what = if tag.kind == Kind::Type {
                "its instances are ViewOnly, and anyone may read them"
            } else {
                "it is ViewOnly, and anyone may read it"
            };
            self.report.warn(tag.spot, format!("the type `{id}` of `{name}` is in none of the files: {what}"));
            return Ok((member.cloned(), true));
        };
        if let (false, Some(found)) = (certain, self.catalogue.types.get(index)) {
            self.report.warn(
                found.tag.spot,
                format!("this type, `{}`, is taken to be `{id}`: export all of `_types_` to be sure", found.path),
            );
        }
        match member {
            Some(member) if member.of_type == Some(index) => return Ok((Some(Rc::clone(member)), false)),
            Some(_) => self.report.warn(
                tag.spot,
                format!("`{name}` is a `{id}` here but not in the enclosing type, whose overrides are left out"),
            ),
            None => {}
        }
        Ok((self.definition(index)?, false))
    }

    fn overlay(
        &mut self,
        member: Option<&Rc<Resolved<'t>>>,
        tag: &'t Tag<'t>,
        within: Within,
    ) -> Result<Rc<Resolved<'t>>, Failure> {
        let runaway = || Err((tag.spot, format!("tags and types are nested more than {MAX_NESTING} levels deep")));
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return runaway();
        }
        let (base, blind) = self.base(member, tag, within)?;
        let within = match tag.kind {
            _ if blind || base.as_ref().is_some_and(|base| base.blind) => Within::Blind,
            Kind::Instance if within == Within::Definition => Within::Instance,
            _ => within,
        };
        let changed = self.members(base.as_ref().map_or(&[], |base| &base.members), tag, within)?;
        self.nesting -= 1;
        let mut resolved = match base {
            Some(base) if changed.is_empty() && tag.security.is_none() && !blind => return Ok(base),
            Some(base) => Resolved { spot: tag.spot, ..Resolved::clone(&base) },
            None => {
                let atomic =
                    tag.kind == Kind::Atomic || (tag.kind == Kind::Unstated && tag.children.is_empty() && !blind);
                Resolved { spot: tag.spot, atomic, ..Resolved::default() }
            }
        };
        self.copies += resolved.members.len();
        if self.copies > MAX_COPIES {
            return Err((tag.spot, format!("the instances expand to more than {MAX_COPIES} members")));
        }
        if resolved.atomic && !changed.is_empty() {
            return Err((tag.spot, format!("`{}` is an atomic tag, but has tags in it", tag.name)));
        }
        self.secure(&mut resolved, tag);
        resolved.blind |= blind;
        let inherited = resolved.members.len();
        resolved.members.reserve_exact(changed.iter().filter(|(index, _)| index.is_none()).count());
        for (index, member) in changed {
            match index.and_then(|index| resolved.members.get_mut(index)) {
                Some(slot) => slot.1 = member.1,
                None => resolved.members.push(member),
            }
        }
        if resolved.members.len() > inherited {
            resolved.members.sort_by(|a, b| by_name(a.0, b.0));
            if let Some([first, second]) = resolved.members.array_windows().find(|[a, b]| by_name(a.0, b.0).is_eq()) {
                return Err((second.1.spot.max(tag.spot), twice(first.0, second.0)));
            }
        }
        resolved.summarise();
        if resolved.depth > MAX_NESTING { runaway() } else { Ok(Rc::new(resolved)) }
    }

    /// The children of `tag` that are new, or that change the inherited member with that index.
    fn members(
        &mut self,
        inherited: &[Member<'t>],
        tag: &'t Tag<'t>,
        within: Within,
    ) -> Result<Vec<(Option<usize>, Member<'t>)>, Failure> {
        let mut changed = Vec::new();
        let mut overridden = foldhash::HashSet::default();
        for child in &tag.children {
            if child.name.is_empty() {
                return Err((child.spot, "this tag has no name".to_owned()));
            }
            let index = inherited.binary_search_by(|(name, _)| by_name(name, &child.name)).ok();
            let member = index.and_then(|index| inherited.get(index));
            let resolved = self.overlay(member.map(|(_, member)| member), child, within)?;
            match member {
                Some((_, member)) if Rc::ptr_eq(member, &resolved) => {}
                Some((name, _)) if !overridden.insert(index) => return Err((child.spot, twice(name, &child.name))),
                _ => changed.push((index, (&*child.name, resolved))),
            }
        }
        Ok(changed)
    }

    fn secure(&mut self, resolved: &mut Resolved<'t>, tag: &Tag<'_>) {
        let Some(own) = &tag.security else { return };
        if resolved.atomic {
            let all = resolved.security.as_ref().map_or_else(|| Rc::clone(own), |base| Rc::new(own.over(base)));
            doubts(own, &all, &tag.name, tag.spot, self.report);
            resolved.security = Some(all);
        } else if Rule::of(Some(own)) != Rule::default() {
            let message = format!(
                "the security set on `{}` is not carried over: in Ignition it does not reach the tags inside",
                tag.name
            );
            self.report.warn(tag.spot, message);
        }
    }
}

fn twice(first: &str, second: &str) -> String {
    match first == second {
        true => format!("the tag `{first}` is given twice"),
        false => format!("the tags `{first}` and `{second}` would become one, as names compare without case"),
    }
}
