//! A gateway's routes beyond the single question: batches, its list of sessions, events, and those of a mirror.

use std::convert::Infallible;

use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header},
    response::IntoResponse,
};
use futures_util::stream::unfold;
use serde::de::DeserializeOwned;
use tagward_api::{
    Answer, AskPermissions, AuthorizeBatch, Batch, Event, MirrorReport, MirroredPolicy, Permitted, SessionPage,
    SessionQuery,
};
use tagward_core::Name;
use tagward_store::KeyRole::Gateway;

use crate::{
    body,
    decisions::ScopeCount,
    error::{AccessError, Result},
    http::{
        reply::{self, Reply},
        request::ApiRequest,
        route::{Content, Route, get, post},
    },
    key_check::require_cluster,
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::keyed(post("/v1/authorize/batch"), Gateway, authorize_batch)
            .named("authorizeBatch", "May this session do this operation on each of these tags?")
            .takes(Content::json::<AuthorizeBatch>())
            .gives(200, "One answer for each scope, in order", Content::json::<Batch<Answer>>()),
        Route::keyed(post("/v1/permissions"), Gateway, permissions)
            .named("permissions", "What may this session do on each of these tags?")
            .takes(Content::json::<AskPermissions>())
            .gives(200, "One result for each scope, in order", Content::json::<Batch<Permitted>>()),
        Route::keyed(get("/v1/sessions"), Gateway, list_sessions)
            .named("listSessions", "This gateway's open sessions")
            .query::<SessionQuery>()
            .gives(200, "One page of them", Content::json::<SessionPage>()),
        Route::keyed(get("/v1/clusters/{cluster}/events"), Gateway, events)
            .named("events", "The policy and this gateway's sessions: how they stand, and each change")
            .gives(
                200,
                "Server-sent events; the schema is of their data",
                Content::of::<Event>(&["text/event-stream"]),
            ),
        Route::keyed(get("/v1/clusters/{cluster}/policy"), Gateway, policy)
            .named("mirroredPolicy", "The generation enforced, for a key created with --mirror")
            .gives(200, "The policy, and the time that it has left", Content::json::<MirroredPolicy>()),
        Route::keyed(post("/v1/clusters/{cluster}/reports"), Gateway, report)
            .named("report", "Add a mirror's decisions to the audit trail, for a key created with --mirror")
            .takes(Content::json::<MirrorReport>())
            .gives(204, "They are queued for the trail", None),
    ]
}

async fn with_scopes<T: DeserializeOwned + Send + 'static>(request: &mut ApiRequest) -> Result<T> {
    request
        .json_list(
            |limits, bytes| limits.check_count("scopes", body::parse::<ScopeCount>(bytes)?.scopes.len()),
            body::parse,
        )
        .await
}

fn json(text: Vec<u8>) -> Reply {
    Ok(reply::bytes(StatusCode::OK, "application/json", text))
}

async fn authorize_batch(mut request: ApiRequest) -> Reply {
    let body = with_scopes(&mut request).await?;
    json(request.state.batches.authorize(request.key, body).await?)
}

async fn permissions(mut request: ApiRequest) -> Reply {
    let body = with_scopes(&mut request).await?;
    json(request.state.batches.permissions(&request.key, body).await?)
}

async fn list_sessions(request: ApiRequest) -> Reply {
    let query: SessionQuery = request.query()?;
    query.cluster.iter().try_for_each(|cluster| require_cluster(&request.key, cluster))?;
    reply::ok(&request.state.sessions.manager.list(&request.key, query).await?)
}

async fn events(request: ApiRequest) -> Reply {
    let cluster = request.cluster()?;
    let stream = request.state.events.open(request.key.clone(), cluster).await;
    let chunks = unfold(stream, async |mut stream| Some((Ok::<_, Infallible>(stream.next().await?), stream)));
    let mut response = reply::bytes(StatusCode::OK, "text/event-stream", Body::from_stream(chunks));
    // A proxy that buffers or compresses would hold a revocation back.
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store, no-transform"));
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

fn mirrored_cluster(request: &ApiRequest) -> Result<Name> {
    if !request.key.mirror {
        return Err(AccessError::Forbidden("this route needs a key created with --mirror").into());
    }
    request.cluster()
}

async fn policy(request: ApiRequest) -> Reply {
    let cluster = mirrored_cluster(&request)?;
    json(request.state.mirrors.policy(&cluster).await?)
}

async fn report(mut request: ApiRequest) -> Reply {
    let cluster = mirrored_cluster(&request)?;
    let report = request.json().await?;
    request.state.mirrors.record_report(&request.key, &cluster, report).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
