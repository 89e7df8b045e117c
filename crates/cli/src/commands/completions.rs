//! `tagward completions`

use clap_complete::Shell;

use crate::{Status, output};

/// Print the script that completes commands and options in a shell
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward completions bash > ~/.local/share/bash-completion/completions/tagward")]
pub(crate) struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub(super) fn run(self, mut cli: clap::Command) -> anyhow::Result<Status> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "tagward", &mut script);
        output::print(String::from_utf8(script)?)?;
        Ok(Status::Success)
    }
}
