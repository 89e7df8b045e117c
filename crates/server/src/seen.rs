//! `data_dir/seen.json`: what a replica has seen the database do, and must not forget when it restarts.

use std::{fs, io, path::Path};

use serde::{Deserialize, Serialize};
use tagward_store::{KeyHash, Timeline};

use crate::data_dir::replace_file;

const FILE: &str = "seen.json";

/// A later version may add keys, and must keep the meaning of these.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Seen {
    /// The timeline of the primary that was followed last. A server on a lower one is a former primary.
    pub(crate) timeline: Option<Timeline>,
    /// The secrets that were seen to be revoked or replaced, the latest last.
    pub(crate) revoked: Vec<KeyHash>,
}

impl Seen {
    /// Without the file, nothing has been seen. A command may run as a user who cannot read it.
    pub(crate) fn read(data_dir: &Path) -> Self {
        let file = data_dir.join(FILE);
        let Ok(bytes) = fs::read(&file) else { return Self::default() };
        serde_json::from_slice(&bytes).unwrap_or_else(|error| {
            tracing::error!(?file, %error, "ignoring a damaged file: a former primary may go unrecognised");
            Self::default()
        })
    }

    /// Replaces the file atomically. This blocks.
    pub(crate) fn write(&self, data_dir: &Path) -> io::Result<()> {
        replace_file(&data_dir.join(FILE), |out| Ok(serde_json::to_writer(out, self)?))?;
        fs::File::open(data_dir)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_is_read_and_a_damaged_file_is_ignored() {
        let (dir, hash) = (tempfile::tempdir().unwrap(), KeyHash::of("key"));
        let text = format!(r#"{{"timeline":{{"system":7,"number":2}},"revoked":["{hash}"]}}"#);
        fs::write(dir.path().join(FILE), &text).unwrap();
        let seen = Seen::read(dir.path());
        assert!(seen.timeline.is_some() && seen.revoked == [hash]);
        seen.write(dir.path()).unwrap();
        assert_eq!(fs::read_to_string(dir.path().join(FILE)).unwrap(), text);
        fs::write(dir.path().join(FILE), "{").unwrap();
        assert_eq!(Seen::read(dir.path()), Seen::default());
    }
}
