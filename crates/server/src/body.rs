//! Reads a request's body within its limits of size, time and memory.

use std::{sync::Arc, time::Duration};

use axum::body::{Body, Bytes, HttpBody};
use futures_util::future::poll_immediate;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tagward_api::Object;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};

use crate::{
    error::{Error, ReplicaError, RequestError, Result},
    settings::Settings,
};

/// This much of each body does not count against the memory limit, so that large requests cannot block small ones.
const FREE_BYTES: usize = 16 << 10;

/// Reads the bodies of one kind of request, and limits the memory that they hold together.
#[derive(Debug)]
pub(crate) struct BodyReader {
    /// One permit is a KiB.
    room: Arc<Semaphore>,
    limit: usize,
    timeout: Duration,
    setting: &'static str,
}

/// A whole body. It counts against the memory limit until it is dropped.
pub(crate) struct Received {
    pub(crate) bytes: Bytes,
    _share: Option<OwnedSemaphorePermit>,
}

impl BodyReader {
    pub(crate) fn for_requests(settings: &Settings) -> Self {
        Self::new(settings, settings.limits.request_bytes.get(), 32, "limits.request_bytes")
    }

    pub(crate) fn for_policies(settings: &Settings) -> Self {
        Self::new(settings, settings.limits.policy_bytes.get(), 2, "limits.policy_bytes")
    }

    fn new(settings: &Settings, limit: usize, at_once: usize, setting: &'static str) -> Self {
        let permits = limit.div_ceil(1024).saturating_mul(at_once).min(Semaphore::MAX_PERMITS);
        Self { room: Semaphore::new(permits).into(), limit, timeout: settings.http.body_timeout, setting }
    }

    /// The client has `http.body_timeout` for the body, and as long again for each MiB that it has sent.
    pub(crate) async fn read(&self, mut body: Body) -> Result<Received> {
        let too_large = || {
            let Self { limit, setting, .. } = self;
            Error::from(RequestError::TooLarge(format!("the body is over the limit of {limit} bytes ({setting})")))
        };
        if body.size_hint().lower() > self.limit as u64 {
            return Err(too_large());
        }
        let (mut bytes, mut share, mut began) = (Vec::new(), None::<OwnedSemaphorePermit>, None);
        while !body.is_end_stream() {
            // A small body has come with its head, and needs no timer.
            let next = match poll_immediate(body.frame()).await {
                Some(frame) => Ok(frame),
                None => {
                    let allowed = self.timeout.saturating_mul(1 + (bytes.len() >> 20).min(1 << 10) as u32);
                    tokio::time::timeout_at(*began.get_or_insert_with(Instant::now) + allowed, body.frame()).await
                }
            };
            let frame = match next {
                Ok(None) => break,
                Ok(Some(Ok(frame))) => frame,
                Ok(Some(Err(_))) => return Err(RequestError::Malformed("the body was cut short".into()).into()),
                Err(_) => return Err(RequestError::Late("body").into()),
            };
            let Ok(chunk) = frame.into_data() else { continue };
            let length = bytes.len() + chunk.len();
            if length > self.limit {
                return Err(too_large());
            }
            if bytes.is_empty() && body.is_end_stream() && length <= FREE_BYTES {
                return Ok(Received { bytes: chunk, _share: None });
            }
            let held = share.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
            let more = length.saturating_sub(FREE_BYTES).div_ceil(1024) - held;
            let more = u32::try_from(more).ok().and_then(|more| self.room.clone().try_acquire_many_owned(more).ok());
            let more = more.ok_or(ReplicaError::Overloaded("too many large bodies are being read"))?;
            match &mut share {
                Some(share) => share.merge(more),
                None => share = Some(more),
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(Received { bytes: bytes.into(), _share: share })
    }
}

/// Reads a JSON object, or says where it is malformed.
pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    // Checking all of it as text at once is quicker than checking each string.
    let parsed = str::from_utf8(bytes).map_or_else(|_| serde_json::from_slice(bytes), serde_json::from_str);
    parsed.map(|Object(value)| value).map_err(|error| {
        // Tracking the place of an error is slow, so only a malformed body is parsed a second time to find it.
        let again = serde_path_to_error::deserialize::<_, Object<T>>(&mut serde_json::Deserializer::from_slice(bytes));
        let place = again.err().map(|error| error.path().to_string()).filter(|place| !matches!(&**place, "." | "?"));
        let detail = place.map_or_else(|| format!("the body: {error}"), |place| format!("{place}: {error}"));
        RequestError::Malformed(detail.chars().take(1000).collect()).into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn large_bodies_share_their_memory_and_never_block_a_small_one() {
        let reader = BodyReader::new(&Settings::default(), 64 << 10, 1, "a setting");
        let read = async |bytes: usize| reader.read(vec![b' '; bytes].into()).await.map_err(|it| it.code().as_str());
        assert_eq!(read((64 << 10) + 1).await.err(), Some("too_large"));
        let held = read(64 << 10).await.unwrap();
        assert_eq!(read(64 << 10).await.err(), Some("overloaded"));
        assert_eq!(read(FREE_BYTES).await.err(), None);
        drop(held);
        assert_eq!(read(64 << 10).await.err(), None);
    }
}
