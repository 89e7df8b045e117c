//! The subjects of grants, and the members of roles.

use std::{fmt, str::FromStr};

use crate::{
    GroupName, Name,
    text::{ParseError, Quoted, as_text, keywords, nearest},
};

keywords! {
    /// A role that a session holds automatically. It cannot be declared.
    pub enum ImplicitRole as "implicit role" {
        /// Every session.
        Anonymous = "Anonymous",
        /// A session that has a user.
        AuthenticatedUser = "AuthenticatedUser",
        /// A trusted application on a signed channel.
        TrustedApplication = "TrustedApplication",
    }
}

/// The roles that grants may name without declaring them. They have no members until they are declared.
pub const WELL_KNOWN_ROLES: &[&str] =
    &["Observer", "Operator", "Engineer", "Supervisor", "ConfigureAdmin", "SecurityAdmin"];

/// The group, user or role that a grant applies to.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Subject {
    /// `group:NAME`
    Group(GroupName),
    /// `user:NAME`
    User(Name),
    /// `role:NAME`
    Role(Name),
}

/// Who holds a declared role.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Member {
    /// A user, a group, or an implicit role.
    Subject(Subject),
    /// `application:URI`: a trusted application, whoever is signed in.
    Application(String),
}

/// Splits `kind:name`, and returns the kind as it is spelled in `kinds`.
fn split<'a>(text: &'a str, kinds: &[&'static str]) -> Result<(&'static str, &'a str), ParseError> {
    let (kind, name) = text.split_once(':').unwrap_or(("", text));
    let Some(kind) = kinds.iter().find(|known| known.eq_ignore_ascii_case(kind)) else {
        let known: Vec<String> = kinds.iter().map(|kind| format!("`{kind}:`")).collect();
        let error = ParseError::new(format!("{} must begin with one of {}", Quoted(text), known.join(", ")));
        return Err(match nearest(kind, kinds.iter().copied()) {
            Some(kind) => error.suggesting(format!("{kind}:{name}")),
            None => error,
        });
    };
    if name.trim().is_empty() {
        return Err(ParseError::new(format!("{} names nobody", Quoted(text))));
    }
    // `group: contractors` would match nobody, so a deny to it would silently have no effect.
    if name.trim() != name {
        let error = ParseError::new(format!("{} has a space around the name", Quoted(text)));
        return Err(error.suggesting(format!("{kind}:{}", name.trim())));
    }
    Ok((kind, name))
}

impl Subject {
    pub(crate) fn group(&self) -> Option<&GroupName> {
        if let Self::Group(name) = self { Some(name) } else { None }
    }

    fn of_kind(kind: &str, name: &str) -> Result<Self, ParseError> {
        match kind {
            "group" => name.parse().map(Self::Group),
            "user" => name.parse().map(Self::User),
            _ => name.parse().map(Self::Role),
        }
    }
}

impl ImplicitRole {
    pub(crate) fn name(self) -> Name {
        Name::trusted(self.as_str())
    }
}

impl From<ImplicitRole> for Subject {
    fn from(role: ImplicitRole) -> Self {
        Self::Role(role.name())
    }
}

impl FromStr for Subject {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (kind, name) = split(text, &["group", "user", "role"])?;
        Self::of_kind(kind, name)
    }
}

impl FromStr for Member {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match split(text, &["group", "user", "role", "application"])? {
            ("application", uri) => Ok(Self::Application(uri.to_owned())),
            (kind, name) => Subject::of_kind(kind, name).map(Self::Subject),
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, name) = match self {
            Self::Group(GroupName::Short(name)) => ("group:", name),
            Self::Group(name) => return write!(f, "group:{name}"),
            Self::User(name) => ("user:", name),
            Self::Role(name) => ("role:", name),
        };
        f.write_str(kind)?;
        f.write_str(name.as_str())
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Subject(subject) => subject.fmt(f),
            Self::Application(uri) => write!(f, "application:{uri}"),
        }
    }
}

as_text!(Subject, { "type": "string", "pattern": "^(group|user|role):.+", "examples": ["group:", "user:", "role:"] });
as_text!(Member, {
    "type": "string",
    "pattern": "^(group|user|role|application):.+",
    "examples": ["group:", "user:", "role:AuthenticatedUser", "application:"]
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_are_named() {
        let error = |text: &str| text.parse::<Subject>().unwrap_err().to_string();
        assert_eq!(error("ops"), "`ops` must begin with one of `group:`, `user:`, `role:`");
        assert!(error("gruop:ops").ends_with("did you mean `group:ops`?"));
        assert_eq!(error("group: ops"), "`group: ops` has a space around the name: did you mean `group:ops`?");
        assert_eq!(error("user:"), "`user:` names nobody");
        assert!(error("application:urn:x").contains("must begin with"));
    }
}
