//! Lays each instance over its type, and each type over its parent.
//!
//! What an instance leaves unchanged is shared with its type, so a plant of stubs costs no more than its file.

use std::rc::Rc;

use super::catalogue::{Catalogue, Definition};
use super::resolved::{Member, Resolved};
use super::rule::{Rule, doubts};
use super::tag::{Kind, Lock, Tag};
use crate::import::caseless::by_name;
use crate::import::report::{Report, Spot};

/// Of folders, members and parent types together.
const MAX_NESTING: usize = 128;
/// How many members may be copied from types into the instances that change them.
const MAX_COPIES: usize = 50_000_000;

enum Failure {
    /// The tags contradict each other. Inside a type, only that type's instances are affected.
    Malformed(Spot, String),
    /// It stops the import, wherever it is.
    Limit(Spot, String),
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
    /// The types that are being resolved, the outermost first, and whether each turned out to be in a cycle.
    open: Vec<(usize, bool)>,
    nesting: usize,
    copies: usize,
}

impl<'t, 'r, 'p> Resolver<'t, 'r, 'p> {
    /// Resolves unused types too, so that what is wrong with them is told.
    pub(super) fn run(
        catalogue: &'t Catalogue<'t>,
        root: &'t Tag<'t>,
        report: &'r mut Report<'p>,
    ) -> Result<Rc<Resolved<'t>>, (Spot, String)> {
        let states = vec![State::Waiting; catalogue.types.len()];
        let mut resolver = Self { catalogue, report, states, open: Vec::new(), nesting: 0, copies: 0 };
        (0..catalogue.types.len())
            .try_for_each(|index| resolver.definition(index).map(drop))
            .and_then(|()| resolver.overlay(None, root, Within::Definition))
            .map_err(|(Failure::Malformed(spot, message) | Failure::Limit(spot, message))| (spot, message))
    }

    /// `None` where the type is needed to resolve itself.
    fn definition(&mut self, index: usize) -> Result<Option<Rc<Resolved<'t>>>, Failure> {
        let (Some(definition), Some(state)) = (self.catalogue.types.get(index), self.states.get_mut(index)) else {
            return Ok(None);
        };
        match state {
            State::Done(resolved) => return Ok(Some(Rc::clone(resolved))),
            State::Resolving => {
                self.open.iter_mut().skip_while(|(open, _)| *open != index).for_each(|(_, in_cycle)| *in_cycle = true);
                return Ok(None);
            }
            State::Waiting => *state = State::Resolving,
        }
        let (Definition { path, tag, .. }, nesting) = (definition, self.nesting);
        self.open.push((index, false));
        let outcome = self.overlay(None, tag, Within::Definition);
        let in_cycle = self.open.pop().is_some_and(|(_, in_cycle)| in_cycle);
        self.nesting = nesting;
        let (mut resolved, broken) = match outcome {
            Ok(resolved) => (resolved, in_cycle.then(|| (tag.spot, "it contains or inherits from itself".to_owned()))),
            Err(Failure::Malformed(spot, why)) => (Rc::new(Resolved::at(tag.spot)), Some((spot, why))),
            Err(limit) => return Err(limit),
        };
        let own = Rc::make_mut(&mut resolved);
        own.of_type = Some(index);
        if let Some((spot, why)) = broken {
            // A type that is its own parent takes nothing from another, so its members are all known.
            let own_parent = tag
                .type_id
                .as_deref()
                .and_then(|id| self.catalogue.find(id))
                .is_some_and(|(parent, _)| parent == index);
            let lock = if own_parent && !own.members.is_empty() {
                Lock::ViewOnly
            } else {
                self.catalogue.lock_for_broken(tag)
            };
            self.report.warn(spot, format!("the type `{path}` is broken, so its instances are {lock}: {why}"));
            own.lock(lock);
            own.summarise();
        }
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
        let definition = self.definition(index)?;
        let in_cycle = definition.is_none();
        Ok((definition, in_cycle))
    }

    fn overlay(
        &mut self,
        member: Option<&Rc<Resolved<'t>>>,
        tag: &'t Tag<'t>,
        within: Within,
    ) -> Result<Rc<Resolved<'t>>, Failure> {
        let runaway =
            || Err(Failure::Limit(tag.spot, format!("tags and types are nested more than {MAX_NESTING} levels deep")));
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
            Some(base) if changed.is_empty() && tag.security.is_none() && tag.lock == Lock::None && !blind => {
                return Ok(base);
            }
            Some(base) => Resolved { spot: tag.spot, ..Resolved::clone(&base) },
            None => {
                let atomic =
                    tag.kind == Kind::Atomic || (tag.kind == Kind::Unstated && tag.children.is_empty() && !blind);
                Resolved { atomic, partial: tag.partial, ..Resolved::at(tag.spot) }
            }
        };
        self.copies += resolved.members.len();
        if self.copies > MAX_COPIES {
            return Err(Failure::Limit(tag.spot, format!("the instances expand to more than {MAX_COPIES} members")));
        }
        if resolved.atomic && !changed.is_empty() {
            return Err(Failure::Malformed(tag.spot, format!("`{}` is an atomic tag, but has tags in it", tag.name)));
        }
        self.secure(&mut resolved, tag);
        resolved.blind |= blind;
        resolved.lock(tag.lock);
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
                return Err(Failure::Malformed(second.1.spot.max(tag.spot), twice(first.0, second.0)));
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
                return Err(Failure::Malformed(child.spot, "this tag has no name".to_owned()));
            }
            let index = inherited.binary_search_by(|(name, _)| by_name(name, &child.name)).ok();
            let member = index.and_then(|index| inherited.get(index));
            let resolved = self.overlay(member.map(|(_, member)| member), child, within)?;
            match member {
                Some((_, member)) if Rc::ptr_eq(member, &resolved) => {}
                Some((name, _)) if !overridden.insert(index) => {
                    return Err(Failure::Malformed(child.spot, twice(name, &child.name)));
                }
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
