//! The files that tagward reads and writes: policy documents, and what other products export.

mod cell;
pub mod export;
pub mod import;
pub mod policy;
pub mod spreadsheet;
mod syntax;
pub mod text;
