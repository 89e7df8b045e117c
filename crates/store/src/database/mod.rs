//! One way to talk to both databases, so that each query is written once.

mod bulk;
mod lines;
mod pool;
mod transaction;
mod value;

pub(crate) use lines::{Lines, field};
pub(crate) use pool::{Pool, Target, within};
pub(crate) use transaction::{Access, Transaction};
pub(crate) use value::{Conditions, Row, Value, ago, json, later, placeholders, time_text, values};

/// Runs work that is long for a large policy away from the async threads.
pub(crate) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, crate::Error> {
    tokio::task::spawn_blocking(work).await.map_err(crate::Error::failed)
}
