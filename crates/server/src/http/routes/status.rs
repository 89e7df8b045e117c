//! The routes for a load balancer and for Prometheus, which need no key.

use std::sync::Arc;

use axum::{extract::Request, http::StatusCode};
use tagward_api::Code;

use crate::{
    http::{
        reply::{self, Reply},
        route::{Content, Route, get},
    },
    state::AppState,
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
    ]
}

async fn health(_: Arc<AppState>, _: Request) -> Reply {
    Ok(reply::bytes(StatusCode::OK, TEXT, "ok\n"))
}

async fn readiness(state: Arc<AppState>, _: Request) -> Reply {
    state.monitor.readiness()?;
    Ok(reply::bytes(StatusCode::OK, TEXT, "ready\n"))
}

async fn scrape(state: Arc<AppState>, _: Request) -> Reply {
    Ok(reply::bytes(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", state.monitor.scrape().await?))
}
