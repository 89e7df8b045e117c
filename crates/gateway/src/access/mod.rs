//! Every decision of the gateway: may this session do this to the node with this id?
//!
//! The evaluator is the mirror's. This module finds the scopes to ask it about, and combines the answers.

mod calls;
mod events;
mod nodes;
mod trail;

pub(crate) use self::{
    calls::OwnMethod,
    events::{EVENT_TYPES, Event, SharedFilter},
    nodes::{Access, Judgement, masked, reading},
    trail::{arguments_text, value_text},
};
