//! One interface for both kinds of directory, with the input checks that both need.

use std::fmt;
use std::sync::Arc;

use futures_util::future::join_all;
use secrecy::SecretString;
use tagward_core::{AccountId, GroupName, Identity, Name};
use tokio::time::Instant;

use crate::account::{Credential, MAX_TEXT_BYTES, is_usable_password};
use crate::built_in::BuiltIn;
use crate::domains::Domains;
use crate::{
    Account, AccountStatus, BuiltInSettings, Diagnosis, Error, LdapSettings, Refreshed, Refusal, ServerHealth,
    SettingsError, TrustDiagnosis, UnusableGroup, UserSource,
};

/// LDAP or the built-in directory. Clones share their connections and limits.
#[derive(Clone)]
pub struct Directory(Arc<Backend>);

enum Backend {
    Ldap(Box<Domains>),
    BuiltIn(BuiltIn),
}

impl Directory {
    /// Validates the settings and reads the files that they name. It does not connect yet.
    pub fn ldap(settings: &LdapSettings) -> Result<Self, SettingsError> {
        Ok(Self(Arc::new(Backend::Ldap(Box::new(Domains::new(settings)?)))))
    }

    /// The directory of the users that `source` stores.
    pub fn built_in(source: Arc<dyn UserSource>, settings: &BuiltInSettings) -> Self {
        Self(Arc::new(Backend::BuiltIn(BuiltIn::new(source, settings))))
    }

    /// Whether this is LDAP.
    pub fn is_ldap(&self) -> bool {
        matches!(*self.0, Backend::Ldap(_))
    }

    /// Starts the lookups of one sign-in, refresh or other task. Those in one domain must together finish within its
    /// `timeout`.
    pub fn lookup(&self) -> Lookup<'_> {
        Lookup { backend: &self.0, began: Instant::now() }
    }

    pub(crate) fn ldap_domains(&self) -> Option<&Domains> {
        if let Backend::Ldap(domains) = &*self.0 { Some(domains) } else { None }
    }

    /// The further domain that an account belongs to.
    pub fn domain_of_account(&self, account: &AccountId) -> Option<&Name> {
        self.ldap_domains()?.prefix_of(account.as_str())
    }

    /// The further domain of a user whom a policy names.
    pub fn domain_of_user(&self, user: &Name) -> Option<&Name> {
        self.ldap_domains()?.prefix_of(user.as_str())
    }

    /// The further domain of a group that a policy names, as far as that is known without asking.
    pub fn domain_of_group(&self, group: &GroupName) -> Option<&Name> {
        self.ldap_domains()?.prefix_of_group(group)
    }

    /// A typed name as a policy would write it, as far as that is known without asking: `alice` for `CORP\alice`.
    pub fn usual_spelling(&self, typed: &str) -> String {
        self.ldap_domains().map_or_else(|| typed.trim().to_owned(), |domains| domains.usual_spelling(typed))
    }

    /// Whether a failed refresh of this account is an outage, and not a fault in its own entry: a domain that it needs
    /// has no server in use. With the built-in directory it always is.
    pub fn is_down_for(&self, account: &AccountId) -> bool {
        self.ldap_domains().is_none_or(|domains| domains.is_down_for(account))
    }

    /// What is known of each LDAP server of every domain, without asking it. Empty for the built-in directory.
    pub fn health(&self) -> Vec<ServerHealth> {
        let mut servers = Vec::new();
        for (domain, ldap) in self.ldap_domains().into_iter().flat_map(Domains::each) {
            servers.extend(ldap.health().into_iter().map(|server| ServerHealth { domain: domain.cloned(), ..server }));
        }
        servers
    }

    /// Tests each LDAP server on a new connection, and says how to fix a failure. Empty for the built-in directory.
    pub async fn diagnose(&self) -> Vec<Diagnosis> {
        let mut tests = Vec::new();
        for (domain, ldap) in self.ldap_domains().into_iter().flat_map(Domains::each) {
            tests.push(async move {
                let servers = ldap.diagnose().await.into_iter();
                servers.map(|server| Diagnosis { domain: domain.cloned(), ..server }).collect::<Vec<_>>()
            });
        }
        join_all(tests).await.concat()
    }

    /// Whether users of further domains would not be found in a group that is hidden from the first domain's service
    /// account, because that account may not read which groups a foreign member is in.
    pub async fn may_miss_hidden_groups(&self) -> bool {
        let Some(domains) = self.ldap_domains() else { return false };
        domains.may_miss_hidden_groups().await
    }

    /// Whether that holds for the group with this SID, which [`Lookup::check_group`] did not see. Only the first
    /// domain's groups are found by a search: the others are in the user's token, hidden or not.
    pub async fn may_miss_members_of(&self, group: &GroupName) -> bool {
        let Some(domains) = self.ldap_domains() else { return false };
        domains.may_miss_members_of(group).await
    }

    /// Tests each further domain together with the first.
    pub async fn diagnose_trusts(&self) -> Vec<TrustDiagnosis> {
        let Some(domains) = self.ldap_domains() else { return Vec::new() };
        domains.diagnose_trusts().await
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
    began: Instant,
}

impl Lookup<'_> {
    /// Finds the account for a user name as it was typed, whatever the account's status. No password is checked.
    pub async fn find(self, typed: &str) -> Result<Option<Account>, Error> {
        if typed.trim().is_empty() || typed.len() > MAX_TEXT_BYTES || typed.contains(char::is_control) {
            return Ok(None);
        }
        match self.backend {
            Backend::Ldap(domains) => domains.find(typed, self.began).await,
            Backend::BuiltIn(built_in) => built_in.find(typed, self.began + built_in.timeout()).await,
        }
    }

    /// Whether this password signs the account in now, and why not. Call it whatever the account's status: only the
    /// server knows for certain whether a lock-out has ended.
    pub async fn verify(self, account: &Account, password: &SecretString) -> Result<Result<(), Refusal>, Error> {
        match (self.backend, &account.credential) {
            _ if account.status == AccountStatus::Disabled => Ok(Err(Refusal::Disabled)),
            _ if !is_usable_password(password) => Ok(Err(Refusal::WrongPassword)),
            (Backend::Ldap(domains), Credential::BindAs(dn)) => {
                let home = domains.home_of(&account.id);
                home.verify(account, dn, password, self.began + home.timeout()).await
            }
            (Backend::BuiltIn(built_in), Credential::Hash(hash, _)) => {
                let is_right = built_in.verify(Some(hash), password, self.began + built_in.timeout()).await?;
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
                built_in.verify(None, password, self.began + built_in.timeout()).await.map(drop)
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
            Backend::Ldap(domains) => domains.refresh(account, self.began).await,
            Backend::BuiltIn(built_in) => built_in.refresh(account, self.began + built_in.timeout()).await,
        }
    }

    /// The own names of the accounts that have these names, whatever their status. A name that is missing from the
    /// answer is no account's own name, so a `user:` grant to it matches nobody.
    pub async fn user_names(self, names: &[Name]) -> Result<Vec<Name>, Error> {
        match self.backend {
            Backend::Ldap(domains) => domains.user_names(names, self.began).await,
            Backend::BuiltIn(built_in) => built_in.user_names(names, self.began + built_in.timeout()).await,
        }
    }

    /// Why no session can have this group, or `None` if one can. In the built-in directory every name is accepted,
    /// because a user can be given any group at any time.
    pub async fn check_group(self, group: &GroupName) -> Result<Option<UnusableGroup>, Error> {
        match self.backend {
            Backend::Ldap(domains) => domains.check_group(group).await,
            Backend::BuiltIn(_) => Ok(None),
        }
    }

    /// The sorted names of the group's members, including those of nested groups. Disabled accounts are left out. A
    /// group that no session can have has no members.
    pub async fn members(self, group: &GroupName) -> Result<Vec<Name>, Error> {
        let mut names = match self.backend {
            Backend::Ldap(domains) => domains.members(group).await?,
            Backend::BuiltIn(built_in) => built_in.members(group, self.began + built_in.timeout()).await?,
        };
        names.sort();
        names.dedup();
        Ok(names)
    }
}
