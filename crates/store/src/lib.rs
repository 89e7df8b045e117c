//! The PostgreSQL and SQLite store of tagward.
