//! The tagward service: sessions, policy sync, audit and HTTP routes.
//!
//! It is the inside of the `tagward` command, and any release may change it. Programs should use HTTP or
//! `tagward-client`.

#![doc(hidden)]

mod administration;
mod audit;
mod authzen;
mod batches;
mod clock;
mod console;
mod decisions;
mod doctor;
mod events;
mod http;
mod keys;
mod metrics;
mod mirrors;
mod policies;
mod problems;
mod review;
mod server;
mod service;
mod sessions;
pub mod settings;
mod simulation;
mod sync;
mod wiring;

pub use doctor::doctor;
pub use server::Server;
pub use wiring::{StartError, open_directory, open_store};
