//! Policy documents in YAML and JSON: reading with every fault and its line, writing, and the schema.

mod locate;
mod read;
mod rejection;
mod repair;
mod row;
mod schema;
mod write;

pub use locate::locate;
pub use read::read;
pub use rejection::{Located, Rejection, RejectionKind, render};
pub use schema::schema;
pub use write::{to_json, to_yaml, write_json, write_yaml};

/// The version of the format. A document without `version` is of version 1, so that one is never written out.
const VERSION: u32 = 1;
const SECTIONS: &[&str] = &["version", "cluster", "namespaces", "roles", "grants", "nodes", "tests"];
/// No document nests more than six levels; the rest is room for a slip to get a better message.
const MAX_DEPTH: usize = 32;

/// YAML may open with a brace too, but then its first key has no need of quotes.
fn is_json(text: &str) -> bool {
    text.trim_start().strip_prefix('{').is_some_and(|rest| rest.trim_start().starts_with('"'))
}
