//! The HTTP edge. A route's handler translates; it does not decide.

mod body;
mod call;
mod dispatch;
mod listener;
mod observer;
mod openapi;
pub(crate) mod reply;
pub(crate) mod route;
mod routes;
mod tls;

pub(crate) use self::{body::Budget, body::parse, listener::serve, tls::Tls};
