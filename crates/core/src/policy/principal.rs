//! Who a session is under one policy: its subjects, roles and levels, derived once.

use super::{Numbered, Policy, id_set::IdSet};
use crate::{
    AccountId, Channel, Group, Identity, ImplicitRole, Member, Name, Path, Role, SecurityMode, Segment, Subject,
};

/// What a session holds under one [`Policy`]. Derive it once for each generation and membership, and keep it.
///
/// Any other policy refuses it with `no_policy`.
#[derive(Debug, Clone)]
pub struct Principal {
    pub(super) serial: u64,
    pub(super) subjects: IdSet,
    pub(super) levels: IdSet,
    pub(super) mode: SecurityMode,
    roles: Box<[Name]>,
}

impl Principal {
    /// The roles that it holds: the implicit ones, then the declared ones in the policy's order.
    pub fn roles(&self) -> &[Name] {
        &self.roles
    }
}

/// Someone whose credentials were checked just now, on the channel of the session that asks.
#[derive(Debug, Clone)]
pub struct Signer {
    pub(super) account: AccountId,
    pub(super) principal: Principal,
}

#[derive(Debug)]
pub(super) struct CompiledRole {
    pub(super) subject: u32,
    pub(super) members: Vec<u32>,
    pub(super) applications: Vec<String>,
    /// The role without its members.
    pub(super) source: Role,
}

impl CompiledRole {
    pub(super) fn new(role: &Role, subjects: &mut Numbered<Subject>) -> Self {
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

    fn is_held(&self, subjects: &IdSet, channel: &Channel, zones: &[Name]) -> bool {
        // An unsigned channel can claim any application URI, and an empty text names nothing.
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

/// The levels that requirements name, and their ancestors, each by its parent and folded segment.
#[derive(Debug)]
pub(super) struct Levels(Numbered<(Option<u32>, String)>);

impl Levels {
    pub(super) fn new() -> Self {
        Self(Numbered::new())
    }

    pub(super) fn number(&mut self, level: &Path) -> u32 {
        let last = level.segments().fold(None, |parent, segment| Some(self.0.number(&(parent, segment.key().into()))));
        // `/` is refused as a level; were it not, nobody would hold it.
        last.unwrap_or_else(|| self.0.number(&(None, String::new())))
    }

    /// Holding a level means holding its ancestors.
    fn hold<'a>(&self, keys: impl IntoIterator<Item = &'a str>, held: &mut Vec<u32>) {
        let mut parent = None;
        held.extend(keys.into_iter().map_while(|key| {
            parent = self.0.find(&(parent, key.into()));
            parent
        }));
    }
}

impl Policy {
    /// What a session with this user, these groups and this channel holds. Without a user it is anonymous.
    pub fn principal(&self, user: Option<&Name>, groups: &[Group], channel: &Channel) -> Principal {
        let implicit = [
            Some(ImplicitRole::Anonymous),
            user.map(|_| ImplicitRole::AuthenticatedUser),
            (channel.trusted_application && channel.is_signed()).then_some(ImplicitRole::TrustedApplication),
        ];
        let mut roles: Vec<Name> = implicit.into_iter().flatten().map(ImplicitRole::name).collect();
        let named = (roles.iter().cloned().map(Subject::Role))
            .chain(user.cloned().map(Subject::User))
            .chain(groups.iter().flat_map(Group::names).cloned().map(Subject::Group));
        let mut subjects: Vec<u32> = named.filter_map(|subject| self.subjects.find(&subject)).collect();

        let default_zone = [Name::trusted("Default")];
        let zones = if channel.zones.is_empty() { &default_zone } else { channel.zones.as_slice() };
        let mut levels = Vec::new();
        self.levels.hold(["public"], &mut levels);
        self.levels.hold(user.map(|_| "authenticated"), &mut levels);
        zones.iter().for_each(|zone| self.levels.hold(["securityzones", zone.key()], &mut levels));

        let members = IdSet::new(subjects.clone(), self.subjects.len());
        for role in self.roles.iter().filter(|role| role.is_held(&members, channel, zones)) {
            let Role { name, levels: listed, .. } = &role.source;
            subjects.push(role.subject);
            roles.push(name.clone());
            if user.is_some() {
                self.levels.hold(["authenticated", "roles", name.key()], &mut levels);
            }
            listed.iter().for_each(|level| self.levels.hold(level.segments().map(Segment::key), &mut levels));
        }
        Principal {
            serial: self.serial,
            subjects: IdSet::new(subjects, self.subjects.len()),
            levels: IdSet::new(levels, self.levels.0.len()),
            mode: channel.security_mode,
            roles: roles.into(),
        }
    }

    /// What a session holds whose user the directory knows as `identity`.
    pub fn principal_of(&self, identity: Option<&Identity>, channel: &Channel) -> Principal {
        let groups = identity.map_or(&[][..], |identity| &identity.groups);
        self.principal(identity.map(|identity| &identity.user), groups, channel)
    }

    /// A signer or verifier. `channel` is that of the session that asks.
    pub fn signer(&self, identity: &Identity, channel: &Channel) -> Signer {
        Signer { account: identity.account.clone(), principal: self.principal_of(Some(identity), channel) }
    }

    /// Whether `principal` was derived from this policy.
    pub fn derived(&self, principal: &Principal) -> bool {
        principal.serial == self.serial
    }

    /// The groups that a deny names, directly or through a role. A deny that matches nobody fails open.
    pub fn denied_groups(&self) -> Vec<&crate::GroupName> {
        let denies = self.rules.iter().chain(self.group_rules.items()).filter(|rule| !rule.deny.is_empty());
        let mut denied: std::collections::BTreeSet<u32> = denies.map(|rule| rule.subject).collect();
        let roles: Vec<_> = self.roles.iter().filter(|role| denied.contains(&role.subject)).collect();
        denied.extend(roles.into_iter().flat_map(|role| &role.members));
        let group = |subject: u32| match self.subjects.value(subject)? {
            Subject::Group(name) => Some(name),
            _ => None,
        };
        denied.into_iter().filter_map(group).collect()
    }
}
