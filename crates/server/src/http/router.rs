//! Takes a request to its handler: finds the route, checks the key, and counts and logs the response.

use std::{
    collections::BTreeMap,
    panic::AssertUnwindSafe,
    pin::pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use axum::{
    extract::Request,
    http::{HeaderName, HeaderValue, Method, StatusCode, header},
    response::Response,
};
use futures_util::{FutureExt, future::poll_immediate};
use prometheus_client::metrics::{counter::Counter, histogram::Histogram};
use tracing::{Instrument, Span};

use super::{
    problem,
    reply::Reply,
    request::{ApiRequest, bearer},
    route::{Address, Handler, Route},
};
use crate::{
    error::{AccessError, Error, RequestError},
    metrics::ByResponse,
    state::AppState,
};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// A route with its metrics, which are looked up at their first use.
struct Endpoint {
    route: Route,
    successes: OnceLock<Counter>,
    seconds: OnceLock<Histogram>,
}

pub(crate) struct Router {
    state: Arc<AppState>,
    /// For each path, one endpoint for each of its methods.
    paths: matchit::Router<Vec<Endpoint>>,
    next_id: AtomicU64,
}

impl Router {
    pub(crate) fn new(state: Arc<AppState>, routes: impl Iterator<Item = Route>) -> Result<Self, matchit::InsertError> {
        let (mut by_path, mut paths) = (BTreeMap::<_, Vec<_>>::new(), matchit::Router::new());
        for route in routes {
            let (path, successes, seconds) = (route.address.path, OnceLock::new(), OnceLock::new());
            by_path.entry(path).or_default().push(Endpoint { route, successes, seconds });
        }
        by_path.into_iter().try_for_each(|(path, endpoints)| paths.insert(path, endpoints))?;
        Ok(Self { state, paths, next_id: (getrandom::u64().unwrap_or_default() >> 1).into() })
    }

    pub(super) async fn answer(&self, request: Request) -> Response {
        let Ok(found) = self.paths.at(request.uri().path()) else {
            return refusal(RequestError::NotFound("there is no such route: see /openapi.json"));
        };
        // For HEAD, hyper leaves out the body of the answer to GET.
        let method = if request.method() == Method::HEAD { "GET" } else { request.method().as_str() };
        let Some(endpoint) = found.value.iter().find(|endpoint| endpoint.route.address.verb == method) else {
            return wrong_method(found.value);
        };
        let parameters = found.params.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        let given_id = request.headers().get(REQUEST_ID).filter(|id| (1..=256).contains(&id.len())).cloned();
        let (id, began) =
            (given_id.unwrap_or_else(|| self.next_id.fetch_add(1, Ordering::Relaxed).into()), Instant::now());

        let mut handled = pin!(AssertUnwindSafe(self.handle(&endpoint.route, request, parameters)).catch_unwind());
        let at_once = if endpoint.route.lazy_span { poll_immediate(&mut handled).await } else { None };
        let outcome = match at_once {
            Some(outcome) => outcome,
            None => handled.instrument(span(&id)).await,
        };
        self.finish(endpoint, outcome.unwrap_or_else(|_| Err(Error::internal("a handler panicked"))), id, began)
    }

    /// The key is checked before any of the body is read.
    async fn handle(&self, route: &Route, request: Request, parameters: Vec<(String, String)>) -> Reply {
        match &route.handler {
            Handler::Open(handler) => handler(self.state.clone(), request).await,
            Handler::Keyed(role, handler) => {
                let (parts, body) = request.into_parts();
                let secret =
                    bearer(&parts.headers).ok_or(AccessError::NoKey("send the header `Authorization: Bearer KEY`"))?;
                let key = self.state.keys.authenticate(secret, *role).await?;
                handler(ApiRequest { state: self.state.clone(), key, parts, parameters, body }).await
            }
        }
    }

    fn finish(&self, endpoint: &Endpoint, reply: Reply, id: HeaderValue, began: Instant) -> Response {
        let (Address { method, path: route, .. }, metrics) = (endpoint.route.address, &self.state.resources.metrics);
        let mut response = reply.unwrap_or_else(|error| {
            let problem = problem::of(&error);
            let (code, detail) = (problem.code.as_str(), &problem.detail);
            if problem::is_failure(&problem) {
                tracing::warn!(parent: &span(&id), method, route, code, ?detail, "a request failed");
            } else {
                // The detail is left out: it can quote the request, in which a password may be in the wrong place.
                tracing::debug!(parent: &span(&id), method, route, code, "a request was turned down");
            }
            problem::response(&problem)
        });
        let (status, seconds) = (response.status().as_u16(), began.elapsed().as_secs_f64());
        tracing::debug!(parent: &span(&id), method, route, status, seconds, "answered");
        let counter = || metrics.requests.get_or_create_owned(&ByResponse { method, route, status });
        _ = if status == StatusCode::OK { endpoint.successes.get_or_init(counter).inc() } else { counter().inc() };
        let histogram = || metrics.request_seconds.get_or_create_owned(&[("method", method), ("route", route)]);
        endpoint.seconds.get_or_init(histogram).observe(seconds);
        response.headers_mut().insert(REQUEST_ID, id);
        response
    }
}

fn span(id: &HeaderValue) -> Span {
    tracing::error_span!("request", request_id = ?id)
}

fn refusal(error: RequestError) -> Response {
    problem::response(&problem::of(&error.into()))
}

fn wrong_method(endpoints: &[Endpoint]) -> Response {
    let verbs = endpoints.iter().map(|endpoint| endpoint.route.address.verb);
    let allowed: Vec<&str> = verbs.map(|verb| if verb == "GET" { "GET,HEAD" } else { verb }).collect();
    let mut response = refusal(RequestError::WrongMethod);
    response.headers_mut().extend(HeaderValue::try_from(allowed.join(",")).map(|allowed| (header::ALLOW, allowed)));
    response
}

#[cfg(test)]
mod tests {
    use axum::body::Body;
    use tagward_store::KeyRole;

    use super::*;
    use crate::{
        http::{
            reply,
            route::{get, post},
        },
        server::build,
        testing::Fixture,
    };

    async fn echo(request: ApiRequest) -> Reply {
        reply::ok(&request.parameter::<String>("id")?)
    }

    #[tokio::test]
    async fn each_way_to_fail_before_or_in_a_handler_has_its_status() {
        let fixture = Fixture::new(|_| {}).await;
        let routes = [
            Route::keyed(get("/{id}/echo"), KeyRole::Gateway, echo),
            Route::open(post("/{id}/echo"), async |_, _| panic!("a fault")),
        ];
        let router = Router::new(build(&fixture.resources).0.into(), routes.into_iter()).unwrap();
        let answer = async |method, path, key: &str| {
            let request = Request::builder().method(method).uri(path).header("authorization", format!("Bearer {key}"));
            router.answer(request.body(Body::empty()).unwrap()).await
        };
        let key = fixture.secret.as_str();
        let cases = [
            ("HEAD", "/a/echo", key, 200),
            ("GET", "/%ff/echo", key, 400),
            ("GET", "/a/echo", "wrong", 401),
            ("GET", "/a/echo/", key, 404),
            ("get", "/a/echo", key, 405),
            ("POST", "/a/echo", "", 500),
        ];
        for (method, path, key, status) in cases {
            assert_eq!(answer(method, path, key).await.status(), status, "{method} {path}");
        }
        assert_eq!(answer("PUT", "/a/echo", key).await.headers()[header::ALLOW], "GET,HEAD,POST");
        let echoed = answer("GET", "/a%2Fb+c/echo", key).await.into_body();
        assert_eq!(axum::body::to_bytes(echoed, 100).await.unwrap(), r#""a/b+c""#);
    }
}
