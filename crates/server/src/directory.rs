//! The connection to the directory of users, which is LDAP or the built-in one. It times every call.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use secrecy::SecretString;
use tagward_core::{AccountId, GroupName, Identity, Moment, Name};
use tagward_directory::{
    Account, BuiltInSettings, Directory, Error, LdapSettings, Lookup, Refreshed, Refusal, SourceResult, StoredUser,
    UnusableGroup, UserSource,
};
use tagward_store::{Store, User, UserSelector};

use crate::{batcher::Batcher, clock, data_dir, error::StartError, metrics::Metrics, settings::Settings};

/// Opens LDAP if the settings name it, and otherwise the built-in directory, whose users are in the store. It must be
/// called inside a Tokio runtime.
pub fn open_directory(settings: &Settings, store: &Store) -> Result<Directory, StartError> {
    if let Some(ldap) = &settings.ldap {
        return open_ldap(settings, ldap);
    }
    let mut built_in = BuiltInSettings::default();
    built_in.max_groups = settings.limits.max_groups.get();
    Ok(Directory::built_in(Arc::new(StoredUsers::start(store)), &built_in))
}

pub(crate) fn open_ldap(settings: &Settings, ldap: &LdapSettings) -> Result<Directory, StartError> {
    let mut ldap = ldap.clone();
    (ldap.max_groups, ldap.state_dir) = (settings.limits.max_groups.get(), data_dir::existing_or_users(settings));
    Ok(Directory::ldap(&ldap)?)
}

/// Lookups that wait together share one query.
struct StoredUsers {
    store: Store,
    lookups: Batcher<UserSelector, Option<User>>,
}

impl StoredUsers {
    fn start(store: &Store) -> Self {
        let shared = store.clone();
        let lookups = Batcher::start(move |selectors: Vec<_>| {
            let store = shared.clone();
            async move { store.find_users(&selectors).await }
        });
        Self { store: store.clone(), lookups }
    }
}

fn stored(user: User) -> StoredUser {
    StoredUser { id: user.id, name: user.name, password_hash: user.password_hash, groups: user.groups }
}

/// A wait for a connection is overload, and must not pass for an outage of the directory.
fn source_error(error: tagward_store::Error) -> Box<dyn std::error::Error + Send + Sync> {
    match error {
        tagward_store::Error::Busy(_) => Error::Busy("a connection to the database (database.pool_size)").into(),
        error => error.into(),
    }
}

impl UserSource for StoredUsers {
    fn by_name<'a>(&'a self, name: &'a Name) -> BoxFuture<'a, SourceResult<Option<StoredUser>>> {
        Box::pin(async move {
            Ok(self.lookups.call(UserSelector::Name(name.clone())).await.map_err(source_error)?.map(stored))
        })
    }

    fn by_id<'a>(&'a self, id: &'a AccountId) -> BoxFuture<'a, SourceResult<Option<StoredUser>>> {
        Box::pin(
            async move { Ok(self.lookups.call(UserSelector::Id(id.clone())).await.map_err(source_error)?.map(stored)) },
        )
    }

    fn list(&self) -> BoxFuture<'_, SourceResult<Vec<StoredUser>>> {
        Box::pin(
            async move { Ok(self.store.list_users().await.map_err(source_error)?.into_iter().map(stored).collect()) },
        )
    }
}

#[derive(Debug)]
pub(crate) struct DirectoryClient {
    directory: Directory,
    metrics: Arc<Metrics>,
}

impl DirectoryClient {
    pub(crate) fn new(directory: Directory, metrics: Arc<Metrics>) -> Self {
        Self { directory, metrics }
    }

    /// The directory itself, for its kind and health, and for calls that should not show in the metrics.
    pub(crate) fn backend(&self) -> &Directory {
        &self.directory
    }

    pub(crate) fn set_gauges(&self) {
        let refusing = self.directory.health().iter().filter(|server| server.refuses_password).count();
        self.metrics.directory_password_refused.set(refusing.try_into().unwrap_or(i64::MAX));
    }

    async fn time<T>(&self, call: &'static str, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        self.metrics.directory.time(call, |_| true, Box::pin(work)).await
    }

    /// Finds the account that a user means by what they typed. The rest of the lookup shares this call's deadline.
    pub(crate) async fn find(&self, typed: &str) -> Result<UserLookup<'_>, Error> {
        let (lookup, began) = (self.directory.lookup(), clock::now());
        Ok(UserLookup { client: self, lookup, began, account: self.time("find", lookup.find(typed)).await? })
    }

    /// An account's present status and groups.
    pub(crate) async fn refresh(&self, account: &AccountId) -> Result<Refreshed, Error> {
        self.time("refresh", self.directory.lookup().refresh(account)).await
    }

    /// Why no session can be in this group, or `None` if one can.
    pub(crate) async fn check_group(&self, group: &GroupName) -> Result<Option<UnusableGroup>, Error> {
        self.time("check_group", self.directory.lookup().check_group(group)).await
    }

    /// The own names of the accounts that have these names.
    pub(crate) async fn user_names(&self, names: &[Name]) -> Result<Vec<Name>, Error> {
        self.time("check_users", self.directory.lookup().user_names(names)).await
    }

    pub(crate) async fn members(&self, group: &GroupName) -> Result<Vec<Name>, Error> {
        self.time("members", self.directory.lookup().members(group)).await
    }
}

/// The result of looking for a user, from which their password can be checked and their groups read.
pub(crate) struct UserLookup<'a> {
    client: &'a DirectoryClient,
    lookup: Lookup<'a>,
    began: Moment,
    pub(crate) account: Option<Account>,
}

impl UserLookup<'_> {
    /// A missing account takes as long as a wrong password, so it does not reveal who exists.
    pub(crate) async fn verify(&self, password: &SecretString) -> Result<Result<(), Refusal>, Error> {
        match &self.account {
            Some(account) => self.client.time("verify", self.lookup.verify(account, password)).await,
            None => self.lookup.verify_decoy(password).await.map(|()| Err(Refusal::UnknownUser)),
        }
    }

    /// The user with all their groups, or `None` if the account is missing or disabled.
    pub(crate) async fn identity(&self) -> Result<Option<Identity>, Error> {
        let Some(account) = &self.account else { return Ok(None) };
        self.client.time("groups", self.lookup.identity(account)).await
    }

    /// From when the age of those groups counts, if they are asked for now. The built-in directory reads them with the
    /// account.
    pub(crate) fn groups_dated(&self) -> Moment {
        if self.client.directory.is_ldap() { clock::now() } else { self.began }
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{Fixture, PASSWORD};

    #[tokio::test]
    async fn an_unknown_user_has_no_right_password_and_no_groups() {
        let fixture = Fixture::new(|_| {}).await;
        for (typed, right, groups) in [("ALICE", true, Some(1)), ("nobody", false, None)] {
            let user = fixture.resources.directory.find(typed).await.unwrap();
            assert_eq!(user.verify(&PASSWORD.into()).await.unwrap().is_ok(), right);
            assert_eq!(user.identity().await.unwrap().map(|identity| identity.groups.len()), groups);
        }
    }
}
