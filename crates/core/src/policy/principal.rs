//! A session's subjects, roles and security levels under one policy. They are derived once and then reused.

use super::{Policy, id_set::IdSet};
use crate::{AccountId, Channel, Group, Identity, ImplicitRole, Name, Role, SecurityMode, Segment, Subject};

/// A session's subjects, roles and levels under one [`Policy`]. Derive it again when the policy or the groups change.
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

/// A signer or verifier whose credentials have just been checked. They share the channel of the asking session.
#[derive(Debug, Clone)]
pub struct Signer {
    pub(super) account: AccountId,
    pub(super) principal: Principal,
}

impl Policy {
    /// The principal of a session with this user, these groups and this channel. Without a user it is anonymous.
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

    /// The principal of a session whose user has this `identity` in the directory.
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

    /// The groups that denies name, directly or through a role. Check them: a deny to a misspelt group has no effect.
    pub fn denied_groups(&self) -> Vec<&crate::GroupName> {
        self.denied_subjects().into_iter().filter_map(crate::Subject::group).collect()
    }

    /// The users, groups and roles that denies name, directly or through a role.
    pub fn denied_subjects(&self) -> Vec<&crate::Subject> {
        let denies = self.rules.iter().chain(self.group_rules.items()).filter(|rule| !rule.deny.is_empty());
        let mut denied: std::collections::BTreeSet<u32> = denies.map(|rule| rule.subject).collect();
        let roles: Vec<_> = self.roles.iter().filter(|role| denied.contains(&role.subject)).collect();
        denied.extend(roles.into_iter().flat_map(|role| &role.members));
        denied.into_iter().filter_map(|subject| self.subjects.value(subject)).collect()
    }
}
