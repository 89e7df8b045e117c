//! Who a user is: LDAP and the built-in directory of tagward.
//!
//! A sign-in is one [`Lookup`]: [`find`](Lookup::find) the account, [`verify`](Lookup::verify) its password, then
//! read its [`identity`](Lookup::identity). An error is never an empty or a shorter list of groups.
//!
//! It is the inside of the `tagward` command, and any release may change it. Programs should use HTTP or
//! `tagward-client`.

#![doc(hidden)]

mod account;
mod built_in;
mod directory;
mod domains;
mod error;
mod ldap;
mod refusal;
mod suggestion;

pub use account::{Account, AccountStatus, Refreshed, UnusableGroup};
pub use built_in::{BuiltInSettings, SourceResult, StoredUser, UserSource, hash_password};
pub use directory::{Directory, Lookup};
pub use domains::TrustDiagnosis;
pub use error::{Error, PasswordError, SettingsError};
pub use ldap::{Diagnosis, Failure, Flavor, LdapSettings, ServerHealth, Step};
pub use refusal::Refusal;
