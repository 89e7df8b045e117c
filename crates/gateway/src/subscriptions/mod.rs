//! Subscriptions. The gateway keeps the clients' itself, and feeds them from monitored items of its own on the upstream.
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
mod pool;
mod publish;
mod queue;
mod shared;
mod state;
mod subscription;

pub(crate) use self::hub::Hub;
