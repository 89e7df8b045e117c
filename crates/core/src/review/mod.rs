//! Reviews of a whole policy: what a change does, who can do what, and what looks like a mistake.
//!
//! This module only chooses which questions to ask; the evaluator gives every answer. A result is a list of *lines*,
//! each about one person, area or ability. A comparison has two *sides*, the old policy and the new one.

#![expect(clippy::indexing_slicing, reason = "each index is a side, or a number that this module gave out itself")]

mod ability;
mod access;
mod area;
mod candidates;
mod change;
mod channel_matrix;
mod combination;
mod condition;
mod diff;
mod merged_tree;
mod near_miss;
mod person_view;
mod plan;
mod prune;
mod spelling;
mod subject_index;
mod warning;
mod who;
mod who_can;

#[cfg(test)]
mod tests;

pub use self::{
    ability::{Ability, Part, words},
    access::{Access, WhatCan, what_can, what_each_can},
    area::{Area, Extent, Reach},
    change::{AddressChange, Change, Combination, Direction, Plan},
    condition::{Condition, Values},
    near_miss::near_misses,
    plan::{Comparison, plan},
    warning::{Warning, WarningCode, Warnings, named_groups, warnings},
    who::Who,
    who_can::{Holder, WhoCan, which_can, who_can},
};

/// The sides of a comparison, as indexes.
const OLD: usize = 0;
const NEW: usize = 1;
const SIDES: [usize; 2] = [OLD, NEW];

/// One scope's position on each side, or `None` on a side that does not know the scope.
type Positions = [Option<crate::policy::Position>; 2];

/// Joins the first `shown` items, and says how many more there are.
fn listed<T: std::fmt::Display>(items: &[T], separator: &str, shown: usize) -> String {
    let mut texts: Vec<String> = items.iter().take(shown).map(T::to_string).collect();
    if items.len() > shown {
        texts.push(format!("and {} more", items.len() - shown));
    }
    texts.join(separator)
}
