//! Turns the files that a plant already has into a policy that decides as they did, and says where it does not.

mod builder;
mod caseless;
mod cells;
mod csv;
mod draft;
mod galaxy;
mod ignition;
mod inode;
mod merge;
mod nodeset;
mod options;
mod outcome;
mod report;
mod roles;
mod sources;
mod table;
mod workbook;

pub use builder::{ImportBuilder, import};
pub use ignition::GatewayFile;
pub use options::{Format, Options, Source};
pub use outcome::{Import, ImportError, Summary};
pub use report::{Remark, Severity};
