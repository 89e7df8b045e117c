//! The background work that keeps a replica in step with the store, and able to serve while the store is unavailable.

mod housekeeping;
mod poller;
mod repair;
mod snapshots;

pub(crate) use self::{housekeeping::Housekeeper, poller::Replicator, snapshots::SnapshotKeeper};
