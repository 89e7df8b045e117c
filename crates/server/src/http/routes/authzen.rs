//! The routes of OpenID AuthZEN 1.0.

use std::sync::Arc;

use axum::{
    extract::Request as HttpRequest,
    http::{header, uri::Authority},
};
use schemars::JsonSchema;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use tagward_api::{
    Code, Problem,
    authzen::{Action, Decision, Decisions, Entity, Found, Items, Paging, Request},
};

use super::gateways::read_in_turn;
use crate::{
    authzen::Inquiry,
    http::{
        body,
        call::{Access::Gateway, Call},
        reply::{self, Reply},
        route::{Content, Route, get, post},
    },
    problems,
    service::Service,
};

const EVALUATION: &str = "/access/v1/evaluation";
const EVALUATIONS: &str = "/access/v1/evaluations";
const SUBJECTS: &str = "/access/v1/search/subject";
const RESOURCES: &str = "/access/v1/search/resource";
const ACTIONS: &str = "/access/v1/search/action";

/// A body that has the keys of a question and those of `T`.
fn question_with<T: JsonSchema>() -> Content {
    let schema = |all: &mut schemars::SchemaGenerator| schemars::json_schema!({ "allOf": [all.subschema_for::<Request>(), all.subschema_for::<T>()] });
    Content { schema, ..Content::json::<Request>() }
}

pub(super) fn routes() -> Vec<Route> {
    let asking = [
        Route::keyed(post(EVALUATION), Gateway, evaluation)
            .named("authzenEvaluation", "AuthZEN: may this subject do this action on this resource?")
            .takes(Content::json::<Request>())
            .gives(200, "The decision", Content::json::<Decision>()),
        Route::keyed(post(EVALUATIONS), Gateway, evaluations)
            .named("authzenEvaluations", "AuthZEN: several questions, with defaults")
            .takes(question_with::<Items>())
            .gives(200, "The decisions, in order", Content::json::<Decisions>()),
        Route::keyed(post(SUBJECTS), Gateway, subjects)
            .named("authzenSubjects", "AuthZEN: who may do this action on this resource?")
            .takes(question_with::<Paging>())
            .gives(200, "One page of subjects", Content::json::<Found<Entity>>()),
        Route::keyed(post(RESOURCES), Gateway, resources)
            .named("authzenResources", "AuthZEN: where may this subject do this action?")
            .takes(question_with::<Paging>())
            .gives(200, "One page of resources", Content::json::<Found<Entity>>()),
        Route::keyed(post(ACTIONS), Gateway, actions)
            .named("authzenActions", "AuthZEN: what may this subject do on this resource?")
            .takes(question_with::<Paging>())
            .gives(200, "One page of actions", Content::json::<Found<Action>>()),
    ];
    let discovery = Route::open(get("/.well-known/authzen-configuration"), discovery)
        .named("authzenConfiguration", "AuthZEN: where its endpoints are")
        .gives(200, "Their URLs", Content::json::<Value>())
        .fails(&[Code::Malformed]);
    let errors = &[Code::TooManyGroups, Code::DirectoryUnavailable];
    asking.into_iter().map(|route| route.fails(errors)).chain([discovery]).collect()
}

/// The body, read as a question and again as a `T`, for the keys that the route adds.
async fn read<T: DeserializeOwned + Send + 'static>(
    mut call: Call,
    check: fn(&Service, &[u8]) -> Result<(), Problem>,
) -> Result<(Inquiry, Request, T), Problem> {
    let given = call.parts.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    if !given
        .and_then(|value| value.split(';').next())
        .is_some_and(|it| it.trim().eq_ignore_ascii_case("application/json"))
    {
        return Err(problems::malformed("Content-Type", "it must be application/json"));
    }
    let parse = |bytes: &[u8]| Ok((body::parse(bytes)?, body::parse(bytes)?));
    let (request, rest) = read_in_turn(&mut call, check, parse).await?;
    Ok((Inquiry::new(call.service, call.key), request, rest))
}

async fn evaluation(call: Call) -> Reply {
    let (mut inquiry, request, IgnoredAny) = read(call, |_, _| Ok(())).await?;
    reply::ok(&inquiry.evaluation(&request).await?)
}

async fn evaluations(call: Call) -> Reply {
    let count = |service: &Service, bytes: &[u8]| {
        service
            .check_count("evaluations", body::parse::<Items<IgnoredAny>>(bytes)?.evaluations.map_or(0, |all| all.len()))
    };
    let (mut inquiry, defaults, items) = read(call, count).await?;
    reply::ok(&inquiry.evaluations(&defaults, items).await?)
}

async fn subjects(call: Call) -> Reply {
    let (mut inquiry, request, paging) = read(call, |_, _| Ok(())).await?;
    reply::ok(&inquiry.search_subjects(&request, paging).await?)
}

async fn resources(call: Call) -> Reply {
    let (mut inquiry, request, paging) = read(call, |_, _| Ok(())).await?;
    reply::ok(&inquiry.search_resources(&request, paging).await?)
}

async fn actions(call: Call) -> Reply {
    let (mut inquiry, request, paging) = read(call, |_, _| Ok(())).await?;
    reply::ok(&inquiry.search_actions(&request, paging).await?)
}

/// A caller checks that the base URL is the one that it asked, so that is taken from its request.
async fn discovery(service: Arc<Service>, request: HttpRequest) -> Reply {
    let text = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    let host = text("host").filter(|host| !host.contains('@') && host.parse::<Authority>().is_ok());
    let host = host.ok_or_else(|| problems::malformed("Host", "it must be a host, and perhaps a port"))?;
    let secure = service.settings.tls.is_some() || text("x-forwarded-proto") == Some("https");
    let base = format!("{}://{host}", if secure { "https" } else { "http" });
    let endpoints = [
        ("policy_decision_point", ""),
        ("access_evaluation_endpoint", EVALUATION),
        ("access_evaluations_endpoint", EVALUATIONS),
        ("search_subject_endpoint", SUBJECTS),
        ("search_resource_endpoint", RESOURCES),
        ("search_action_endpoint", ACTIONS),
    ];
    let mut response = reply::ok(&Value::from_iter(endpoints.map(|(key, path)| (key, format!("{base}{path}")))))?;
    response.headers_mut().insert(header::CACHE_CONTROL, header::HeaderValue::from_static("private"));
    Ok(response)
}
