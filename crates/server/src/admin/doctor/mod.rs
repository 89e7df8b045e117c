//! Tries what a replica depends on, and says what to fix.

mod certificates;
mod checks;
mod database;
mod finding;
mod names;

pub(crate) use self::checks::Doctor;
pub use self::checks::doctor;
