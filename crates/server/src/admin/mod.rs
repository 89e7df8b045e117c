//! What an administrator does, through the API or the console.

mod allows;
mod audit_trail;
mod denies;
mod doctor;
mod generations;
mod holders;
mod install;
mod losses;
mod names;
mod plan;
mod sessions;
mod source;
#[cfg(test)]
mod tests;

pub use self::doctor::doctor;
pub(crate) use self::{
    audit_trail::AuditTrail,
    denies::DenyChecker,
    doctor::Doctor,
    generations::Generations,
    holders::Reviewer,
    install::{Installer, install_options},
    plan::Planner,
    sessions::SessionAdmin,
    source::Source,
};
