//! `tagward manual`

use std::path::PathBuf;

use anyhow::Context;

use crate::Status;

/// Write a manual page for each command into a folder
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward manual ~/.local/share/man/man1")]
pub(crate) struct Manual {
    /// The folder, which is made if need be
    folder: PathBuf,
}

impl Manual {
    pub(super) fn run(self, cli: clap::Command) -> anyhow::Result<Status> {
        std::fs::create_dir_all(&self.folder)
            .and_then(|()| clap_mangen::generate_to(cli, &self.folder))
            .with_context(|| format!("cannot write to {}", self.folder.display()))?;
        Ok(Status::Success)
    }
}
