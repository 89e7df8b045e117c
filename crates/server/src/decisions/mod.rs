//! Decisions: for one scope, for many, and simulated ones about someone who has no session.

mod batch;
mod signature;
mod simulation;
mod single;

pub(crate) use self::{
    batch::{BatchAuthorizer, ScopeCount},
    simulation::{SimulatedUser, Simulator},
    single::Authorizer,
};
