//! The `tagward` command.

fn main() {}
