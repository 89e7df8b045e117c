//! One row of the route table: who may call it, what handles it, and how it is described.
//!
//! The router and the OpenAPI document are both made from that table, so neither can lack a route.

use std::sync::Arc;

use axum::extract::Request;
use futures_util::future::BoxFuture;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use tagward_api::Code;
use tagward_store::KeyRole;

use super::{reply::Reply, request::ApiRequest};
use crate::state::AppState;

pub(crate) type SchemaOf = fn(&mut SchemaGenerator) -> Schema;
type Answering = BoxFuture<'static, Reply>;

pub(super) enum Handler {
    /// Needs no key.
    Open(Box<dyn Fn(Arc<AppState>, Request) -> Answering + Send + Sync>),
    /// Runs only for a key of this role.
    Keyed(KeyRole, Box<dyn Fn(ApiRequest) -> Answering + Send + Sync>),
}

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
    /// In lower case, as metrics and the OpenAPI document have it.
    pub(crate) method: &'static str,
    /// As a request has it.
    pub(super) verb: &'static str,
    pub(crate) path: &'static str,
}

pub(crate) const fn get(path: &'static str) -> Address {
    Address { method: "get", verb: "GET", path }
}

pub(crate) const fn post(path: &'static str) -> Address {
    Address { method: "post", verb: "POST", path }
}

pub(crate) const fn delete(path: &'static str) -> Address {
    Address { method: "delete", verb: "DELETE", path }
}

pub(crate) struct Route {
    pub(crate) address: Address,
    pub(crate) id: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) query: Option<SchemaOf>,
    pub(crate) headers: Vec<(&'static str, &'static str)>,
    pub(crate) body: Option<Content>,
    pub(crate) answers: Vec<(u16, &'static str, Option<Content>)>,
    /// The errors beside those that follow from its key, parameters and body.
    pub(crate) errors: &'static [Code],
    pub(super) lazy_span: bool,
    pub(super) handler: Handler,
}

impl Route {
    pub(crate) fn open<F>(
        address: Address,
        handler: impl Fn(Arc<AppState>, Request) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        Self::new(address, Handler::Open(Box::new(move |state, request| Box::pin(handler(state, request)))))
    }

    pub(super) fn keyed<F: Future<Output = Reply> + Send + 'static>(
        address: Address,
        role: KeyRole,
        handler: fn(ApiRequest) -> F,
    ) -> Self {
        Self::new(address, Handler::Keyed(role, Box::new(move |request| Box::pin(handler(request)))))
    }

    fn new(address: Address, handler: Handler) -> Self {
        let (id, summary, query, headers, body, answers, errors, lazy_span) = Default::default();
        Self { address, id, summary, query, headers, body, answers, errors, lazy_span, handler }
    }

    /// The role of the key that it needs, if it needs one.
    pub(super) fn role(&self) -> Option<KeyRole> {
        if let Handler::Keyed(role, _) = self.handler { Some(role) } else { None }
    }

    /// For a route that is usually answered from memory. The log's span with the request id is made only if the handler
    /// has to wait, so the handler must log nothing before that.
    pub(super) fn lazy_span(self) -> Self {
        Self { lazy_span: true, ..self }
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
