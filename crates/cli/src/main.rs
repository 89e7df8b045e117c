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

use crate::{
    commands::Cli,
    output::{Output, Status},
};

fn main() -> ExitCode {
    let Cli { command, json } = Cli::parse();
    let run = || {
        let runtime = tokio::runtime::Runtime::new()?;
        let status = runtime.block_on(command.run(Output { json }));
        // Do not wait for background work, such as a compile whose result is no longer needed.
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
