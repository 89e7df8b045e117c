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
    Code,
    authzen::{Action, Decision, Decisions, Entity, Failure, Found, Items, Paging, Request},
};
use tagward_store::KeyRole::Gateway;

use crate::{
    authzen::refused,
    body,
    error::{Error, Result},
    http::{
        problem,
        reply::{self, Reply},
        request::ApiRequest,
        route::{Content, Route, get, post},
    },
    settings::LimitSettings,
    state::AppState,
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
    request: &mut ApiRequest,
    count: fn(&LimitSettings, &[u8]) -> Result<()>,
) -> Result<(Request, T)> {
    let given =
        request.parts.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    if !given.is_some_and(|it| it.trim().eq_ignore_ascii_case("application/json")) {
        return Err(Error::malformed("Content-Type", "it must be application/json"));
    }
    request.json_list(count, |bytes| Ok((body::parse(bytes)?, body::parse(bytes)?))).await
}

async fn evaluation(mut request: ApiRequest) -> Reply {
    let (question, IgnoredAny) = read(&mut request, |_, _| Ok(())).await?;
    reply::ok(&request.state.authzen.evaluate(&request.key, &question).await?)
}

async fn evaluations(mut request: ApiRequest) -> Reply {
    let count = |limits: &LimitSettings, bytes: &[u8]| {
        limits.check_count("evaluations", body::parse::<Items<IgnoredAny>>(bytes)?.evaluations.map_or(0, |it| it.len()))
    };
    let (defaults, Items { evaluations, options, .. }) = read(&mut request, count).await?;
    let (authzen, key, semantic) =
        (&request.state.authzen, &request.key, options.unwrap_or_default().evaluations_semantic);
    let Some(items) = evaluations.filter(|items| !items.is_empty()) else {
        return reply::ok(&Decisions::One(authzen.evaluate(key, &defaults).await?));
    };
    let results = authzen.evaluate_all(key, &defaults, items, semantic).await?;
    reply::ok(&Decisions::Many { evaluations: results.into_iter().map(|it| it.unwrap_or_else(failed_item)).collect() })
}

fn failed_item(error: Error) -> Decision {
    let (problem, mut decision) = (problem::of(&error), refused(error.code().as_str()));
    decision.context.error = Some(Failure { status: problem.status, message: problem.detail });
    decision
}

async fn subjects(mut request: ApiRequest) -> Reply {
    let (question, paging) = read(&mut request, |_, _| Ok(())).await?;
    reply::ok(&request.state.authzen_search.subjects(&request.key, &question, paging).await?)
}

async fn resources(mut request: ApiRequest) -> Reply {
    let (question, paging) = read(&mut request, |_, _| Ok(())).await?;
    reply::ok(&request.state.authzen_search.resources(&request.key, &question, paging).await?)
}

async fn actions(mut request: ApiRequest) -> Reply {
    let (question, paging) = read(&mut request, |_, _| Ok(())).await?;
    reply::ok(&request.state.authzen_search.actions(&request.key, &question, paging).await?)
}

/// A caller checks that the base URL is the one that it asked, so that is taken from its request.
async fn discovery(state: Arc<AppState>, request: HttpRequest) -> Reply {
    let text = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    let host = text("host").filter(|host| !host.contains('@') && host.parse::<Authority>().is_ok());
    let host = host.ok_or_else(|| Error::malformed("Host", "it must be a host, and perhaps a port"))?;
    let secure = state.resources.settings.tls.is_some() || text("x-forwarded-proto") == Some("https");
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
