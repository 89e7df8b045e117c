//! Keeps each close that the database has not stored as a file in `data_dir`, so that it outlives the process.
//!
//! A file in `closed-sessions/` is named by its session's token, and holds the key's name and the id on a line each.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use tagward_store::{SessionRef, Token};

use crate::data_dir::{create_private_dir, replace_file};

#[derive(Debug, Clone)]
pub(super) struct CloseFiles(PathBuf);

impl CloseFiles {
    pub(super) fn new(data_dir: &Path) -> Self {
        Self(data_dir.join("closed-sessions"))
    }

    /// Returns once the file is on the disk. This blocks.
    pub(super) fn write(&self, SessionRef { key_name, id, token }: &SessionRef) -> io::Result<()> {
        let is_new = !self.0.exists();
        create_private_dir(&self.0)?;
        replace_file(&self.0.join(token.to_string()), |out| write!(out, "{key_name}\n{id}\n"))?;
        File::open(&self.0)?.sync_all()?;
        self.0.parent().filter(|_| is_new).map_or(Ok(()), |parent| File::open(parent)?.sync_all())
    }

    /// If this fails, the next start only closes the session again.
    pub(super) fn remove(&self, token: Token) {
        let _ = fs::remove_file(self.0.join(token.to_string()));
    }

    /// The closes that earlier processes have left. This blocks.
    pub(super) fn read_all(&self) -> Vec<SessionRef> {
        let read = |file: PathBuf| {
            let token = file.file_name()?.to_str()?.parse().ok()?;
            let text = fs::read_to_string(&file).unwrap_or_default();
            let names = text.strip_suffix('\n').and_then(|text| text.split_once('\n'));
            let names = names.filter(|(_, id)| !id.contains(char::is_control));
            let (key_name, id) = names.and_then(|(name, id)| Some((name.parse().ok()?, id))).or_else(|| {
                // The token is enough for the database, which tells the replicas the rest.
                tracing::warn!(?file, "the file of a closed session is damaged: closing the session by its token");
                Some(("unknown".parse().ok()?, ""))
            })?;
            Some(SessionRef { key_name, id: id.into(), token })
        };
        fs::read_dir(&self.0).into_iter().flatten().flatten().filter_map(|entry| read(entry.path())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;

    #[test]
    fn a_close_is_read_back_until_it_is_removed_and_a_damaged_file_still_gives_its_token() {
        let dir = tempfile::tempdir().unwrap();
        let files = CloseFiles::new(dir.path());
        let session = SessionRef { key_name: name("Tor Süd"), id: " a/b ".into(), token: Token::random().unwrap() };
        files.write(&session).unwrap();
        assert_eq!(files.read_all(), std::slice::from_ref(&session));
        fs::write(files.0.join(session.token.to_string()), [0; 9]).unwrap();
        assert_eq!(files.read_all()[0].token, session.token);
        files.remove(session.token);
        assert_eq!(files.read_all(), []);
    }
}
