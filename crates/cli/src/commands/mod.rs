//! The commands, one to a file.

mod apply;
mod audit;
mod check;
mod demo;
mod generations;
mod import;
mod keys;
mod migrate;
mod serve;
mod test;
mod users;

use crate::{Status, output::Output};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    Demo(demo::Demo),
    Serve(serve::Serve),
    Migrate(migrate::Migrate),
    Keys(keys::Keys),
    Users(users::Users),
    Apply(apply::Apply),
    Generations(generations::Generations),
    Audit(audit::Audit),
    Test(test::Test),
    Check(check::Check),
    Import(import::Import),
}

impl Command {
    pub(crate) async fn run(self, output: Output) -> anyhow::Result<Status> {
        match self {
            Self::Demo(command) => command.run(output).await,
            Self::Serve(command) => command.run().await,
            Self::Migrate(command) => command.run(output).await,
            Self::Keys(command) => command.run(output).await,
            Self::Users(command) => command.run(output).await,
            Self::Apply(command) => command.run(output).await,
            Self::Generations(command) => command.run(output).await,
            Self::Audit(command) => command.run(output).await,
            Self::Test(command) => command.run(output),
            Self::Check(command) => command.run(output),
            Self::Import(command) => command.run(output),
        }
    }
}

/// The audit record of a change made straight in the store, where there is no key to name.
fn changed_by_command(operation: &'static str, detail: String) -> Option<tagward_store::AuditRecord> {
    let account = std::env::var("SUDO_USER").or_else(|_| std::env::var("USER")).unwrap_or_else(|_| "unknown".into());
    Some(tagward_store::AuditRecord::admin(&format!("command line ({account})"), operation, detail))
}
