//! Gets one request answered by some replica within a deadline, repeating it only where that is safe.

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

/// Before the second round of the URLs.
const PAUSE: Duration = Duration::from_millis(100);

/// When a request may be sent again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Repeat {
    /// Twice does no harm.
    Freely,
    /// It opens a session or tries a password: only where it surely came to nothing.
    IfUnheard,
}

#[derive(Debug)]
pub(crate) struct Transport {
    pooled: reqwest::Client,
    unpooled: reqwest::Client,
    urls: Vec<Url>,
    pub(crate) key: ArcSwap<HeaderValue>,
    timeout: Duration,
    /// One URL's share of the timeout.
    pub(crate) share: Duration,
    /// The replica that is asked first. It stays until it fails, since it holds the sessions in memory.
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
        share: Duration,
    ) -> Self {
        Self { pooled, unpooled, urls, key: ArcSwap::from_pointee(key), timeout, share, preferred: AtomicUsize::new(0) }
    }

    /// Every replica once, the preferred one first.
    pub(crate) fn replicas(&self) -> impl ExactSizeIterator<Item = Replica<'_>> {
        let mut all: Vec<_> =
            self.urls.iter().zip(0..).map(|(url, number)| Replica { transport: self, url, number }).collect();
        all.rotate_left(self.preferred.load(Ordering::Relaxed));
        all.into_iter()
    }

    /// Tries the replicas in turn, twice round. `attempt` is told how long it has.
    pub(crate) async fn some_replica<'a, T, F: Future<Output = Result<T, Error>>>(
        &'a self,
        repeat: Repeat,
        attempt: impl Fn(Replica<'a>, Duration) -> F,
    ) -> Result<T, Error> {
        let deadline = Instant::now() + self.timeout;
        let mut failure = Error::Usage("the timeout is too short for any request".into());
        for round in 0..2 {
            if round > 0 {
                tokio::time::sleep_until(deadline.min(Instant::now() + clock::jitter(PAUSE))).await;
            }
            for replica in self.replicas() {
                let left = deadline.saturating_duration_since(Instant::now());
                if left.is_zero() {
                    return Err(failure);
                }
                // What cannot be repeated gains nothing by giving up early.
                let patience = if repeat == Repeat::Freely { left.min(self.share) } else { left };
                match attempt(replica, patience).await {
                    Err(error) if error.is_passing() => {
                        replica.pass_over();
                        if repeat == Repeat::IfUnheard && error.is_in_doubt() {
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

    /// Gives the answer, and the moment just before the request that got it was sent.
    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        (method, path): (Method, &[&str]),
        repeat: Repeat,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<(T, Moment), Error> {
        self.some_replica(repeat, |replica, patience| {
            let request = finish(replica.request(&self.pooled, method.clone(), path));
            replica.within(patience, async move {
                let sent = clock::now();
                let body = replica.send(request).await?.bytes().await.map_err(|error| replica.lost(error))?;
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

    /// Prefers the next replica, unless another call has moved on already.
    pub(crate) fn pass_over(self) {
        let next = (self.number + 1) % self.transport.urls.len();
        let _ = self.transport.preferred.compare_exchange(self.number, next, Ordering::Relaxed, Ordering::Relaxed);
    }

    /// Prefers this replica.
    pub(crate) fn prefer(self) {
        self.transport.preferred.store(self.number, Ordering::Relaxed);
    }

    /// A request to `/v1/` and these segments, which need no escapes.
    fn request(self, http: &reqwest::Client, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().push("v1").extend(path);
        }
        http.request(method, url).header(AUTHORIZATION, HeaderValue::clone(&self.transport.key.load()))
    }

    /// A GET of a cluster's events or policy. It makes a new connection: a revocation must not wait for a kept one that
    /// a firewall has dropped.
    pub(crate) fn follow(self, cluster: &Name, what: &str) -> RequestBuilder {
        self.request(&self.transport.unpooled, Method::GET, &["clusters", cluster.as_str(), what])
    }

    /// Gives a response that is a success, with its body still to be read.
    pub(crate) async fn send(self, request: RequestBuilder) -> Result<Response, Error> {
        let response = request.send().await.map_err(|error| self.lost(error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body = response.bytes().await.map_err(|error| self.lost(error))?;
        let problem = serde_json::from_slice::<Problem>(&body);
        Err(problem.map_or_else(|_| self.unreadable(format!("the status is {status}")), |it| Error::Problem(it.into())))
    }

    pub(crate) async fn within<T>(
        self,
        patience: Duration,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let late =
            |_| Error::Unreachable { origin: self.origin(), cause: format!("{patience:.1?} went by"), sent: true };
        tokio::time::timeout(patience, work).await.map_err(late)?
    }

    pub(crate) fn read<T: DeserializeOwned>(self, json: &[u8]) -> Result<T, Error> {
        serde_json::from_slice(json).map_err(|error| self.unreadable(error))
    }

    pub(crate) fn unreadable(self, cause: impl ToString) -> Error {
        Error::Unreadable { origin: self.origin(), cause: cause.to_string() }
    }

    pub(crate) fn lost(self, error: reqwest::Error) -> Error {
        lost(self.origin(), error)
    }
}

pub(crate) fn lost(origin: String, error: reqwest::Error) -> Error {
    let sent = !error.is_connect() && !error.is_builder();
    Error::Unreachable { origin, cause: with_causes(&error.without_url()), sent }
}
