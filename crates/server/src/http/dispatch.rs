//! Finds the route that a request is for.

use std::{convert::Infallible, sync::Arc};

use axum::{Router, body::Body, extract::Request, http::Method, response::Response, routing::on};
use futures_util::{FutureExt, future::Either};
use hyper::body::Incoming;
use tagward_api::{Code, Problem};
use tower_service::Service as _;

use super::{
    observer::{Handler, Observer},
    reply, routes,
};
use crate::service::Service;

pub(super) struct Dispatcher {
    /// Has every route. Going through it costs more than a decision, so the quick ones are also listed by path.
    router: Router,
    quick: Vec<(&'static str, Handler)>,
}

impl Dispatcher {
    pub(super) fn new(service: &Arc<Service>) -> Self {
        let (mut router, mut quick) = (Router::new(), Vec::new());
        for route in routes::all().into_iter().chain(crate::console::routes(&service.settings.console)) {
            let observer = Observer::of(&route, service);
            let handler = (route.mount)(observer);
            quick.extend(route.quick.then(|| (route.address.path, Arc::clone(&handler))));
            router = router.route(route.address.path, on(route.address.filter, move |it: Request| handler(it)));
        }
        let refuse = |code, detail| move || async move { reply::problem(&Problem::new(code, detail)) };
        let router = router
            .fallback(refuse(Code::NotFound, "there is no such route: see /openapi.json"))
            .method_not_allowed_fallback(refuse(Code::MethodNotAllowed, "the Allow header lists the route's methods"));
        Self { router, quick }
    }

    pub(super) fn answer(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response, Infallible>> + use<> {
        match self.quick.iter().find(|(path, _)| *path == request.uri().path() && request.method() == Method::POST) {
            Some((_, handler)) => Either::Left(handler(request.map(Body::new)).map(Ok)),
            None => Either::Right(self.router.clone().call(request).boxed()),
        }
    }
}
