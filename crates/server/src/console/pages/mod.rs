//! One file for each page. A page translates and draws; it does not decide.

pub(super) mod audit;
pub(super) mod changes;
pub(super) mod editor;
pub(super) mod overview;
pub(super) mod plant;
pub(super) mod sessions;
pub(super) mod why;
