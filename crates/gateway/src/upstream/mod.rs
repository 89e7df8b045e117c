//! The gateway as a client: its one session on the upstream server. Nothing here knows of the policy.

mod browse;
mod channel;
mod connect;
mod link;
mod operations;

pub(crate) use self::{
    connect::{Account, Endpoint},
    link::{Failure, Link},
    operations::Service,
};
