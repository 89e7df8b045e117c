//! A gateway's routes beyond the single question: batches, its list of sessions, events, and those of a mirror.

use std::convert::Infallible;

use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header},
    response::IntoResponse,
};
use serde::de::DeserializeOwned;
use tagward_api::{
    Answer, AskPermissions, AuthorizeBatch, Batch, Code, Event, MirroredPolicy, Permitted, Problem, Report,
    SessionPage, SessionQuery,
};
use tagward_core::Name;

use crate::{
    batches::{Counted, in_turn},
    events::Stream,
    http::{
        body,
        call::{Access::Gateway, Call},
        reply::{self, Reply},
        route::{Content, Route, get, post},
    },
    service::Service,
};

/// A body up to this size is read on the request's own thread.
const QUICK_BYTES: usize = 128 << 10;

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
            .takes(Content::json::<Report>())
            .gives(204, "They are queued for the trail", None),
    ]
}

/// Reads a body with `parse`. A large one is read on another thread, and only after `check` has counted its items, which
/// take far more memory than their text.
pub(super) async fn read_in_turn<T: Send + 'static>(
    call: &mut Call,
    check: fn(&Service, &[u8]) -> Result<(), Problem>,
    parse: fn(&[u8]) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let (body, service) = (call.take_body(), &call.service);
    let received = service.request_bodies.receive(body, service.settings.http.body_timeout).await?;
    let (bytes, quick) = (received.bytes.clone(), received.bytes.len() <= QUICK_BYTES);
    in_turn(
        service,
        quick,
        move |service| if quick { parse(&bytes) } else { check(service, &bytes).and_then(|()| parse(&bytes)) },
    )
    .await
}

async fn with_scopes<T: DeserializeOwned + Send + 'static>(call: &mut Call) -> Result<T, Problem> {
    let count =
        |service: &Service, bytes: &[u8]| service.check_count("scopes", body::parse::<Counted>(bytes)?.scopes.len());
    read_in_turn(call, count, body::parse).await
}

fn json(text: Vec<u8>) -> Reply {
    Ok(reply::bytes(StatusCode::OK, "application/json", text))
}

async fn authorize_batch(mut call: Call) -> Reply {
    let request = with_scopes(&mut call).await?;
    json(call.service.authorize_batch(call.key, request).await?)
}

async fn permissions(mut call: Call) -> Reply {
    let request = with_scopes(&mut call).await?;
    json(call.service.permissions(&call.key, request).await?)
}

async fn list_sessions(call: Call) -> Reply {
    let query: SessionQuery = call.query()?;
    query.cluster.iter().try_for_each(|cluster| call.require_cluster(cluster))?;
    reply::ok(&call.service.list_sessions(&call.key, query).await?)
}

async fn events(mut call: Call) -> Reply {
    let cluster = call.cluster().await?;
    let chunks =
        futures_util::stream::unfold(Stream::open(call.service, call.key, cluster).await, async |mut stream| {
            Some((Ok::<_, Infallible>(stream.next().await?), stream))
        });
    let mut response = reply::bytes(StatusCode::OK, "text/event-stream", Body::from_stream(chunks));
    // A proxy that buffers or compresses would hold a revocation back.
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store, no-transform"));
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

async fn mirrored_cluster(call: &mut Call) -> Result<Name, Problem> {
    if !call.key.mirror {
        return Err(Problem::new(Code::Forbidden, "this route needs a key created with --mirror"));
    }
    call.cluster().await
}

async fn policy(mut call: Call) -> Reply {
    let cluster = mirrored_cluster(&mut call).await?;
    json(call.service.mirrored_policy(&cluster).await?)
}

async fn report(mut call: Call) -> Reply {
    let cluster = mirrored_cluster(&mut call).await?;
    let report = call.json().await?;
    call.service.take_report(&call.key, &cluster, report).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
