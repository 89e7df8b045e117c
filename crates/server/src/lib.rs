//! The tagward service: sessions, policy sync, audit and HTTP routes.
//!
//! It is the inside of the `tagward` command, and any release may change it. Programs should use HTTP or
//! `tagward-client`.
//!
//! The modules form layers, and import only from their own layer and lower ones. `docs/architecture.md` lists them.

#![doc(hidden)]

mod admin;
mod audit;
mod authzen;
mod batcher;
mod body;
mod changes;
mod clock;
mod compiled;
mod concurrency;
mod console;
mod data_dir;
mod database;
mod decisions;
mod directory;
mod error;
mod events;
mod http;
mod key_check;
mod keys;
mod limits;
mod metrics;
mod mirrors;
mod monitor;
mod policies;
mod replication;
mod resources;
mod seen;
mod server;
mod sessions;
pub mod settings;
mod snapshot;
mod state;
#[cfg(test)]
mod testing;
mod tls;

pub use self::{admin::doctor, database::open_store, directory::open_directory, error::StartError, server::Server};
