//! The event stream, which tells a gateway of each change to a cluster's policy and to its own sessions.
//!
//! Events are not queued. A stream remembers what it has sent, and whenever the gateway can take more, it sends how the
//! present differs from that. So a slow gateway skips intermediate states, but always ends with the right one.

mod stream;
mod tracker;

pub(crate) use self::stream::EventStreams;
