//! Sessions: who is signed in through which gateway, and how fresh their groups are.
//!
//! `SessionOpener` opens them, [`SessionManager`] finds them, and `SessionWriter` closes them and keeps the store up
//! to date. The three share one [`SessionTable`]. [`Accounts`] keeps each user's groups fresh.

mod account;
mod accounts;
mod authenticator;
mod manager;
mod miss_limit;
mod opener;
mod parts;
mod pending;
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
