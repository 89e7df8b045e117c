//! Reads one generation from the store and compiles it.

use std::sync::Arc;

use tagward_store::{Error, Head, Token};
use tokio::{runtime::Handle, sync::Semaphore};

use crate::{compiled::Compiled, concurrency::off_thread, database::Database};

/// Each load holds a whole document and a connection. Two are allowed at once, so that a large cluster does not block
/// a small one.
const LOADS_AT_ONCE: usize = 2;

/// Why a generation that the store holds is not enforced.
#[derive(Debug)]
pub(super) struct LoadError {
    /// Set if the generation with this token can never be loaded. Otherwise loading is tried again.
    pub(super) rejected: Option<Token>,
    pub(super) cause: String,
}

pub(super) struct Loader {
    database: Arc<Database>,
    permits: Semaphore,
}

impl Loader {
    pub(super) fn new(database: Arc<Database>) -> Self {
        Self { database, permits: Semaphore::new(LOADS_AT_ONCE) }
    }

    /// Returns `None` if the database is unavailable, is busy or no longer has the generation, which the next poll will show.
    pub(super) async fn load(&self, head: &Head) -> Result<Option<(Token, Compiled)>, LoadError> {
        let _permit = self.permits.acquire().await;
        let failed = |permanent: bool, cause: String| LoadError { rejected: permanent.then_some(head.token), cause };
        // Reading a million rows from the socket takes processor time too, so it has a thread of its own.
        let (database, cluster, number) = (Arc::clone(&self.database), head.cluster.clone(), head.number);
        let load = move || Handle::current().block_on(database.query("load", |store| store.load(&cluster, number)));
        let generation = match off_thread(load).await.map_err(|error| failed(false, error.to_string()))? {
            Ok(generation) => generation,
            Err(error @ (Error::Unavailable(_) | Error::Busy(_) | Error::NotFound(_))) => {
                tracing::warn!(cluster = ?head.cluster, generation = number, %error, "cannot load a generation yet");
                return Ok(None);
            }
            Err(error) => return Err(failed(matches!(error, Error::Unreadable { .. }), error.to_string())),
        };
        let invalid = |cause: String| failed(true, format!("generation {number} is invalid: {cause}"));
        if generation.document.cluster != head.cluster {
            return Err(invalid("it is filed under another cluster than it names".into()));
        }
        let compiled = off_thread(move || Compiled::new(generation.document.into())).await;
        let compiled = compiled.map_err(|error| invalid(error.to_string()))?;
        Ok(Some((generation.token, compiled.map_err(|faults| invalid(faults.to_string()))?)))
    }
}
