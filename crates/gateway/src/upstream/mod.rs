//! The gateway as a client: its one session on the upstream server. Nothing here knows of the policy.

mod browse;
mod channel;
mod connect;
mod endpoint;
mod link;
mod operations;
mod sign_in;

pub(crate) use self::{
    endpoint::{Account, Endpoint},
    link::{Failure, Link},
    operations::Service,
};
