//! The HTTP edge. A route's handler reads the request, calls one part of the replica, and writes the answer.

mod finish;
mod listener;
mod openapi;
pub(crate) mod problem;
pub(crate) mod reply;
mod request;
pub(crate) mod route;
mod router;
mod routes;

pub(crate) use self::{listener::serve, router::Router, routes::routes};
