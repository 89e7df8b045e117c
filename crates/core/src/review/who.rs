//! Whom a line of a review is about.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Channel, Evidence, Group, GroupName, Identity, ImplicitRole, Name, Policy, Principal, Subject};

/// Whom a line is about.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(tag = "kind", content = "name", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Who {
    /// Every session, with or without a user.
    Everyone,
    /// A session without a user.
    Anonymous,
    /// Any session with a user.
    SignedIn,
    /// Every session of this trusted application.
    Application(String),
    /// A member of this group.
    Group(GroupName),
    /// This user.
    User(Name),
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Everyone => f.write_str("everyone"),
            Self::Anonymous => f.write_str("an anonymous session"),
            Self::SignedIn => f.write_str("any signed-in user"),
            Self::Application(uri) => write!(f, "application:{uri}"),
            Self::Group(name) => write!(f, "group:{name}"),
            Self::User(name) => write!(f, "user:{name}"),
        }
    }
}

/// A user and groups to evaluate. The default is anonymous.
#[derive(Debug, Clone, Default)]
pub(super) struct Person {
    pub(super) user: Option<Name>,
    pub(super) groups: Vec<Group>,
}

/// A name that no policy can contain, because it is a control character.
pub(super) const UNNAMED: &str = "\0";

impl From<&Identity> for Person {
    fn from(identity: &Identity) -> Self {
        Self { user: Some(identity.user.clone()), groups: identity.groups.clone() }
    }
}

impl Person {
    /// A user who has exactly these subjects, and no other that a policy names.
    pub(super) fn with_subjects<'a>(subjects: impl IntoIterator<Item = &'a Subject>) -> Self {
        let mut person = Self { user: Some(Name::trusted(UNNAMED)), groups: Vec::new() };
        for subject in subjects {
            match subject {
                Subject::Group(name) => person.groups.push(name.clone().into()),
                Subject::User(name) => person.user = Some(name.clone()),
                Subject::Role(_) => {}
            }
        }
        person
    }

    pub(super) fn principal(&self, policy: &Policy, channel: &Channel) -> Principal {
        policy.principal(self.user.as_ref(), &self.groups, channel)
    }
}

/// The roles that evidence names, apart from the implicit ones.
pub(super) fn roles_in<'a>(evidence: impl IntoIterator<Item = &'a Evidence>) -> Vec<Name> {
    let roles = evidence.into_iter().filter_map(|evidence| match &evidence.to {
        Some(Subject::Role(name)) if ImplicitRole::from_word(name.key()).is_none() => Some(name.clone()),
        _ => None,
    });
    roles.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

/// ` (as role:A, role:B)`, or nothing.
pub(super) fn as_roles(roles: &[Name]) -> String {
    if roles.is_empty() { String::new() } else { format!(" (as role:{})", super::listed(roles, ", role:", usize::MAX)) }
}

/// Writes each piece of evidence on its own line.
pub(super) fn write_reasons(f: &mut fmt::Formatter<'_>, label: &str, reasons: &[Evidence]) -> fmt::Result {
    reasons.iter().try_for_each(|evidence| write!(f, "\n    {label}: {}", evidence.text))
}
