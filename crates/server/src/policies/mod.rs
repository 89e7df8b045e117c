//! The policies that a replica enforces: from the store's rows to the generation cache.

mod loader;
mod registry;
#[cfg(test)]
mod tests;

pub(crate) use self::registry::{PolicyRegistry, PolicyView};
