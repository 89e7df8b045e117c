//! The pieces that pages are made of. Text reaches a page only through `html!`, which escapes it.

pub(super) mod asker;
pub(super) mod effect;
pub(super) mod form;
pub(super) mod frame;
pub(super) mod marks;
pub(super) mod node;
pub(super) mod records;
pub(super) mod tree;
pub(super) mod walk;
