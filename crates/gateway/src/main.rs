//! An OPC UA gateway. It stands in front of a server that knows nothing of tagward, and lets each client see and do
//! only what the policy allows. Without such an *upstream* it stands in front of a sample brewery that it runs itself.
//!
//! It relays requests, not bytes. Each layer uses only those before it:
//!
//! | Module | Job |
//! |---|---|
//! | `wire` | Framing, secure channels and encoding, for both sides |
//! | `upstream` | The one session on the upstream |
//! | `space` | The map from the upstream's node ids to the policy's paths, and keeping it true |
//! | `access` | Every decision, and the text of values for the audit trail |
//! | `subscriptions` | The clients' subscriptions, fed from shared items on the upstream |
//! | `services` | The forwarded services |
//! | `server` | Clients' connections, sessions and sign-in |
//! | `serve`, `discover`, `trust` | The commands |

mod access;
mod brewery;
mod discover;
mod metrics;
mod monitoring;
mod pki;
mod policy_check;
mod serve;
mod server;
mod services;
mod settings;
mod space;
mod subscriptions;
mod trust;
mod upstream;
mod wire;
mod zones;

use std::{io, process::ExitCode};

use clap::{Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt};

use crate::{
    pki::Pki,
    settings::{Flags, Log, LogFormat, LogLevel, Settings},
};

/// Stand in front of an OPC UA server, with tagward deciding who may do what. Without a command, it serves
#[derive(Parser)]
#[command(version, after_help = "TAGWARD_KEY holds a gateway key created with --mirror, which no other gateway uses.")]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Subcommand)]
enum Command {
    /// Print a starter policy that lists the upstream's nodes and allows nothing yet
    Discover,
    /// Trust the certificate of a client or of the upstream, or list those that are trusted and rejected
    Trust(trust::Choice),
}

fn start_log(log: &Log) {
    let level = match log.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // The OPC UA stack logs as errors what the gateway handles and reports in its own words.
    let filter = Targets::new().with_target("tagward_gateway", level).with_target("tagward_client", level);
    let layer = fmt::layer().with_writer(io::stderr).with_target(false);
    let layer = match log.format {
        LogFormat::Text => layer.boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(layer).with(filter).init();
}

async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let settings = Settings::load(arguments.flags)?;
    start_log(&settings.log);
    match arguments.command {
        None => serve::run(&settings).await,
        Some(Command::Discover) => discover::run(&settings).await,
        Some(Command::Trust(choice)) => trust::run(&Pki::open(settings.pki()?, &settings.hostnames())?, choice),
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    match run(Arguments::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
