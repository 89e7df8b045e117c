//! The gateway's map of the upstream's address space, which tells by what path the policy knows each node id.
//!
//! `scan` finds the nodes, `tree` chooses each one's own route, `placement` gives them scopes under a policy, `recheck`
//! notices when the map has become wrong, and `upstream` keeps the connection and the map alive.

mod graph;
mod paths;
mod placement;
mod recheck;
mod scan;
mod snapshot;
#[cfg(test)]
mod tests;
mod tree;
mod upstream;

pub(crate) use self::{
    graph::{Index, Kind},
    paths::{Layout, Paths},
    placement::Placement,
    scan::scan,
    snapshot::Space,
    tree::Tree,
    upstream::{Upstream, UpstreamTask},
};
