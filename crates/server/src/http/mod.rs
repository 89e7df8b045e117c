//! The HTTP edge. A route's handler translates; it does not decide.

mod body;
mod call;
mod listener;
mod openapi;
pub(crate) mod reply;
pub(crate) mod route;
mod routes;
mod tls;

use std::sync::Arc;

use axum::Router;
use tagward_api::{Code, Problem};

pub(crate) use self::{body::Budget, body::parse, listener::serve, tls::Tls};
use crate::service::Service;

fn router(service: &Arc<Service>) -> Router {
    let mount = |router: Router, route: route::Route| router.route(route.address.path, (route.mount)(service));
    let refuse = |code, detail| move || async move { reply::problem(&Problem::new(code, detail)) };
    routes::all()
        .into_iter()
        .chain(crate::console::routes(&service.settings.console))
        .fold(Router::new(), mount)
        .fallback(refuse(Code::NotFound, "there is no such route: see /openapi.json"))
        .method_not_allowed_fallback(refuse(Code::MethodNotAllowed, "the Allow header lists the route's methods"))
}
