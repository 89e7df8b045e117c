//! What a directory says about an account or a group.

use secrecy::SecretString;
use tagward_core::{AccountId, Identity, Name};

/// An account as it was found, before any password is checked.
#[derive(Clone, Debug)]
pub struct Account {
    /// The directory's own identity for it: the same for every spelling, and new if the account is created again.
    pub id: AccountId,
    /// Its own name, which `user:` grants go by.
    pub name: Name,
    /// Whether it may sign in.
    pub standing: Standing,
    pub(crate) credential: Credential,
}

/// What a password is checked against.
#[derive(Clone, Debug)]
pub(crate) enum Credential {
    BindAs(String),
    Hash(SecretString),
}

/// Whether an account may sign in, and whether its open sessions go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It may.
    Good,
    /// Locked out for wrong passwords. That stops only new sign-ins and signatures, or anyone could end a shift.
    LockedOut,
    /// Disabled, expired, or locked by an administrator.
    Disabled,
}

/// What has become of an account.
#[derive(Clone, Debug)]
pub enum Refreshed {
    /// Its sessions go on, with this name and these groups. It may be locked out.
    Current(Identity),
    /// Disabled, expired, or locked by an administrator.
    Disabled,
    /// Deleted, or no longer among the users that the settings describe.
    Gone,
}

/// Why no session can hold a group, so that a deny to it would match nobody. It reads on from the group's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unholdable {
    /// Nothing has that name.
    #[error("is not in the directory")]
    Unknown,
    /// Something else has that name.
    #[error("is in the directory, but is not a group")]
    NotAGroup,
    /// Active Directory gives such a group to no session.
    #[error("is a distribution list, not a security group")]
    DistributionList,
    /// The group with that name has no short name. This is its DN.
    #[error("is not directly under ldap.group_base: name it by its DN, {0:?}")]
    OutsideGroupBase(String),
    /// The DN is not below this one, where groups are searched.
    #[error("is not under {0:?}, where groups are searched")]
    OutsideSearchBase(String),
    /// A SID was given to a directory that has none.
    #[error("is a SID, which only Active Directory has")]
    NoSids,
}
