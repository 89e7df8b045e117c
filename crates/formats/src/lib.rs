//! The files that tagward reads and writes: policy documents, and what other products export.

pub mod export;
pub mod import;
pub mod policy;
mod syntax;
pub mod text;
