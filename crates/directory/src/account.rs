//! What a directory says about an account or a group.

use secrecy::{ExposeSecret, SecretString};
use tagward_core::{AccountId, GroupName, Identity, Name};

use crate::Refusal;

/// Longer names and passwords are not sent: a server would close the connection, which would look like an outage.
pub(crate) const MAX_TEXT_BYTES: usize = 1024;

/// Refuses an empty password, which LDAP accepts as an anonymous bind, and a NUL, at which a server may stop reading.
pub(crate) fn is_usable_password(password: &SecretString) -> bool {
    let password = password.expose_secret();
    !password.is_empty() && password.len() <= MAX_TEXT_BYTES && !password.contains('\0')
}

/// An account as it was found, before any password is checked.
#[derive(Clone, Debug)]
pub struct Account {
    /// The directory's id for it. It is the same for every spelling, and different if the account is created again.
    pub id: AccountId,
    /// Its name as the directory spells it. `user:` grants are matched against this.
    pub name: Name,
    /// The person's full name, if the directory has one. It is for the audit trail, and never decides anything.
    pub full_name: Option<String>,
    /// Whether it may sign in.
    pub status: AccountStatus,
    /// Why its entry says that even the right password would be refused now. Open sessions are not affected, and nor
    /// are sign-ins that a gateway vouches for.
    pub restriction: Option<Refusal>,
    pub(crate) credential: Credential,
}

/// What a password is checked against.
#[derive(Clone, Debug)]
pub(crate) enum Credential {
    BindAs(String),
    /// With the groups of the same row, so that a sign-in reads the store only once.
    Hash(SecretString, Vec<GroupName>),
}

/// Whether an account may sign in, and whether its open sessions go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccountStatus {
    /// The account is active.
    Active,
    /// Locked out after wrong passwords. Open sessions continue, or anyone could end them by guessing passwords.
    LockedOut,
    /// Disabled, expired, or locked by an administrator.
    Disabled,
}

/// The result of looking an account up again.
#[derive(Clone, Debug)]
pub enum Refreshed {
    /// Its sessions continue, with this name and these groups. It may be locked out.
    Current(Identity),
    /// Disabled, expired, or locked by an administrator.
    Disabled,
    /// Deleted, or no longer among the users that the settings describe.
    Gone,
}

/// Why no session can have a group, so that a deny to it would match nobody. The text follows the group's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UnusableGroup {
    /// Nothing has that name.
    #[error("is not in the directory")]
    Unknown,
    /// The service account sees no group with that SID. Sessions hold the SID all the same if the group is only hidden,
    /// so this alone does not show that a deny matches nobody.
    #[error("is not a group that the service account can see")]
    Unseen,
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
