//! Subscriptions. The gateway keeps those of its clients, and feeds them from its own monitored items on the upstream.
//!
//! A *feed* is one upstream item, shared by all clients' items that watch the same thing. An item is attached to its
//! feed only while the policy allows it. Items are decided again before anything is queued or published, whenever the
//! session's rights or the address space have changed. Nothing here waits for a client.
//!
//! `hub` holds the state and has the services on subscriptions, `items` those on monitored items, and `pool` is the
//! upstream's side.

mod feed;
mod hub;
mod item;
mod items;
mod message;
mod pool;
mod publish;
mod queue;
mod shared;
mod state;
mod subscription;
mod timing;

pub(crate) use self::hub::Hub;
