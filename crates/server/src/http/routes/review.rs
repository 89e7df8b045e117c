//! An administrator's routes for plans, access reviews, open sessions and the doctor.

use std::sync::Arc;

use axum::{http::StatusCode, response::IntoResponse};
use serde::Serialize;
use tagward_api::{
    AskWhatCan, AskWhoCan, Checkup, CheckupQuery, Code, PlanQuery, PlanReport, Problem, Roster, RosterQuery,
    WhatCanReport, WhoCanReport,
};
use tagward_core::{Document, Name};

use crate::{
    http::{
        call::{Access::Admin, Call},
        reply::{self, Reply},
        route::{Content, Route, delete, get, post},
    },
    policies::Source,
    service::off_thread,
};

pub(super) fn routes() -> Vec<Route> {
    let plans = |route: Route| {
        route.query::<PlanQuery>().gives(200, "The plan", Content::json::<PlanReport>()).fails(&[Code::InvalidPolicy])
    };
    let asks = &[Code::InvalidPolicy, Code::TooManyGroups, Code::DirectoryUnavailable];
    vec![
        plans(Route::keyed(post("/v1/clusters/{cluster}/plan"), Admin, plan))
            .named("plan", "Who would gain and lose what, if this document were installed")
            .takes(Content::of::<Document>(&["application/json", "application/yaml"])),
        plans(Route::keyed(get("/v1/clusters/{cluster}/generations/{generation}/plan"), Admin, plan_generation))
            .named("planGeneration", "The effect of a stored generation, against the current one or any other"),
        Route::keyed(post("/v1/clusters/{cluster}/who-can"), Admin, who_can)
            .named("whoCan", "Who can do an operation at a scope, and why")
            .takes(Content::json::<AskWhoCan>())
            .gives(200, "Who is allowed and who is denied", Content::json::<WhoCanReport>())
            .fails(asks),
        Route::keyed(post("/v1/clusters/{cluster}/what-can"), Admin, what_can)
            .named("whatCan", "All that a user or a group can do, and why")
            .takes(Content::json::<AskWhatCan>())
            .gives(200, "Their access", Content::json::<WhatCanReport>())
            .fails(asks),
        Route::keyed(get("/v1/clusters/{cluster}/sessions"), Admin, roster)
            .named("listClusterSessions", "The sessions that are open on any replica")
            .query::<RosterQuery>()
            .gives(200, "One page", Content::json::<Roster>()),
        Route::keyed(delete("/v1/clusters/{cluster}/sessions/{gateway}/{id}"), Admin, evict)
            .named("closeClusterSession", "Close a gateway's session on every replica")
            .gives(204, "It is closed", None)
            .fails(&[Code::UnknownSession]),
        Route::keyed(get("/v1/doctor"), Admin, doctor)
            .named("doctor", "Try this replica's database, TLS files and directory; needs a key for all clusters")
            .query::<CheckupQuery>()
            .gives(200, "What was found", Content::json::<Checkup>()),
    ]
}

/// A review of a large plant is long to write.
async fn large(report: impl Serialize + Send + 'static) -> Reply {
    off_thread(move || reply::ok(&report)).await?
}

async fn plan(mut call: Call) -> Reply {
    let (cluster, query) = (call.cluster().await?, call.query()?);
    let service = Arc::clone(&call.service);
    let body = service.policy_bodies.receive(call.take_body(), service.settings.http.body_timeout).await?;
    let source = Source::read(body.bytes.clone(), &cluster, service.settings.limits.for_policies()).await?;
    large(service.plan(&source, query).await?).await
}

async fn plan_generation(mut call: Call) -> Reply {
    let (cluster, number, query) = (call.cluster().await?, call.parameter("generation").await?, call.query()?);
    large(call.service.plan_generation(&cluster, number, query).await?).await
}

async fn who_can(mut call: Call) -> Reply {
    let (cluster, request) = (call.cluster().await?, call.json().await?);
    large(call.service.who_can(&cluster, request).await?).await
}

async fn what_can(mut call: Call) -> Reply {
    let (cluster, request) = (call.cluster().await?, call.json().await?);
    large(call.service.what_can(&cluster, request).await?).await
}

async fn roster(mut call: Call) -> Reply {
    let (cluster, query) = (call.cluster().await?, call.query()?);
    large(call.service.roster(&cluster, query).await?).await
}

async fn evict(mut call: Call) -> Reply {
    let cluster = call.cluster().await?;
    let (gateway, id): (Name, String) = (call.parameter("gateway").await?, call.parameter("id").await?);
    call.service.evict(call.key.name.as_str(), &cluster, &gateway, &id).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn doctor(call: Call) -> Reply {
    if !call.key.clusters.is_empty() {
        return Err(Problem::new(Code::Forbidden, "the doctor needs a key for all clusters"));
    }
    let CheckupQuery { user, .. } = call.query()?;
    reply::ok(&call.service.checkup(user.as_deref()).await?)
}
