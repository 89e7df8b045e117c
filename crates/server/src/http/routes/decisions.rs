//! The routes that ask questions: a gateway's about a session, an administrator's about anyone.

use tagward_api::{AuthorizeRequest, Code, Decision, Simulate, Simulation};
use tagward_store::KeyRole::{Admin, Gateway};

use crate::http::{
    reply::{self, Reply},
    request::ApiRequest,
    route::{Content, Route, post},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::keyed(post("/v1/authorize"), Gateway, authorize)
            .lazy_span()
            .named("authorize", "May this session do this operation on this tag?")
            .takes(Content::json::<AuthorizeRequest>())
            .gives(200, "The verdict, whether it allows or refuses", Content::json::<Decision>())
            .fails(&[Code::Throttled, Code::TooManyGroups, Code::DirectoryUnavailable, Code::AuditUnavailable]),
        Route::keyed(post("/v1/clusters/{cluster}/simulate"), Admin, simulate)
            .named("simulate", "What would this user be answered?")
            .takes(Content::json::<Simulate>())
            .gives(200, "The roles, and one answer for each check", Content::json::<Simulation>())
            .fails(&[Code::TooManyGroups, Code::DirectoryUnavailable]),
    ]
}

async fn authorize(mut request: ApiRequest) -> Reply {
    let body = request.json().await?;
    reply::ok(&request.state.authorizer.authorize(&request.key, &body).await?)
}

async fn simulate(mut request: ApiRequest) -> Reply {
    let cluster = request.cluster()?;
    let body = request.json().await?;
    reply::ok(&request.state.simulator.simulate(cluster, body).await?)
}
