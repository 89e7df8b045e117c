//! The directory against a real OpenLDAP, and the built-in one.

#![allow(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing, reason = "these are tests")]

#[path = "../both_flavors/mod.rs"]
mod both_flavors;
mod built_in;
mod certificates;
mod failover;
mod openldap;
mod referrals;
mod replies;
mod service_account;
mod settings;

use tagward_directory::Flavor;
use tagward_testbed::Slapd;

const BASE: &str = Slapd::BASE;
const CYCLE: [&str; 2] = ["cycle-a", "cycle-b"];
const SPELLINGS_OF_ALICE: [&str; 3] = ["ALICE", " alice ", "ａlice"];
const USER_RDN: &str = "uid";
const WRONG_FLAVOR: Flavor = Flavor::ActiveDirectory;

fn server() -> Slapd {
    Slapd::start()
}
