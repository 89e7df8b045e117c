//! Runs a route's handler under a request id, turns its error or panic into a problem document, and counts the response.

use std::{
    panic::AssertUnwindSafe,
    pin::pin,
    sync::{
        Arc, LazyLock, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode},
    response::Response,
};
use futures_util::{
    FutureExt,
    future::{BoxFuture, poll_immediate},
};
use prometheus_client::metrics::{counter::Counter, histogram::Histogram};
use tagward_api::{Code, Problem};
use tracing::{Instrument, Span};

use super::{
    reply::{self, Reply},
    route::{Address, Route},
};
use crate::{metrics::ByResponse, problems, service::Service};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// A route, ready to answer.
pub(super) type Handler = Arc<dyn Fn(Request) -> BoxFuture<'static, Response> + Send + Sync>;

pub(super) struct Observer {
    service: Arc<Service>,
    address: Address,
    quick: bool,
    /// The route's metrics, looked up at their first use.
    successes: OnceLock<Counter>,
    seconds: OnceLock<Histogram>,
}

impl Observer {
    pub(super) fn of(route: &Route, service: &Arc<Service>) -> Self {
        let (service, successes, seconds) = (Arc::clone(service), OnceLock::new(), OnceLock::new());
        Self { service, address: route.address, quick: route.quick, successes, seconds }
    }

    pub(super) fn around<H, F>(self, handler: H) -> Handler
    where
        H: Fn(Arc<Service>, Request) -> F + Copy + Send + Sync + 'static,
        F: Future<Output = Reply> + Send + 'static,
    {
        let observer = Arc::new(self);
        Arc::new(move |request| {
            let (observer, began, id) = (Arc::clone(&observer), Instant::now(), request_id(request.headers()));
            Box::pin(async move {
                let mut handled =
                    pin!(AssertUnwindSafe(handler(Arc::clone(&observer.service), request)).catch_unwind());
                let at_once = if observer.quick { poll_immediate(&mut handled).await } else { None };
                let outcome = match at_once {
                    Some(outcome) => outcome,
                    None => handled.instrument(span(&id)).await,
                };
                observer.finish(outcome.unwrap_or_else(|_| Err(problems::internal("a handler panicked"))), id, began)
            })
        })
    }

    fn finish(&self, reply: Reply, id: HeaderValue, began: Instant) -> Response {
        let (Address { method, path: route, .. }, metrics) = (self.address, &self.service.metrics);
        let mut response = reply.unwrap_or_else(|problem| self.turn_down(&problem, &id));
        let (status, seconds) = (response.status().as_u16(), began.elapsed().as_secs_f64());
        tracing::debug!(parent: &span(&id), method, route, status, seconds, "answered");
        let counter = || metrics.requests.get_or_create_owned(&ByResponse { method, route, status });
        if status == StatusCode::OK {
            self.successes.get_or_init(counter).inc()
        } else {
            counter().inc()
        };
        let histogram = || metrics.request_seconds.get_or_create_owned(&[("method", method), ("route", route)]);
        self.seconds.get_or_init(histogram).observe(seconds);
        response.headers_mut().insert(REQUEST_ID, id);
        response
    }

    fn turn_down(&self, problem: &Problem, id: &HeaderValue) -> Response {
        let (Address { method, path: route, .. }, code, detail) =
            (self.address, problem.code.as_str(), &problem.detail);
        if problem.status >= 500 && problem.code != Code::Overloaded {
            tracing::warn!(parent: &span(id), method, route, code, ?detail, "a request failed");
        } else {
            // The detail can quote what was sent, and a password may have been sent in the wrong place.
            tracing::debug!(parent: &span(id), method, route, code, "a request was turned down");
        }
        reply::problem(problem)
    }
}

fn span(id: &HeaderValue) -> Span {
    tracing::error_span!("request", request_id = ?id)
}

/// The caller's own id where it is of a sane size, or else a new one.
fn request_id(headers: &HeaderMap) -> HeaderValue {
    static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| AtomicU64::new(getrandom::u64().unwrap_or_default() >> 1));
    let given = headers.get(REQUEST_ID).filter(|id| (1..=256).contains(&id.len()));
    given.cloned().unwrap_or_else(|| NEXT.fetch_add(1, Ordering::Relaxed).into())
}
