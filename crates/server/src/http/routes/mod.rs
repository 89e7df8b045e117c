//! The route table.

mod audit;
mod authzen;
mod decisions;
mod gateways;
mod generations;
mod review;
mod sessions;
mod status;

use std::sync::LazyLock;

use axum::{body::Bytes, http::StatusCode};

use super::{
    openapi, reply,
    route::{Content, Route, get},
};

static DOCUMENT: LazyLock<Bytes> = LazyLock::new(|| format!("{:#}\n", openapi::document(&routes())).into());

pub(crate) fn routes() -> Vec<Route> {
    let document = Route::open(get("/openapi.json"), async |_, _| {
        Ok(reply::bytes(StatusCode::OK, "application/json", DOCUMENT.clone()))
    });
    let document =
        document.named("openapi", "This document").gives(200, "OpenAPI 3.1", Content::json::<serde_json::Value>());
    [
        sessions::routes(),
        decisions::routes(),
        gateways::routes(),
        authzen::routes(),
        generations::routes(),
        review::routes(),
        audit::routes(),
        status::routes(),
        vec![document],
    ]
    .into_iter()
    .flatten()
    .collect()
}
