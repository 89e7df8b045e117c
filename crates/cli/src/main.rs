//! The `tagward` command. Results go to standard output, and everything else to standard error.

mod allocator;
mod commands;
mod logging;
mod output;
mod policy_file;
mod progress;
mod proposal;
mod remote;
mod settings;

use std::process::ExitCode;

use clap::Parser;

use crate::{commands::Command, output::Output};

/// The authorization service for industrial plants: may this session do this operation on this tag?
#[derive(Debug, Parser)]
#[command(
    version,
    after_help = "Begin with `tagward demo`.\n\nExit status: 0 success or Allow, 1 a refusal or a failed test, 2 an error."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print the machine-readable form
    #[arg(long, global = true)]
    json: bool,
}

/// How a command ended, where it was no error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Status {
    Success,
    /// A refusal, or a failed test.
    Refused,
}

impl Status {
    fn of(success: bool) -> Self {
        if success { Self::Success } else { Self::Refused }
    }
}

fn main() -> ExitCode {
    let Cli { command, json } = Cli::parse();
    let run = || {
        let runtime = tokio::runtime::Runtime::new()?;
        let status = runtime.block_on(command.run(Output { json }));
        // What is still running, such as a compile that nobody waits for, need not finish.
        runtime.shutdown_background();
        status
    };
    match run() {
        Ok(Status::Success) => ExitCode::SUCCESS,
        Ok(Status::Refused) => ExitCode::from(1),
        Err(error) => {
            output::report(&error);
            ExitCode::from(2)
        }
    }
}
