//! The real binary against real servers.

#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, reason = "a test fails by panicking")]

mod agreement;
mod audit;
mod audit_command;
mod audit_failover;
mod audit_load;
mod authzen;
mod batches;
mod c_library;
mod chaos;
mod client;
mod commands;
mod compatibility;
mod console;
mod crowds;
mod denied_names;
mod edge;
mod events;
mod failover;
mod gateway_example;
mod generations;
mod hang_ups;
mod imports;
mod interface;
mod keys;
mod kills;
mod ldap_outages;
mod load_balancer;
mod machine;
mod main_job;
mod manual;
mod mirror;
mod monitoring;
mod near_misses;
mod outages;
mod plans;
mod recovery;
mod refusals;
mod replicas;
mod reviews;
mod rig;
mod roles;
mod secrets;
mod service_password;
mod sessions;
mod shared_state;
mod sign_in;
mod signatures;
mod snapshots;
mod terminal;
mod tls;
mod tutorial;
mod write_records;

/// A policy for the cluster `plant` with one namespace, `uns`. Each of `grants` is the inside of one row.
fn policy(grants: &[&str]) -> String {
    let rows: Vec<String> = grants.iter().map(|grant| format!("{{{grant}}}")).collect();
    format!("cluster: plant\nnamespaces: [{{name: uns, kind: equipment}}]\ngrants: [{}]\n", rows.join(", "))
}
