//! The real binary against real servers.

#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, reason = "a test fails by panicking")]

mod commands;
mod edge;
mod generations;
mod keys;
mod main_job;
mod secrets;
mod sessions;
mod sign_in;
mod signatures;
mod tls;

/// A policy for the cluster `plant` with one namespace, `uns`. Each of `grants` is the inside of one row.
fn policy(grants: &[&str]) -> String {
    let rows: Vec<String> = grants.iter().map(|grant| format!("{{{grant}}}")).collect();
    format!("cluster: plant\nnamespaces: [{{name: uns, kind: equipment}}]\ngrants: [{}]\n", rows.join(", "))
}
