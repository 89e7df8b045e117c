//! The console: pages rendered on the server, for an administrator's browser.
//!
//! Its pages are not part of the HTTP API, so `/openapi.json` leaves them out.

mod assets;
mod authentication;
mod context;
mod dispatch;
mod fields;
mod pages;
mod parts;
mod routes;
mod security;
mod sign_in;
mod trees;

pub(crate) use self::routes::routes;
