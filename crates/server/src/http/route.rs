//! One row of the route table: who may call it, what handles it, and how it is described.
//!
//! The router and the OpenAPI document are both made from that table, so neither can lack a route.

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue},
    response::Response,
    routing::{MethodFilter, MethodRouter, on},
};
use futures_util::FutureExt;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use tagward_api::Code;
use tracing::Instrument;

use super::{
    call::{Access, Call},
    reply::{self, Reply},
};
use crate::{metrics::ByResponse, problems, service::Service};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub(crate) type SchemaOf = fn(&mut SchemaGenerator) -> Schema;
type Mount = Box<dyn FnOnce(&Arc<Service>) -> MethodRouter>;

/// A body that a route takes or gives.
pub(crate) struct Content {
    pub(crate) media_types: &'static [&'static str],
    pub(crate) schema: SchemaOf,
}

impl Content {
    pub(crate) fn of<T: JsonSchema>(media_types: &'static [&'static str]) -> Self {
        Self { media_types, schema: SchemaGenerator::subschema_for::<T> }
    }

    pub(crate) fn json<T: JsonSchema>() -> Self {
        Self::of::<T>(&["application/json"])
    }
}

/// A route's method and path.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Address {
    pub(crate) method: &'static str,
    filter: MethodFilter,
    pub(crate) path: &'static str,
}

pub(crate) const fn get(path: &'static str) -> Address {
    Address { method: "get", filter: MethodFilter::GET, path }
}

pub(crate) const fn post(path: &'static str) -> Address {
    Address { method: "post", filter: MethodFilter::POST, path }
}

pub(crate) const fn delete(path: &'static str) -> Address {
    Address { method: "delete", filter: MethodFilter::DELETE, path }
}

pub(crate) struct Route {
    pub(crate) address: Address,
    /// `None` where it needs no key.
    pub(crate) access: Option<Access>,
    pub(crate) id: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) query: Option<SchemaOf>,
    pub(crate) headers: Vec<(&'static str, &'static str)>,
    pub(crate) body: Option<Content>,
    pub(crate) answers: Vec<(u16, &'static str, Option<Content>)>,
    /// The errors beside those that follow from its key, parameters and body.
    pub(crate) errors: &'static [Code],
    pub(crate) mount: Mount,
}

impl Route {
    /// A route that needs no key.
    pub(crate) fn open<F>(address: Address, handler: fn(Arc<Service>, Request) -> F) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        Self::new(address, None, handler)
    }

    /// A route whose handler runs only for a key of the right kind. Its body is not read before.
    pub(crate) fn keyed<F>(address: Address, access: Access, handler: fn(Call) -> F) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        Self::new(address, Some(access), move |service, request| async move {
            handler(Call::admit(service, request, access).await?).await
        })
    }

    fn new<H, F>(address: Address, access: Option<Access>, handler: H) -> Self
    where
        H: Fn(Arc<Service>, Request) -> F + Copy + Send + Sync + 'static,
        F: Future<Output = Reply> + Send + 'static,
    {
        let mount: Mount = Box::new(move |service| {
            let service = Arc::clone(service);
            on(address.filter, move |request: Request| observed(service, address, request, handler))
        });
        let (headers, answers) = (Vec::new(), Vec::new());
        Self { address, access, id: "", summary: "", query: None, headers, body: None, answers, errors: &[], mount }
    }

    pub(crate) fn named(self, id: &'static str, summary: &'static str) -> Self {
        Self { id, summary, ..self }
    }

    pub(crate) fn query<T: JsonSchema>(self) -> Self {
        Self { query: Some(T::json_schema), ..self }
    }

    pub(crate) fn header(mut self, name: &'static str, description: &'static str) -> Self {
        self.headers.push((name, description));
        self
    }

    pub(crate) fn takes(self, body: Content) -> Self {
        Self { body: Some(body), ..self }
    }

    pub(crate) fn gives(mut self, status: u16, description: &'static str, body: impl Into<Option<Content>>) -> Self {
        self.answers.push((status, description, body.into()));
        self
    }

    pub(crate) fn fails(self, errors: &'static [Code]) -> Self {
        Self { errors, ..self }
    }
}

/// Runs a handler under a request id, turns its error or panic into a problem document, and counts the response.
async fn observed<F: Future<Output = Reply>>(
    service: Arc<Service>,
    Address { method, path: route, .. }: Address,
    request: Request,
    handler: impl Fn(Arc<Service>, Request) -> F,
) -> Response {
    let began = Instant::now();
    let id = request_id(request.headers());
    let span = tracing::error_span!("request", request_id = ?id);
    let handled = AssertUnwindSafe(handler(Arc::clone(&service), request)).catch_unwind();
    let reply =
        handled.instrument(span.clone()).await.unwrap_or_else(|_| Err(problems::internal("a handler panicked")));
    let mut response = reply.unwrap_or_else(|problem| {
        let (code, detail) = (problem.code.as_str(), &problem.detail);
        if problem.status >= 500 && problem.code != Code::Overloaded {
            tracing::warn!(parent: &span, method, route, code, ?detail, "a request failed");
        } else {
            // The detail can quote what was sent, and a password may have been sent in the wrong place.
            tracing::debug!(parent: &span, method, route, code, "a request was turned down");
        }
        reply::problem(&problem)
    });
    let (status, seconds) = (response.status().as_u16(), began.elapsed().as_secs_f64());
    tracing::debug!(parent: &span, method, route, status, seconds, "answered");
    service.metrics.requests.get_or_create(&ByResponse { method, route, status }).inc();
    service.metrics.request_seconds.get_or_create(&[("method", method), ("route", route)]).observe(seconds);
    response.headers_mut().insert(REQUEST_ID, id);
    response
}

/// The caller's own id where it is of a sane size, or else a new one.
fn request_id(headers: &HeaderMap) -> HeaderValue {
    static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| AtomicU64::new(getrandom::u64().unwrap_or_default() >> 1));
    let given = headers.get(REQUEST_ID).filter(|id| (1..=256).contains(&id.len()));
    given.cloned().unwrap_or_else(|| NEXT.fetch_add(1, Ordering::Relaxed).into())
}
