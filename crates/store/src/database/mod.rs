//! One way to talk to both databases, so that each query is written once.

mod bulk;
mod lines;
mod pool;
mod transaction;
mod value;

pub(crate) use lines::{Lines, field};
pub use pool::Options;
pub(crate) use pool::{Pool, Target, within};
pub(crate) use transaction::{Access, Transaction};
pub(crate) use value::{Conditions, Row, Value, ago, json, later, placeholders, skip_unreadable, time_text, values};

/// Runs CPU-heavy work, such as encoding a large policy, on a blocking thread.
pub(crate) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, crate::Error> {
    tokio::task::spawn_blocking(work).await.map_err(crate::Error::failed)
}
