//! The data directory, which holds the embedded store, the snapshot and the audit spool.

use std::{
    fs::File,
    io::{self, BufWriter},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use crate::{error::StartError, settings::Settings};

/// Creates a directory that only its owner can read, with its parents.
pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Replaces a file atomically: a crash leaves either the old file or the new one. To be sure of the new one, sync its
/// directory afterwards.
pub(crate) fn replace_file(file: &Path, fill: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>) -> io::Result<()> {
    let temporary = tempfile::NamedTempFile::new_in(file.parent().ok_or(io::ErrorKind::InvalidInput)?)?;
    let mut out = BufWriter::with_capacity(1 << 16, temporary.as_file());
    fill(&mut out)?;
    out.into_inner()?.sync_all()?;
    temporary.persist(file).map(drop).map_err(|error| error.error)
}

/// The default, which belongs to the user who runs the program.
fn users() -> Option<PathBuf> {
    let data_home = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(data_home.or_else(|| Some(std::env::home_dir()?.join(".local/share")))?.join("tagward"))
}

/// The data directory, or the user's own while that is missing. `doctor` must not create the service's directory,
/// which would then have the wrong owner.
pub(crate) fn existing_or_users(settings: &Settings) -> Option<PathBuf> {
    settings.data_dir.clone().filter(|path| path.is_dir()).or_else(users)
}

/// Where the data directory is, whether or not it exists.
pub(crate) fn path(settings: &Settings) -> Option<PathBuf> {
    settings.data_dir.clone().or_else(users)
}

/// Creates the data directory if it is missing, and returns its path.
pub(crate) fn prepare(settings: &Settings) -> Result<PathBuf, StartError> {
    let path =
        path(settings).ok_or_else(|| StartError::setting("data_dir", "set it: this user has no home directory"))?;
    create_private_dir(&path)
        .map_err(|error| StartError::setting("data_dir", format!("{}: {error}", path.display())))?;
    Ok(path)
}
