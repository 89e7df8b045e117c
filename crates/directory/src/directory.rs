//! One interface for both kinds of directory, with the input checks that both need.

use std::fmt;
use std::sync::Arc;

use secrecy::SecretString;
use tagward_core::{AccountId, GroupName, Identity, Name};
use tokio::time::Instant;

use crate::account::{Credential, MAX_TEXT_BYTES, is_usable_password};
use crate::built_in::BuiltIn;
use crate::ldap::Ldap;
use crate::{
    Account, AccountStatus, BuiltInSettings, Diagnosis, Error, LdapSettings, Refreshed, Refusal, ServerHealth,
    SettingsError, UnusableGroup, UserSource,
};

/// LDAP or the built-in directory. Clones share their connections and limits.
#[derive(Clone)]
pub struct Directory(Arc<Backend>);

enum Backend {
    Ldap(Box<Ldap>),
    BuiltIn(BuiltIn),
}

impl Directory {
    /// Validates the settings and reads the files that they name. It does not connect yet.
    pub fn ldap(settings: &LdapSettings) -> Result<Self, SettingsError> {
        Ok(Self(Arc::new(Backend::Ldap(Box::new(Ldap::new(settings)?)))))
    }

    /// The directory of the users that `source` stores.
    pub fn built_in(source: Arc<dyn UserSource>, settings: &BuiltInSettings) -> Self {
        Self(Arc::new(Backend::BuiltIn(BuiltIn::new(source, settings))))
    }

    /// Whether this is LDAP.
    pub fn is_ldap(&self) -> bool {
        matches!(*self.0, Backend::Ldap(_))
    }

    /// Starts the lookups of one sign-in, refresh or other task. Together they must finish within the `timeout`.
    pub fn lookup(&self) -> Lookup<'_> {
        let timeout = match &*self.0 {
            Backend::Ldap(ldap) => ldap.timeout(),
            Backend::BuiltIn(built_in) => built_in.timeout(),
        };
        Lookup { backend: &self.0, deadline: Instant::now() + timeout }
    }

    /// What is known of each LDAP server, without asking it. Empty for the built-in directory.
    pub fn health(&self) -> Vec<ServerHealth> {
        match &*self.0 {
            Backend::Ldap(ldap) => ldap.health(),
            Backend::BuiltIn(_) => Vec::new(),
        }
    }

    /// Tests each LDAP server on a new connection, and says how to fix a failure. Empty for the built-in directory.
    pub async fn diagnose(&self) -> Vec<Diagnosis> {
        match &*self.0 {
            Backend::Ldap(ldap) => ldap.diagnose().await,
            Backend::BuiltIn(_) => Vec::new(),
        }
    }
}

impl fmt::Debug for Directory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_ldap() { "Directory(LDAP)" } else { "Directory(built-in)" })
    }
}

/// Directory lookups that share one deadline. Each can be cancelled by dropping its future.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    backend: &'a Backend,
    deadline: Instant,
}

impl Lookup<'_> {
    /// Finds the account for a user name as it was typed, whatever the account's status. No password is checked.
    pub async fn find(self, typed: &str) -> Result<Option<Account>, Error> {
        if typed.trim().is_empty() || typed.len() > MAX_TEXT_BYTES || typed.contains(char::is_control) {
            return Ok(None);
        }
        match self.backend {
            Backend::Ldap(ldap) => ldap.find(typed, self.deadline).await,
            Backend::BuiltIn(built_in) => built_in.find(typed, self.deadline).await,
        }
    }

    /// Whether this password signs the account in now, and why not. Call it whatever the account's status: only the
    /// server knows for certain whether a lock-out has ended.
    pub async fn verify(self, account: &Account, password: &SecretString) -> Result<Result<(), Refusal>, Error> {
        match (self.backend, &account.credential) {
            _ if account.status == AccountStatus::Disabled => Ok(Err(Refusal::Disabled)),
            _ if !is_usable_password(password) => Ok(Err(Refusal::WrongPassword)),
            (Backend::Ldap(ldap), Credential::BindAs(dn)) => ldap.verify(account, dn, password, self.deadline).await,
            (Backend::BuiltIn(built_in), Credential::Hash(hash, _)) => {
                let is_right = built_in.verify(Some(hash), password, self.deadline).await?;
                Ok(if is_right { Ok(()) } else { Err(Refusal::WrongPassword) })
            }
            _ => Ok(Err(Refusal::UnknownUser)),
        }
    }

    /// Call this instead of [`Self::verify`] if no account was found. The built-in directory then takes as long for an
    /// unknown user as for a wrong password, so timing does not reveal which users exist.
    pub async fn verify_decoy(self, password: &SecretString) -> Result<(), Error> {
        match self.backend {
            Backend::BuiltIn(built_in) if is_usable_password(password) => {
                built_in.verify(None, password, self.deadline).await.map(drop)
            }
            _ => Ok(()),
        }
    }

    /// The account with all its groups. `None` if it is disabled, or has gone since it was found in LDAP. The built-in
    /// directory gives the groups that it had when it was found.
    pub async fn identity(self, account: &Account) -> Result<Option<Identity>, Error> {
        if let (Backend::BuiltIn(built_in), Credential::Hash(_, groups)) = (self.backend, &account.credential) {
            return built_in.identity(account.id.clone(), account.name.clone(), groups.clone()).map(Some);
        }
        Ok(match self.refresh(&account.id).await? {
            Refreshed::Current(identity) => Some(identity),
            Refreshed::Disabled | Refreshed::Gone => None,
        })
    }

    /// Looks an account up by its id, so that another account with the same name is never mistaken for it.
    pub async fn refresh(self, account: &AccountId) -> Result<Refreshed, Error> {
        match self.backend {
            Backend::Ldap(ldap) => ldap.refresh(account, self.deadline).await,
            Backend::BuiltIn(built_in) => built_in.refresh(account, self.deadline).await,
        }
    }

    /// Why no session can have this group, or `None` if one can. In the built-in directory every name is accepted,
    /// because a user can be given any group at any time.
    pub async fn check_group(self, group: &GroupName) -> Result<Option<UnusableGroup>, Error> {
        match self.backend {
            Backend::Ldap(ldap) => ldap.check_group(group, self.deadline).await,
            Backend::BuiltIn(_) => Ok(None),
        }
    }

    /// The sorted names of the group's members, including those of nested groups. Disabled accounts are left out. A
    /// group that no session can have has no members.
    pub async fn members(self, group: &GroupName) -> Result<Vec<Name>, Error> {
        let mut names = match self.backend {
            Backend::Ldap(ldap) => ldap.members(group, self.deadline).await?,
            Backend::BuiltIn(built_in) => built_in.members(group, self.deadline).await?,
        };
        names.sort();
        names.dedup();
        Ok(names)
    }
}
