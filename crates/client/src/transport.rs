//! Sends a request to the replicas in turn until one answers, and retries only where that is safe.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use arc_swap::ArcSwap;
use reqwest::{
    Method, RequestBuilder, Response, Url,
    header::{AUTHORIZATION, HeaderValue},
};
use serde::de::DeserializeOwned;
use tagward_api::Problem;
use tagward_core::{Moment, Name};
use tokio::time::Instant;

use crate::{Error, clock, error::with_causes};

/// The pause before the URLs are tried a second time.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// When a request may be sent again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    /// Executing the request twice is harmless.
    Always,
    /// The request opens a session or tries a password, so it is retried only if it certainly had no effect.
    IfNotExecuted,
}

#[derive(Debug)]
pub(crate) struct Transport {
    pooled: reqwest::Client,
    unpooled: reqwest::Client,
    urls: Vec<Url>,
    pub(crate) key: ArcSwap<HeaderValue>,
    timeout: Duration,
    /// The part of `timeout` that each URL gets.
    pub(crate) url_timeout: Duration,
    /// The replica to ask first. It changes only after a failure, because that replica has our sessions in memory.
    preferred: AtomicUsize,
}

/// One replica.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Replica<'a> {
    transport: &'a Transport,
    url: &'a Url,
    pub(crate) number: usize,
}

impl Transport {
    pub(crate) fn new(
        [pooled, unpooled]: [reqwest::Client; 2],
        urls: Vec<Url>,
        key: HeaderValue,
        timeout: Duration,
        url_timeout: Duration,
    ) -> Self {
        Self {
            pooled,
            unpooled,
            urls,
            key: ArcSwap::from_pointee(key),
            timeout,
            url_timeout,
            preferred: AtomicUsize::new(0),
        }
    }

    /// Every replica once, the preferred one first.
    pub(crate) fn replicas(&self) -> impl ExactSizeIterator<Item = Replica<'_>> {
        let mut all: Vec<_> =
            self.urls.iter().zip(0..).map(|(url, number)| Replica { transport: self, url, number }).collect();
        all.rotate_left(self.preferred.load(Ordering::Relaxed));
        all.into_iter()
    }

    /// Tries each replica in turn, for at most two rounds. `attempt` receives its time limit.
    pub(crate) async fn try_replicas<'a, T, F: Future<Output = Result<T, Error>>>(
        &'a self,
        retry: Retry,
        attempt: impl Fn(Replica<'a>, Duration) -> F,
    ) -> Result<T, Error> {
        let deadline = Instant::now() + self.timeout;
        let mut failure = Error::Usage("the timeout is too short for any request".into());
        for round in 0..2 {
            if round > 0 {
                tokio::time::sleep_until(deadline.min(Instant::now() + clock::jitter(RETRY_PAUSE))).await;
            }
            for replica in self.replicas() {
                let left = deadline.saturating_duration_since(Instant::now());
                if left.is_zero() {
                    return Err(failure);
                }
                // A request that cannot be retried gets all of the remaining time.
                let timeout = if retry == Retry::Always { left.min(self.url_timeout) } else { left };
                match attempt(replica, timeout).await {
                    Err(error) if error.is_transient() => {
                        replica.prefer_next();
                        if retry == Retry::IfNotExecuted && error.may_have_executed() {
                            return Err(error);
                        }
                        failure = error;
                    }
                    answer => return answer,
                }
            }
        }
        Err(failure)
    }

    /// Returns the answer, and the moment just before the successful request was sent.
    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        (method, path): (Method, &[&str]),
        retry: Retry,
        customize: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<(T, Moment), Error> {
        self.try_replicas(retry, |replica, timeout| {
            let request = customize(replica.request(&self.pooled, method.clone(), path));
            replica.with_timeout(timeout, async move {
                let sent = clock::now();
                let body = replica.send(request).await?.bytes().await.map_err(|error| replica.unreachable(error))?;
                // A 204 has no body.
                Ok((replica.read(if body.is_empty() { b"null" } else { &body })?, sent))
            })
        })
        .await
    }
}

impl Replica<'_> {
    pub(crate) fn origin(self) -> String {
        self.url.origin().ascii_serialization()
    }

    /// Prefers the next replica, unless another call has already changed the preference.
    pub(crate) fn prefer_next(self) {
        let next = (self.number + 1) % self.transport.urls.len();
        let _ = self.transport.preferred.compare_exchange(self.number, next, Ordering::Relaxed, Ordering::Relaxed);
    }

    /// Prefers this replica.
    pub(crate) fn prefer(self) {
        self.transport.preferred.store(self.number, Ordering::Relaxed);
    }

    /// A request to `/v1/` followed by the segments of `path`, which are escaped here.
    fn request(self, http: &reqwest::Client, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().push("v1").extend(path);
        }
        http.request(method, url).header(AUTHORIZATION, HeaderValue::clone(&self.transport.key.load()))
    }

    /// A GET request for a cluster's events or policy. It uses a new connection, because a firewall may have silently
    /// dropped a pooled one, and that would delay a revocation.
    pub(crate) fn get_unpooled(self, cluster: &Name, what: &str) -> RequestBuilder {
        self.request(&self.transport.unpooled, Method::GET, &["clusters", cluster.as_str(), what])
    }

    /// Sends the request. Returns a successful response with its body unread, and an error for any other status.
    pub(crate) async fn send(self, request: RequestBuilder) -> Result<Response, Error> {
        let response = request.send().await.map_err(|error| self.unreachable(error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body = response.bytes().await.map_err(|error| self.unreachable(error))?;
        let problem = serde_json::from_slice::<Problem>(&body);
        Err(problem.map_or_else(|_| self.unreadable(format!("the status is {status}")), |it| Error::Problem(it.into())))
    }

    pub(crate) async fn with_timeout<T>(
        self,
        timeout: Duration,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let late =
            |_| Error::Unreachable { origin: self.origin(), cause: format!("{timeout:.1?} went by"), sent: true };
        tokio::time::timeout(timeout, work).await.map_err(late)?
    }

    pub(crate) fn read<T: DeserializeOwned>(self, json: &[u8]) -> Result<T, Error> {
        serde_json::from_slice(json).map_err(|error| self.unreadable(error))
    }

    pub(crate) fn unreadable(self, cause: impl ToString) -> Error {
        Error::Unreadable { origin: self.origin(), cause: cause.to_string() }
    }

    pub(crate) fn unreachable(self, error: reqwest::Error) -> Error {
        unreachable(self.origin(), error)
    }
}

pub(crate) fn unreachable(origin: String, error: reqwest::Error) -> Error {
    let sent = !error.is_connect() && !error.is_builder();
    Error::Unreachable { origin, cause: with_causes(&error.without_url()), sent }
}

/// The `Authorization` header for `key`, marked as sensitive so that it is never printed.
pub(crate) fn bearer(key: &str) -> Result<HeaderValue, Error> {
    let header = HeaderValue::try_from(format!("Bearer {}", key.trim())).ok().filter(|_| !key.trim().is_empty());
    let mut header = header.ok_or_else(|| Error::Usage("the key is empty, or is not one line of text".into()))?;
    header.set_sensitive(true);
    Ok(header)
}
