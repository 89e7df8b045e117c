//! The programs of the last release together with those of this checkout. `make test-upgrade` builds and runs them.

#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, reason = "a test fails by panicking")]

mod clients;
mod plant;
mod programs;
mod replicas;
mod stores;
mod trail;
