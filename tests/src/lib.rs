//! Throw-away servers, and the tests that run the real binary against them.

#![allow(clippy::expect_used, reason = "a fixture that cannot be set up fails its test")]

mod authority;
mod pgbouncer;
mod postgres;
mod proxy;
mod samba;
mod slapd;
mod tool;

pub use authority::{Authority, Certificate};
pub use pgbouncer::PgBouncer;
pub use postgres::Postgres;
pub use proxy::Proxy;
pub use samba::Samba;
pub use slapd::Slapd;
pub use tool::PASSWORD;
