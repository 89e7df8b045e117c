//! One suite for the store, which runs on SQLite, on PostgreSQL under the service's role, and through PgBouncer.

#![allow(clippy::unwrap_used, clippy::indexing_slicing, reason = "a helper that fails, fails its test")]

/// Runs each `async fn(Bed)` on every kind of database. Spawning it shows that the store's futures are `Send`.
macro_rules! on_each_database {
    ($($test:ident),+ $(,)?) => {
        on_each_database!(@on sqlite $($test)+);
        on_each_database!(@on postgres $($test)+);
        on_each_database!(@on pgbouncer $($test)+);
    };
    (@on $kind:ident $($test:ident)+) => {
        mod $kind {
            $(#[tokio::test]
            async fn $test() {
                tokio::spawn(super::$test(crate::bed::Bed::$kind().await)).await.unwrap();
            })+
        }
    };
}

mod accounts;
mod audit;
mod bed;
mod connections;
mod faults;
mod generations;
mod primaries;
mod sessions;
