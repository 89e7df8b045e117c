//! One row of the route table: who may call it, what handles it, and how it is described.
//!
//! The router and the OpenAPI document are both made from that table, so neither can lack a route.

use std::sync::Arc;

use axum::{extract::Request, routing::MethodFilter};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use tagward_api::Code;

use super::{
    call::{Access, Call},
    observer::{Handler, Observer},
    reply::Reply,
};
use crate::service::Service;

pub(crate) type SchemaOf = fn(&mut SchemaGenerator) -> Schema;
type Mount = Box<dyn FnOnce(Observer) -> Handler>;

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
    pub(super) filter: MethodFilter,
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
    pub(super) quick: bool,
    pub(super) mount: Mount,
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
        let mount: Mount = Box::new(move |observer| observer.around(handler));
        let (headers, answers, quick) = (Vec::new(), Vec::new(), false);
        let (id, summary) = ("", "");
        Self { address, access, id, summary, query: None, headers, body: None, answers, errors: &[], quick, mount }
    }

    /// For a POST that has no parameter in its path, and is answered from memory as a rule. It is found without the
    /// router. It has no span for the log until it has to wait, so its handler must log nothing before.
    pub(crate) fn quick(self) -> Self {
        Self { quick: true, ..self }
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
