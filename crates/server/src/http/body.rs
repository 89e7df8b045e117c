//! Reads a request's body within its limits of size, time and memory.

use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use futures_util::future::poll_immediate;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tagward_api::{Code, Object, Problem};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::Instant,
};

use crate::settings::LimitSettings;

/// So much of each body needs no share of the budget, so that small requests get through whatever large ones do.
const FREE_BYTES: usize = 16 << 10;

/// The memory that the bodies of one kind of request may hold together.
#[derive(Debug)]
pub(crate) struct Budget {
    /// One permit is a KiB.
    room: Semaphore,
    limit: usize,
    setting: &'static str,
}

/// A whole body. Its share of the budget goes with it.
pub(crate) struct Received<'a> {
    pub(crate) bytes: Bytes,
    _share: Option<SemaphorePermit<'a>>,
}

impl Budget {
    pub(crate) fn for_requests(limits: &LimitSettings) -> Self {
        Self::new(limits.request_bytes.get(), 32, "limits.request_bytes")
    }

    pub(crate) fn for_policies(limits: &LimitSettings) -> Self {
        Self::new(limits.policy_bytes.get(), 2, "limits.policy_bytes")
    }

    fn new(limit: usize, at_once: usize, setting: &'static str) -> Self {
        let permits = limit.div_ceil(1024).saturating_mul(at_once).min(Semaphore::MAX_PERMITS);
        Self { room: Semaphore::new(permits), limit, setting }
    }

    /// The client has `patience` for the body, and as long again for each MiB that it has sent.
    pub(crate) async fn receive(&self, mut body: Body, patience: Duration) -> Result<Received<'_>, Problem> {
        let too_large = || {
            let Self { limit, setting, .. } = self;
            Problem::new(Code::TooLarge, format!("the body is over the limit of {limit} bytes ({setting})"))
        };
        if body.size_hint().lower() > self.limit as u64 {
            return Err(too_large());
        }
        let (mut bytes, mut share, mut began) = (Vec::new(), None::<SemaphorePermit<'_>>, None);
        while !body.is_end_stream() {
            // A small body has come with its head, and needs no timer.
            let next = match poll_immediate(body.frame()).await {
                Some(frame) => Ok(frame),
                None => {
                    let allowed = patience.saturating_mul(1 + (bytes.len() >> 20).min(1 << 10) as u32);
                    tokio::time::timeout_at(*began.get_or_insert_with(Instant::now) + allowed, body.frame()).await
                }
            };
            let frame = match next {
                Ok(None) => break,
                Ok(Some(Ok(frame))) => frame,
                Ok(Some(Err(_))) => return Err(Problem::new(Code::Malformed, "the body was cut short")),
                Err(_) => return Err(Problem::new(Code::RequestTimeout, "the body is late (http.body_timeout)")),
            };
            let Ok(chunk) = frame.into_data() else { continue };
            let length = bytes.len() + chunk.len();
            if length > self.limit {
                return Err(too_large());
            }
            if bytes.is_empty() && body.is_end_stream() && length <= FREE_BYTES {
                return Ok(Received { bytes: chunk, _share: None });
            }
            let held = share.as_ref().map_or(0, SemaphorePermit::num_permits);
            let more = length.saturating_sub(FREE_BYTES).div_ceil(1024) - held;
            let more = u32::try_from(more).ok().and_then(|more| self.room.try_acquire_many(more).ok());
            let more = more.ok_or_else(|| Problem::new(Code::Overloaded, "too many large bodies are being read"))?;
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
pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    // Checking all of it as text at once is quicker than checking each string.
    let parsed = str::from_utf8(bytes).map_or_else(|_| serde_json::from_slice(bytes), serde_json::from_str);
    parsed.map(|Object(value)| value).map_err(|error| {
        // Keeping track of the place costs time, so only a body that is known to be malformed pays for it.
        let again = serde_path_to_error::deserialize::<_, Object<T>>(&mut serde_json::Deserializer::from_slice(bytes));
        let place = again.err().map(|error| error.path().to_string()).filter(|place| !matches!(&**place, "." | "?"));
        let detail = place.map_or_else(|| format!("the body: {error}"), |place| format!("{place}: {error}"));
        Problem::new(Code::Malformed, detail.chars().take(1000).collect::<String>())
    })
}
