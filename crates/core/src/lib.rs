//! The policy model and evaluator of tagward.
