//! One way to talk to both databases, so that each query is written once.

mod begin;
mod bulk;
mod clock;
mod host;
mod lines;
mod pool;
mod primary;
mod script;
mod servers;
mod slots;
mod tls;
mod transaction;
mod url;
mod value;
mod watchdog;

pub(crate) use begin::Access;
pub use clock::DatabaseClock;
pub use host::HostFault;
pub(crate) use lines::{Lines, field};
pub use pool::Options;
pub(crate) use pool::{Pool, Target, within};
pub(crate) use primary::Role;
pub use primary::{NotPrimary, Timeline};
pub(crate) use script::{Answer, ROWS_PER_STATEMENT, Script, THIS_CHANGE};
pub use servers::HostReport;
pub(crate) use servers::Servers;
pub(crate) use slots::Priority;
pub(crate) use transaction::Transaction;
pub(crate) use value::{Conditions, Row, Value, ago, json, later, placeholders, skip_unreadable, time_text, values};

/// Runs CPU-heavy work, such as encoding a large policy, on a blocking thread.
pub(crate) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, crate::Error> {
    tokio::task::spawn_blocking(work).await.map_err(crate::Error::failed)
}
