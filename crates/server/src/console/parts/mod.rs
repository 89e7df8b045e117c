//! The pieces that pages are made of. Text reaches a page only through `html!`, which escapes it.

pub(super) mod effect;
pub(super) mod form;
pub(super) mod layout;
pub(super) mod node;
pub(super) mod records;
pub(super) mod tree;
pub(super) mod user_form;
pub(super) mod walk;
pub(super) mod widgets;
