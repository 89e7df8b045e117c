//! Sessions: who is signed in through which gateway, and how fresh their groups are.
//!
//! `SessionOpener` signs users in, [`SessionManager`] finds sessions, and `SessionWriter` keeps the store up to date
//! with them. The three share one [`SessionTable`]. [`Accounts`] keeps each user's groups fresh.

mod account;
mod accounts;
mod authenticator;
mod claims;
mod close_files;
mod commits;
mod guess_limits;
mod manager;
mod miss_limit;
mod opener;
mod parts;
mod pending;
mod reader;
mod refresh_limits;
mod session;
mod table;
mod throttle;
mod writer;

pub(crate) use self::{
    accounts::Accounts,
    authenticator::{Authenticator, SignedIn},
    manager::{Known, SessionManager},
    parts::Sessions,
    session::{Session, SessionView},
    table::SessionTable,
};
