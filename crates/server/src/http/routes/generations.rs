//! An administrator's routes for clusters and their generations.

use std::sync::Arc;

use axum::http::{HeaderValue, StatusCode, header};
use tagward_api::{Clusters, Code, GenerationInfo, History, InstallQuery, Installed, Problem, Rollback};
use tagward_core::Document;
use tagward_store::GenerationSummary;

use crate::{
    administration::terms,
    http::{
        call::{Access::Admin, Call},
        reply::{self, Reply},
        route::{Content, Route, get, post},
    },
    policies::Source,
    problems,
    service::off_thread,
};

pub(super) fn routes() -> Vec<Route> {
    let publishes = |route: Route| {
        route
            .header("If-Match", "The generation that must be current, as in `\"7\"`; `\"0\"` for none")
            .gives(201, "A new generation, which this replica now enforces", Content::json::<Installed>())
            .gives(200, "Nothing differs from the current generation", Content::json::<Installed>())
            .fails(&[Code::GenerationConflict, Code::InvalidPolicy])
    };
    vec![
        Route::keyed(get("/v1/clusters"), Admin, clusters)
            .named("listClusters", "The clusters that the key sees, as this replica enforces them")
            .gives(200, "The clusters", Content::json::<Clusters>()),
        publishes(Route::keyed(post("/v1/clusters/{cluster}/generations"), Admin, install))
            .named("installGeneration", "Install a policy document")
            .query::<InstallQuery>()
            .takes(Content::of::<Document>(&["application/json", "application/yaml"])),
        Route::keyed(get("/v1/clusters/{cluster}/generations"), Admin, history)
            .named("listGenerations", "A cluster's history")
            .gives(200, "Its generations", Content::json::<History>()),
        Route::keyed(get("/v1/clusters/{cluster}/generations/{generation}"), Admin, document)
            .named("getGeneration", "One generation's document")
            .gives(200, "The document", Content::json::<Document>())
            .fails(&[Code::InvalidPolicy]),
        publishes(Route::keyed(post("/v1/clusters/{cluster}/rollback"), Admin, rollback))
            .named("rollback", "Publish an old generation's content under a new number")
            .takes(Content::json::<Rollback>()),
    ]
}

async fn clusters(call: Call) -> Reply {
    // So that a generation which another replica has just acknowledged is not missing.
    call.service.link.catch_up(call.service.settings.database.timeout).await;
    reply::ok(&Clusters { clusters: call.service.clusters(|cluster| call.key.covers(cluster)) })
}

fn if_match(call: &Call) -> Result<Option<u64>, Problem> {
    let number = |value: &HeaderValue| {
        let text = value.to_str().ok()?.trim();
        let digits = text.strip_prefix('"').map_or(Some(text), |rest| rest.strip_suffix('"'))?;
        digits.parse().ok()
    };
    let malformed = || problems::malformed("If-Match", "it must be one generation's number, as in \"7\"");
    let mut values = call.parts.headers.get_all(header::IF_MATCH).iter();
    values.next().map(|value| number(value).filter(|_| values.next().is_none()).ok_or_else(malformed)).transpose()
}

fn published(installed: &Installed) -> Reply {
    reply::json(if installed.changed { StatusCode::CREATED } else { StatusCode::OK }, installed)
}

async fn install(mut call: Call) -> Reply {
    let cluster = call.cluster().await?;
    let terms = terms(call.key.name.as_str(), "install", call.query::<InstallQuery>()?.message, if_match(&call)?)?;
    let service = Arc::clone(&call.service);
    let body = service.policy_bodies.receive(call.take_body(), service.settings.http.body_timeout).await?;
    let source = Source::read(body.bytes.clone(), &cluster, service.settings.limits.for_policies()).await?;
    let _place = service.place_to_wait()?;
    published(&service.install(source, terms).await?)
}

async fn rollback(mut call: Call) -> Reply {
    let cluster = call.cluster().await?;
    let Rollback { to, message, .. } = call.json().await?;
    published(&call.service.roll_back(call.key.name.as_str(), &cluster, to, message, if_match(&call)?).await?)
}

async fn history(mut call: Call) -> Reply {
    let cluster = call.cluster().await?;
    let history = call.service.history(&cluster).await?;
    let info = |summary: GenerationSummary| GenerationInfo {
        generation: summary.number,
        published_at: summary.published,
        author: summary.author,
        message: summary.message,
        rows: summary.rows,
        rows_added: summary.added,
        rows_removed: summary.removed,
        digest: summary.digest,
    };
    reply::ok(&History { generations: history.into_iter().map(info).collect() })
}

async fn document(mut call: Call) -> Reply {
    let cluster = call.cluster().await?;
    let number: u64 = call.parameter("generation").await?;
    let document = call.service.document(&cluster, number).await?;
    let mut response = off_thread(move || reply::ok(&document)).await??;
    response.headers_mut().extend(HeaderValue::try_from(format!("\"{number}\"")).map(|tag| (header::ETAG, tag)));
    Ok(response)
}
