//! Sessions: who is signed in through which gateway, and how fresh their groups are.

mod account;
mod finding;
mod listing;
mod news;
mod opening;
mod refresh;
mod session;
mod sign_in;
mod table;
mod throttle;
mod write_back;

pub(crate) use self::{
    listing::Known,
    news::Change,
    session::Session,
    sign_in::SignedIn,
    table::Sessions,
    write_back::{write_back, write_out},
};
