//! The one interface over both kinds of directory, and the guards that hold for both.

use std::fmt;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};
use tagward_core::{AccountId, GroupName, Identity, Name};
use tokio::time::Instant;

use crate::account::Credential;
use crate::built_in::BuiltIn;
use crate::ldap::Ldap;
use crate::{
    Account, BuiltInSettings, Diagnosis, Error, LdapSettings, Refreshed, ServerHealth, SettingsError, Standing,
    Unholdable, UserSource,
};

/// A server hangs up on an oversized request, and that must not pass for an outage.
const MAX_TEXT_BYTES: usize = 1024;

/// LDAP or the built-in directory. Clones share their connections and limits.
#[derive(Clone)]
pub struct Directory(Arc<Backend>);

enum Backend {
    Ldap(Box<Ldap>),
    BuiltIn(BuiltIn),
}

impl Directory {
    /// Checks the settings and reads the files that they name. No server is asked until the first question.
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

    /// Begins a sign-in, a refresh or another piece of work. The `timeout` runs from now, over all its questions.
    pub fn inquiry(&self) -> Inquiry<'_> {
        let timeout = match &*self.0 {
            Backend::Ldap(ldap) => ldap.timeout(),
            Backend::BuiltIn(built_in) => built_in.timeout(),
        };
        Inquiry { backend: &self.0, deadline: Instant::now() + timeout }
    }

    /// What is known of each LDAP server, without asking it. Empty for the built-in directory.
    pub fn health(&self) -> Vec<ServerHealth> {
        match &*self.0 {
            Backend::Ldap(ldap) => ldap.health(),
            Backend::BuiltIn(_) => Vec::new(),
        }
    }

    /// Tries each LDAP server on a new connection, and says what to mend. Empty for the built-in directory.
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

/// Questions to a directory that share one deadline. Each may be cancelled by dropping its future.
#[derive(Clone, Copy)]
pub struct Inquiry<'a> {
    backend: &'a Backend,
    deadline: Instant,
}

impl Inquiry<'_> {
    /// The account that a user means by what they typed, in whatever standing. No password is tried.
    pub async fn find(self, typed: &str) -> Result<Option<Account>, Error> {
        if typed.trim().is_empty() || typed.len() > MAX_TEXT_BYTES || typed.contains(char::is_control) {
            return Ok(None);
        }
        match self.backend {
            Backend::Ldap(ldap) => ldap.find(typed, self.deadline).await,
            Backend::BuiltIn(built_in) => built_in.find(typed, self.deadline).await,
        }
    }

    /// Whether this password signs the account in now. Call it whatever the standing: a disabled account gives `false`,
    /// and only the server knows for certain whether a lock-out has run out.
    pub async fn verify(self, account: &Account, password: &SecretString) -> Result<bool, Error> {
        if !is_usable(password) || account.standing == Standing::Disabled {
            return Ok(false);
        }
        match (self.backend, &account.credential) {
            (Backend::Ldap(ldap), Credential::BindAs(dn)) => ldap.verify(dn, password, self.deadline).await,
            (Backend::BuiltIn(built_in), Credential::Hash(hash)) => {
                built_in.verify(Some(hash), password, self.deadline).await
            }
            _ => Ok(false),
        }
    }

    /// Stands in for [`Self::verify`] where no account was found, so that the built-in directory takes as long over an
    /// unknown user as over a wrong password.
    pub async fn verify_decoy(self, password: &SecretString) -> Result<(), Error> {
        match self.backend {
            Backend::BuiltIn(built_in) if is_usable(password) => {
                built_in.verify(None, password, self.deadline).await.map(drop)
            }
            _ => Ok(()),
        }
    }

    /// The account with all its groups. `None` if it is disabled, or has gone since it was found.
    pub async fn identity(self, account: &Account) -> Result<Option<Identity>, Error> {
        Ok(match self.refresh(&account.id).await? {
            Refreshed::Current(identity) => Some(identity),
            Refreshed::Disabled | Refreshed::Gone => None,
        })
    }

    /// Looks an account up by the directory's own identity, so that a namesake never stands in for it.
    pub async fn refresh(self, account: &AccountId) -> Result<Refreshed, Error> {
        match self.backend {
            Backend::Ldap(ldap) => ldap.refresh(account, self.deadline).await,
            Backend::BuiltIn(built_in) => built_in.refresh(account, self.deadline).await,
        }
    }

    /// Why no session can hold a group of this name, or `None` if one can. The built-in directory's groups are labels
    /// that a user can be given at any time, so there every name will do.
    pub async fn check_group(self, group: &GroupName) -> Result<Option<Unholdable>, Error> {
        match self.backend {
            Backend::Ldap(ldap) => ldap.check_group(group, self.deadline).await,
            Backend::BuiltIn(_) => Ok(None),
        }
    }

    /// The people whose sessions would hold this group, through nested groups too, in order. Disabled accounts are left
    /// out, and a group that no session can hold has nobody.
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

/// A bind with an empty password is an anonymous bind, which succeeds. A server written in C may stop reading at a NUL.
pub(crate) fn is_usable(password: &SecretString) -> bool {
    let password = password.expose_secret();
    !password.is_empty() && password.len() <= MAX_TEXT_BYTES && !password.contains('\0')
}
