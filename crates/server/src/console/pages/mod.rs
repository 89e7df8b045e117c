//! One file for each page. A page reads its fields, calls the service and renders the result; it makes no decisions.

pub(super) mod audit;
pub(super) mod changes;
pub(super) mod editor;
pub(super) mod overview;
pub(super) mod plant;
pub(super) mod sessions;
pub(super) mod why;
