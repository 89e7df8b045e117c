//! The built-in directory: users that tagward stores itself.

mod hashing;

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use secrecy::SecretString;
use tagward_core::{AccountId, Group, GroupName, Identity, Name};
use tokio::time::{Instant, timeout_at};

use self::hashing::Hasher;
pub use self::hashing::hash_password;
use crate::account::Credential;
use crate::{Account, AccountStatus, Error, Refreshed};

/// A user of the built-in directory.
#[derive(Clone, Debug)]
pub struct StoredUser {
    /// The account's id. It is never reused, even for a user of the same name.
    pub id: AccountId,
    /// The name to sign in with.
    pub name: Name,
    /// The result of [`hash_password`].
    pub password_hash: SecretString,
    /// The user's groups.
    pub groups: Vec<GroupName>,
}

/// A [`UserSource`]'s answer. The error's text is shown, so it must hold no secret. [`Error::Busy`] is passed on.
pub type SourceResult<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Where the built-in directory reads its users.
pub trait UserSource: Send + Sync + 'static {
    /// The user of that name.
    fn by_name<'a>(&'a self, name: &'a Name) -> BoxFuture<'a, SourceResult<Option<StoredUser>>>;
    /// The user with that id.
    fn by_id<'a>(&'a self, id: &'a AccountId) -> BoxFuture<'a, SourceResult<Option<StoredUser>>>;
    /// Every user.
    fn list(&self) -> BoxFuture<'_, SourceResult<Vec<StoredUser>>>;
}

/// The limits of the built-in directory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BuiltInSettings {
    /// The time limit for the lookups of one sign-in or refresh. Default: 10 seconds.
    pub timeout: Duration,
    /// How many passwords are hashed at once, at 19 MiB each: half the cores, and at most 4.
    pub hashing_threads: NonZeroUsize,
    /// How many more passwords may wait to be hashed. Default: 128.
    pub hashing_queue: usize,
    /// The most groups that one user may have: 10,000.
    pub max_groups: usize,
}

impl Default for BuiltInSettings {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        Self {
            timeout: Duration::from_secs(10),
            hashing_threads: NonZeroUsize::new((cores / 2).min(4)).unwrap_or(NonZeroUsize::MIN),
            hashing_queue: 128,
            max_groups: 10_000,
        }
    }
}

pub(crate) struct BuiltIn {
    source: Arc<dyn UserSource>,
    hasher: Hasher,
    settings: BuiltInSettings,
}

impl BuiltIn {
    pub(crate) fn new(source: Arc<dyn UserSource>, settings: &BuiltInSettings) -> Self {
        let hasher = Hasher::new(settings.hashing_threads.get(), settings.hashing_queue);
        Self { source, hasher, settings: settings.clone() }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    pub(crate) async fn find(&self, typed: &str, deadline: Instant) -> Result<Option<Account>, Error> {
        let Ok(name) = typed.parse::<Name>() else { return Ok(None) };
        Ok(read(self.source.by_name(&name), deadline).await?.map(|user| Account {
            full_name: None,
            id: user.id,
            name: user.name,
            status: AccountStatus::Active,
            restriction: None,
            credential: Credential::Hash(user.password_hash, user.groups),
        }))
    }

    /// Without a hash it takes the same time, and returns `false`.
    pub(crate) async fn verify(
        &self,
        hash: Option<&SecretString>,
        password: &SecretString,
        deadline: Instant,
    ) -> Result<bool, Error> {
        self.hasher.verify(hash.cloned(), password.clone(), deadline).await
    }

    pub(crate) async fn refresh(&self, id: &AccountId, deadline: Instant) -> Result<Refreshed, Error> {
        let Some(user) = read(self.source.by_id(id), deadline).await? else { return Ok(Refreshed::Gone) };
        self.identity(user.id, user.name, user.groups).map(Refreshed::Current)
    }

    pub(crate) fn identity(&self, account: AccountId, user: Name, groups: Vec<GroupName>) -> Result<Identity, Error> {
        Error::check_group_count(groups.len(), self.settings.max_groups)?;
        Ok(Identity { account, user, groups: groups.into_iter().map(Group::from).collect() })
    }

    pub(crate) async fn user_names(&self, names: &[Name], deadline: Instant) -> Result<Vec<Name>, Error> {
        if let [name] = names {
            return Ok(read(self.source.by_name(name), deadline).await?.into_iter().map(|user| user.name).collect());
        }
        let (users, wanted) = (read(self.source.list(), deadline).await?, names.iter().collect::<HashSet<_>>());
        Ok(users.into_iter().map(|user| user.name).filter(|name| wanted.contains(name)).collect())
    }

    pub(crate) async fn members(&self, group: &GroupName, deadline: Instant) -> Result<Vec<Name>, Error> {
        let users = read(self.source.list(), deadline).await?;
        Ok(users.into_iter().filter(|user| user.groups.contains(group)).map(|user| user.name).collect())
    }
}

async fn read<T>(answer: BoxFuture<'_, SourceResult<T>>, deadline: Instant) -> Result<T, Error> {
    let cause = match timeout_at(deadline, answer).await {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) if let Some(&Error::Busy(what)) = error.downcast_ref() => return Err(Error::Busy(what)),
        Ok(Err(error)) => error.to_string().replace(char::is_control, " "),
        Err(_) => "no answer in time".to_owned(),
    };
    Err(Error::Unavailable(format!("cannot read the stored users: {cause}")))
}
