//! The directory against a real Samba domain controller. `make test-ad` runs these.

#![allow(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing, reason = "these are tests")]

mod account_states;
mod active_directory;
#[path = "../both_flavors/mod.rs"]
mod both_flavors;
mod domains;

use tagward_directory::Flavor;
use tagward_testbed::Samba;

const BASE: &str = Samba::BASE;
const CYCLE: [&str; 2] = ["cyclea", "cycleb"];
const SPELLINGS_OF_ALICE: [&str; 6] =
    ["ALICE", " alice ", "alice@corp.example.test", "Alice@CORP.example.test", r"CORP\alice", r"corp\ALICE"];
const USER_RDN: &str = "cn";
const WRONG_FLAVOR: Flavor = Flavor::OpenLdap;

fn server() -> Samba {
    Samba::shared()
}
