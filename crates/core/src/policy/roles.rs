//! Compiled roles and security levels, and the test of whether a session holds them.

use super::{Interner, id_set::IdSet};
use crate::{Channel, Member, Name, Path, Role, Subject};

#[derive(Debug)]
pub(crate) struct CompiledRole {
    pub(crate) subject: u32,
    pub(crate) members: Vec<u32>,
    pub(crate) applications: Vec<String>,
    /// The role without its members.
    pub(crate) source: Role,
}

impl CompiledRole {
    pub(super) fn new(role: &Role, subjects: &mut Interner<Subject>) -> Self {
        let subject = subjects.number(&Subject::Role(role.name.clone()));
        let mut compiled = Self { subject, members: vec![], applications: vec![], source: role.clone() };
        for member in std::mem::take(&mut compiled.source.members) {
            match member {
                Member::Subject(subject) => compiled.members.push(subjects.number(&subject)),
                Member::Application(uri) => compiled.applications.push(uri),
            }
        }
        compiled
    }

    pub(super) fn is_held(&self, subjects: &IdSet, channel: &Channel, zones: &[Name]) -> bool {
        // Ignore the URI of an unsigned channel, which anyone can forge. An empty text counts as unknown.
        let application = channel.application.as_ref().filter(|uri| channel.is_signed() && !uri.is_empty());
        let endpoint = channel.endpoint.as_ref().filter(|url| !url.is_empty());
        let meets = |value: Option<&String>, list: &Option<Vec<String>>, listed: bool| {
            list.as_ref().is_none_or(|list| value.is_some_and(|value| list.contains(value) == listed))
        };
        let role = &self.source;
        let member = self.members.iter().any(|member| subjects.contains(*member))
            || channel.trusted_application && application.is_some_and(|uri| self.applications.contains(uri));
        member
            && meets(application, &role.applications, true)
            && meets(application, &role.exclude_applications, false)
            && meets(endpoint, &role.endpoints, true)
            && meets(endpoint, &role.exclude_endpoints, false)
            && role.zones.as_ref().is_none_or(|wanted| zones.iter().any(|zone| wanted.contains(zone)))
    }
}

/// The levels that requirements name, and their ancestors. The key is the parent's number and the folded segment.
#[derive(Debug)]
pub(super) struct Levels(pub(super) Interner<(Option<u32>, String)>);

impl Levels {
    pub(super) fn new() -> Self {
        Self(Interner::new())
    }

    pub(super) fn number(&mut self, level: &Path) -> u32 {
        let last = level.segments().fold(None, |parent, segment| Some(self.0.number(&(parent, segment.key().into()))));
        // Validation rejects `/` as a level. If it got here, it would get a number that nobody holds.
        last.unwrap_or_else(|| self.0.number(&(None, String::new())))
    }

    /// Adds the level with these segments to `held`, and its ancestors too.
    pub(super) fn hold<'a>(&self, keys: impl IntoIterator<Item = &'a str>, held: &mut Vec<u32>) {
        let mut parent = None;
        held.extend(keys.into_iter().map_while(|key| {
            parent = self.0.find(&(parent, key.into()));
            parent
        }));
    }
}
