//! An administrator's routes for plans, access reviews, open sessions and the doctor.

use axum::{http::StatusCode, response::IntoResponse};
use tagward_api::{
    AskWhatCan, AskWhoCan, Checkup, CheckupQuery, Code, PlanQuery, PlanReport, Roster, RosterQuery, WhatCanReport,
    WhoCanReport,
};
use tagward_core::{Document, Name};
use tagward_store::KeyRole::Admin;

use crate::http::{
    reply::{self, Reply, large},
    request::ApiRequest,
    route::{Content, Route, delete, get, post},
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
        Route::keyed(get("/v1/clusters/{cluster}/sessions"), Admin, list_sessions)
            .named("listClusterSessions", "The sessions that are open on any replica")
            .query::<RosterQuery>()
            .gives(200, "One page", Content::json::<Roster>()),
        Route::keyed(delete("/v1/clusters/{cluster}/sessions/{gateway}/{id}"), Admin, close_session)
            .named("closeClusterSession", "Close a gateway's session on every replica")
            .gives(204, "It is closed", None)
            .fails(&[Code::UnknownSession]),
        Route::keyed(get("/v1/doctor"), Admin, doctor)
            .named("doctor", "Try this replica's database, TLS files and directory; needs a key for all clusters")
            .query::<CheckupQuery>()
            .gives(200, "What was found", Content::json::<Checkup>()),
    ]
}

async fn plan(mut request: ApiRequest) -> Reply {
    let (cluster, query) = (request.cluster()?, request.query()?);
    let (source, _body) = request.policy(&cluster).await?;
    large(request.state.planner.plan(&source, query).await?).await
}

async fn plan_generation(request: ApiRequest) -> Reply {
    let (cluster, number, query) = (request.cluster()?, request.parameter("generation")?, request.query()?);
    large(request.state.planner.plan_generation(&cluster, number, query).await?).await
}

async fn who_can(mut request: ApiRequest) -> Reply {
    let (cluster, body) = (request.cluster()?, request.json().await?);
    large(request.state.reviewer.who_can(&cluster, body).await?).await
}

async fn what_can(mut request: ApiRequest) -> Reply {
    let (cluster, body) = (request.cluster()?, request.json().await?);
    large(request.state.reviewer.what_can(&cluster, body).await?).await
}

async fn list_sessions(request: ApiRequest) -> Reply {
    let (cluster, query) = (request.cluster()?, request.query()?);
    large(request.state.session_admin.list(&cluster, query).await?).await
}

async fn close_session(request: ApiRequest) -> Reply {
    let cluster = request.cluster()?;
    let (gateway, id): (Name, String) = (request.parameter("gateway")?, request.parameter("id")?);
    request.state.session_admin.close(request.key.name.as_str(), &cluster, &gateway, &id).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn doctor(request: ApiRequest) -> Reply {
    request.require_all_clusters("the doctor needs a key for all clusters")?;
    let CheckupQuery { user, .. } = request.query()?;
    reply::ok(&request.state.doctor.checkup(user.as_deref()).await?)
}
