//! The commands, one to a file.

mod access_review;
mod apply;
mod audit;
mod audit_output;
mod check;
mod completions;
mod demo;
mod doctor;
mod export;
mod generations;
mod import;
mod keys;
mod manual;
mod migrate;
mod plan;
mod ready;
mod rollback;
mod serve;
mod sessions;
mod test;
mod users;
mod what_can;
mod who_can;

use clap::CommandFactory;

use crate::{Status, output::Output};

/// The authorization service for industrial plants: may this session do this operation on this tag?
#[derive(Debug, clap::Parser)]
#[command(
    version,
    after_help = "Begin with `tagward demo`.\n\nExit status: 0 success or Allow, 1 a refusal or a failed test, 2 an error."
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// Print the machine-readable form
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    Demo(demo::Demo),
    Serve(serve::Serve),
    Migrate(migrate::Migrate),
    Keys(keys::Keys),
    Users(users::Users),
    Doctor(doctor::Doctor),
    Ready(ready::Ready),
    Plan(plan::Plan),
    Apply(apply::Apply),
    Rollback(rollback::Rollback),
    Generations(generations::Generations),
    Export(export::Export),
    WhoCan(who_can::WhoCanDo),
    WhatCan(what_can::WhatCanDo),
    Sessions(sessions::Sessions),
    Audit(audit::Audit),
    Test(test::Test),
    Check(check::Check),
    Import(import::Import),
    Completions(completions::Completions),
    Manual(manual::Manual),
}

impl Command {
    pub(crate) async fn run(self, output: Output) -> anyhow::Result<Status> {
        match self {
            Self::Demo(command) => command.run(output).await,
            Self::Serve(command) => command.run().await,
            Self::Migrate(command) => command.run(output).await,
            Self::Keys(command) => command.run(output).await,
            Self::Users(command) => command.run(output).await,
            Self::Doctor(command) => command.run(output).await,
            Self::Ready(command) => command.run(output).await,
            Self::Plan(command) => command.run(output).await,
            Self::Apply(command) => command.run(output).await,
            Self::Rollback(command) => command.run(output).await,
            Self::Generations(command) => command.run(output).await,
            Self::Export(command) => command.run(output).await,
            Self::WhoCan(command) => command.run(output).await,
            Self::WhatCan(command) => command.run(output).await,
            Self::Sessions(command) => command.run(output).await,
            Self::Audit(command) => command.run(output).await,
            Self::Test(command) => command.run(output),
            Self::Check(command) => command.run(output),
            Self::Import(command) => command.run(output),
            Self::Completions(command) => command.run(Cli::command()),
            Self::Manual(command) => command.run(Cli::command()),
        }
    }
}
