//! Who a user is: the account, and every form of each group's name.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{Dn, Name, ParseError, Sid, text::as_text};

/// One way to name a group. The form of the text decides which: text like a DN or a SID is never a short name.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum GroupName {
    /// `sAMAccountName`, or the RDN value of a group directly under `group_base`.
    Short(Name),
    /// The group's DN.
    Dn(Dn),
    /// The group's SID.
    Sid(Sid),
}

impl FromStr for GroupName {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if Sid::has_form(text) {
            text.parse().map(Self::Sid)
        } else if Dn::has_form(text) {
            text.parse().map(Self::Dn)
        } else {
            text.parse().map(Self::Short)
        }
    }
}

impl fmt::Display for GroupName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Short(name) => name.fmt(f),
            Self::Dn(dn) => dn.fmt(f),
            Self::Sid(sid) => sid.fmt(f),
        }
    }
}

as_text!(GroupName, { "type": "string", "minLength": 1, "description": "A group's short name, DN or SID." });

/// A group that a user is in, with every form of its name. Clones share the names.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Group(Arc<[GroupName]>);

impl Group {
    /// A group as a directory describes it.
    ///
    /// The short name is left out if it looks like a DN or a SID, or is not a valid name.
    pub fn new(short: Option<&str>, dn: Option<Dn>, sid: Option<Sid>) -> Self {
        let short = short.and_then(|text| text.parse().ok()).filter(|name| matches!(name, GroupName::Short(_)));
        Self(short.into_iter().chain(dn.map(GroupName::Dn)).chain(sid.map(GroupName::Sid)).collect())
    }

    /// Its names, the shortest form first.
    pub fn names(&self) -> &[GroupName] {
        &self.0
    }
}

impl From<GroupName> for Group {
    fn from(name: GroupName) -> Self {
        Self([name].into())
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.first().map_or(Ok(()), |name| name.fmt(f))
    }
}

/// The directory's id of an account. It stays the same after a rename, and is never reused.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AccountId(Arc<str>);

impl AccountId {
    /// An `entryUUID`, an `objectGUID` or the like, as text. It compares exactly.
    pub fn new(id: &str) -> Self {
        Self(id.into())
    }

    /// The text that it was made from.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for AccountId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// An account as the directory knew it at one moment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Which account it is.
    pub account: AccountId,
    /// The account's name as the directory spells it. `user:` grants are matched against it.
    pub user: Name,
    /// All its groups, nested ones included.
    pub groups: Vec<Group>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_name_cannot_pass_for_a_dn_or_a_sid() {
        let dn: Dn = "cn=x,dc=test".parse().unwrap();
        for short in ["cn=admins,dc=test", "S-1-5-32-544", "s-1-5--", "a\nb"] {
            assert_eq!(Group::new(Some(short), Some(dn.clone()), None).names(), [GroupName::Dn(dn.clone())]);
        }
    }

    #[test]
    fn the_form_decides_the_kind_of_name() {
        assert!(matches!("S-1-line".parse(), Ok(GroupName::Short(_))));
        assert!(matches!("shift a = night".parse(), Ok(GroupName::Short(_))));
        assert!("cn=Ops, Night,dc=test".parse::<GroupName>().is_err());
    }
}
