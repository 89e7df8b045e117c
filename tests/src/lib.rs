//! Throw-away servers, and the tests that run the real binary against them.

#![allow(clippy::expect_used, clippy::panic, reason = "a fixture that cannot be set up fails its test")]

mod api;
mod authority;
mod company;
mod daemon;
mod json;
mod parallel;
mod pgbouncer;
mod postgres;
mod proxy;
mod replica;
mod samba;
mod shrink;
mod site;
mod slapd;
mod tool;
mod wire;

pub use api::{Api, Reply};
pub use authority::{Authority, Certificate};
pub use company::Company;
pub use daemon::{Daemon, lasting_port};
pub use json::is_kept;
pub use parallel::in_parallel;
pub use pgbouncer::PgBouncer;
pub use postgres::Postgres;
pub use proxy::Proxy;
pub use replica::{Replica, eventually};
pub use samba::Samba;
pub use shrink::{Failure, check_or_shrink, smallest_failure};
pub use site::{Run, Site};
pub use slapd::Slapd;
pub use tool::PASSWORD;
