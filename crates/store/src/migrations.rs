//! The list of migrations.

/// Each migration for PostgreSQL and for SQLite. Each sets `schema_version` itself. Never edit a released one.
pub(crate) const MIGRATIONS: &[(&str, &str)] = &[
    (include_str!("../migrations/postgres/0001_initial.sql"), include_str!("../migrations/sqlite/0001_initial.sql")),
    (
        include_str!("../migrations/postgres/0002_additions.sql"),
        include_str!("../migrations/sqlite/0002_additions.sql"),
    ),
];

/// The version of the schema that this binary is built for.
pub const SCHEMA_VERSION: u64 = MIGRATIONS.len() as u64;
