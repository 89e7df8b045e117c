//! Makes the store and the directory that the settings describe.

use std::{
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use futures_util::future::BoxFuture;
use secrecy::{ExposeSecret, SecretString};
use tagward_core::{AccountId, Name};
use tagward_directory::{BuiltInSettings, Directory, SourceResult, StoredUser, UserSource};
use tagward_store::{Options, Store, User};

use crate::settings::Settings;

/// Why the service, or a command that works on its store, cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is wrong.
    #[error("{setting}: {problem}")]
    Setting {
        /// Its name.
        setting: &'static str,
        /// What is wrong with it.
        problem: String,
    },
    /// A setting of `[ldap]` is wrong.
    #[error(transparent)]
    Ldap(#[from] tagward_directory::SettingsError),
    /// The database cannot be used as it is.
    #[error(transparent)]
    Store(#[from] tagward_store::Error),
}

impl StartError {
    pub(crate) fn setting(setting: &'static str, problem: impl ToString) -> Self {
        Self::Setting { setting, problem: problem.to_string() }
    }
}

/// Creates a directory that only its owner can read, with its parents.
pub(crate) fn create_private_dir(path: &Path) -> std::io::Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// The data directory, created if need be.
pub(crate) fn data_dir(settings: &Settings) -> Result<PathBuf, StartError> {
    let absolute = |variable| std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let users = || absolute("XDG_DATA_HOME").or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    let path = settings.data_dir.clone().or_else(|| Some(users()?.join("tagward")));
    let path = path.ok_or_else(|| StartError::setting("data_dir", "set it: this user has no home directory"))?;
    create_private_dir(&path)
        .map_err(|error| StartError::setting("data_dir", format!("{}: {error}", path.display())))?;
    Ok(path)
}

/// Opens the store, without connecting yet.
pub fn open_store(settings: &Settings) -> Result<Store, StartError> {
    let mut options = Options::default();
    options.deadline = settings.database.timeout;
    options.max_connections = settings.database.pool_size.get() as usize;
    let (setting, url) = match (&settings.database_url, &settings.database_url_file) {
        (None, None) => return Ok(Store::open_sqlite(&data_dir(settings)?.join("tagward.db"), options)),
        (Some(_), Some(_)) => return Err(StartError::setting("database_url", "set it or database_url_file, not both")),
        (Some(url), None) => ("database_url", url.clone()),
        (None, Some(file)) => ("database_url_file", read_secret("database_url_file", file)?),
    };
    Store::open(&url.expose_secret().trim().into(), options).map_err(|error| StartError::setting(setting, error))
}

fn read_secret(setting: &'static str, file: &Path) -> Result<SecretString, StartError> {
    let wrong = |error: &dyn std::fmt::Display| StartError::setting(setting, format!("{}: {error}", file.display()));
    let bytes = std::fs::read(file).map_err(|error| wrong(&error))?;
    Ok(tagward_formats::text::decode(&bytes).map_err(|error| wrong(&error))?.as_str().into())
}

/// LDAP if the settings name it, and otherwise the users in the store.
pub fn open_directory(settings: &Settings, store: &Store) -> Result<Directory, StartError> {
    let max_groups = settings.limits.max_groups.get();
    if let Some(mut ldap) = settings.ldap.clone() {
        ldap.max_groups = max_groups;
        return Ok(Directory::ldap(&ldap)?);
    }
    let mut built_in = BuiltInSettings::default();
    built_in.max_groups = max_groups;
    Ok(Directory::built_in(Arc::new(StoredUsers(store.clone())), &built_in))
}

struct StoredUsers(Store);

fn stored(user: User) -> StoredUser {
    StoredUser { id: user.id, name: user.name, password_hash: user.password_hash, groups: user.groups }
}

impl UserSource for StoredUsers {
    fn by_name<'a>(&'a self, name: &'a Name) -> BoxFuture<'a, SourceResult<Option<StoredUser>>> {
        Box::pin(async move { Ok(self.0.user_by_name(name).await?.map(stored)) })
    }

    fn by_id<'a>(&'a self, id: &'a AccountId) -> BoxFuture<'a, SourceResult<Option<StoredUser>>> {
        Box::pin(async move { Ok(self.0.user_by_id(id).await?.map(stored)) })
    }

    fn list(&self) -> BoxFuture<'_, SourceResult<Vec<StoredUser>>> {
        Box::pin(async move { Ok(self.0.list_users().await?.into_iter().map(stored).collect()) })
    }
}
