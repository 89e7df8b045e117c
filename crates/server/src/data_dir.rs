//! The data directory, which holds the embedded store, the snapshot and the audit spool.

use std::{
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use crate::{error::StartError, settings::Settings};

/// Creates a directory that only its owner can read, with its parents.
pub(crate) fn create_private_dir(path: &Path) -> std::io::Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Where the data directory is, whether or not it exists.
pub(crate) fn path(settings: &Settings) -> Option<PathBuf> {
    let absolute = |variable| std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let users = || absolute("XDG_DATA_HOME").or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    settings.data_dir.clone().or_else(|| Some(users()?.join("tagward")))
}

/// Creates the data directory if it is missing, and returns its path.
pub(crate) fn prepare(settings: &Settings) -> Result<PathBuf, StartError> {
    let path =
        path(settings).ok_or_else(|| StartError::setting("data_dir", "set it: this user has no home directory"))?;
    create_private_dir(&path)
        .map_err(|error| StartError::setting("data_dir", format!("{}: {error}", path.display())))?;
    Ok(path)
}
