//! Keeps a replica in step with the store, and able to serve while the store is away.

mod follow;
mod housekeeping;
mod link;
mod run_mark;
mod snapshot;

pub(crate) use self::{
    follow::follow,
    housekeeping::keep_house,
    link::Link,
    run_mark::RunMark,
    snapshot::{Snapshot, keep_snapshot},
};
