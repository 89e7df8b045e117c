//! The files that tagward reads and writes.
