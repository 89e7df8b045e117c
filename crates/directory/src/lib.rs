//! Who a user is: LDAP and the built-in directory of tagward.
//!
//! A sign-in is one [`Inquiry`]: [`find`](Inquiry::find) the account, [`verify`](Inquiry::verify) its password, then
//! read its [`identity`](Inquiry::identity). An error is never an empty or a shorter list of groups.
//!
//! It is the inside of the `tagward` command, and any release may change it. Programs should use HTTP or
//! `tagward-client`.

#![doc(hidden)]

mod account;
mod built_in;
mod directory;
mod error;
mod ldap;

pub use account::{Account, Refreshed, Standing, Unholdable};
pub use built_in::{BuiltInSettings, SourceResult, StoredUser, UserSource, hash_password};
pub use directory::{Directory, Inquiry};
pub use error::{Error, PasswordError, SettingsError};
pub use ldap::{Diagnosis, Failure, Flavor, LdapSettings, ServerHealth, Step};
