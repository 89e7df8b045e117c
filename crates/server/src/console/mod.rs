//! The console: pages rendered on the server, for an administrator's browser.
//!
//! Its pages are not part of the interface, so `/openapi.json` leaves them out.

mod admission;
mod assets;
mod dispatch;
mod fields;
mod guard;
mod pages;
mod parts;
mod routes;
mod sign_in;
mod trees;
mod visit;

pub(crate) use self::routes::routes;
