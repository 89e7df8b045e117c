//! The routes that need no key: health, readiness, metrics and the OpenAPI document.

use std::sync::{Arc, LazyLock, atomic::Ordering};

use axum::{body::Bytes, extract::Request, http::StatusCode};
use serde_json::Value;
use tagward_api::{Code, Problem};

use crate::{
    clock,
    http::{
        openapi,
        reply::{self, Reply},
        route::{Content, Route, get},
    },
    metrics, problems,
    service::{Service, lock, off_thread},
};

const TEXT: &str = "text/plain; charset=utf-8";

pub(super) fn routes() -> Vec<Route> {
    let text = || Content::of::<String>(&["text/plain"]);
    vec![
        Route::open(get("/healthz"), health).named("health", "Whether the process runs").gives(200, "It does", text()),
        Route::open(get("/readyz"), readiness)
            .named("readiness", "Whether this replica can decide")
            .gives(200, "It can, even during an outage that it can ride out", text())
            .fails(&[Code::NotReady]),
        Route::open(get("/metrics"), scrape).named("metrics", "Metrics for Prometheus").gives(
            200,
            "The metrics",
            text(),
        ),
        Route::open(get("/openapi.json"), describe).named("openapi", "This document").gives(
            200,
            "OpenAPI 3.1",
            Content::json::<Value>(),
        ),
    ]
}

async fn health(_: Arc<Service>, _: Request) -> Reply {
    Ok(reply::bytes(StatusCode::OK, TEXT, "ok\n"))
}

async fn readiness(service: Arc<Service>, _: Request) -> Reply {
    let confirmed = service.link.status().confirmed.filter(|_| service.link.is_loaded());
    let cause = match confirmed {
        _ if service.draining.load(Ordering::Relaxed) => "it is shutting down",
        None => "it has not loaded its keys and policies from the database or a snapshot",
        Some(at) if clock::now() > service.policy_fresh_until(at) => {
            "the database has been away for policy.max_staleness"
        }
        Some(_) => return Ok(reply::bytes(StatusCode::OK, TEXT, "ready\n")),
    };
    Err(Problem::new(Code::NotReady, cause))
}

async fn scrape(service: Arc<Service>, _: Request) -> Reply {
    // Anyone can ask, so they take turns here and not on the threads that compile policies.
    static TURN: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(1);
    let turn = TURN.acquire().await;
    let encode = move || {
        let (_turn, registry) = (turn, lock(&service.registry));
        service.set_generation_gauges();
        service.set_session_gauges();
        metrics::encode(&registry)
    };
    let text = off_thread(encode).await?.map_err(problems::internal)?;
    Ok(reply::bytes(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text))
}

async fn describe(_: Arc<Service>, _: Request) -> Reply {
    static DOCUMENT: LazyLock<Bytes> = LazyLock::new(|| format!("{:#}\n", openapi::document(&super::all())).into());
    Ok(reply::bytes(StatusCode::OK, "application/json", DOCUMENT.clone()))
}
