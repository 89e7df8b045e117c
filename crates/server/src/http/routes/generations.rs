//! An administrator's routes for clusters and their generations.

use axum::http::{HeaderValue, StatusCode, header};
use tagward_api::{Clusters, Code, GenerationInfo, History, InstallQuery, Installed, Rollback};
use tagward_core::Document;
use tagward_store::{GenerationSummary, KeyRole::Admin};

use crate::{
    admin::install_options,
    error::{Error, Result},
    http::{
        reply::{self, Reply},
        request::ApiRequest,
        route::{Content, Route, get, post},
    },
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

async fn clusters(request: ApiRequest) -> Reply {
    request.state.resources.database.catch_up().await;
    reply::ok(&Clusters { clusters: request.state.policies.clusters(|cluster| request.key.covers(cluster)) })
}

fn if_match(request: &ApiRequest) -> Result<Option<u64>> {
    let number = |value: &HeaderValue| {
        let text = value.to_str().ok()?.trim();
        let digits = text.strip_prefix('"').map_or(Some(text), |rest| rest.strip_suffix('"'))?;
        digits.parse().ok()
    };
    let malformed = || Error::malformed("If-Match", "it must be one generation's number, as in \"7\"");
    let mut values = request.parts.headers.get_all(header::IF_MATCH).iter();
    values.next().map(|value| number(value).filter(|_| values.next().is_none()).ok_or_else(malformed)).transpose()
}

fn published(installed: &Installed) -> Reply {
    reply::json(if installed.changed { StatusCode::CREATED } else { StatusCode::OK }, installed)
}

async fn install(mut request: ApiRequest) -> Reply {
    let cluster = request.cluster()?;
    let (author, message) = (request.key.name.as_str(), request.query::<InstallQuery>()?.message);
    let options = install_options(author, "install", message, if_match(&request)?)?;
    let (source, _body) = request.policy(&cluster).await?;
    published(&request.state.installer.install(source, options).await?)
}

async fn rollback(mut request: ApiRequest) -> Reply {
    let cluster = request.cluster()?;
    let Rollback { to, message, .. } = request.json().await?;
    published(
        &request
            .state
            .installer
            .roll_back(request.key.name.as_str(), &cluster, to, message, if_match(&request)?)
            .await?,
    )
}

async fn history(request: ApiRequest) -> Reply {
    let cluster = request.cluster()?;
    let history = request.state.generations.history(&cluster).await?;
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

async fn document(request: ApiRequest) -> Reply {
    let cluster = request.cluster()?;
    let number: u64 = request.parameter("generation")?;
    let document = request.state.generations.document(&cluster, number).await?;
    let mut response = reply::large(document).await?;
    response.headers_mut().extend(HeaderValue::try_from(format!("\"{number}\"")).map(|tag| (header::ETAG, tag)));
    Ok(response)
}
