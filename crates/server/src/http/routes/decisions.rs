//! The routes that ask questions: a gateway's about a session, an administrator's about anyone.

use tagward_api::{Authorize, Code, Decision, Simulate, Simulation};

use crate::http::{
    call::{Access, Call},
    reply::{self, Reply},
    route::{Content, Route, post},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::keyed(post("/v1/authorize"), Access::Gateway, authorize)
            .quick()
            .named("authorize", "May this session do this operation on this tag?")
            .takes(Content::json::<Authorize>())
            .gives(200, "The verdict, whether it allows or refuses", Content::json::<Decision>())
            .fails(&[Code::Throttled, Code::TooManyGroups, Code::DirectoryUnavailable, Code::AuditUnavailable]),
        Route::keyed(post("/v1/clusters/{cluster}/simulate"), Access::Admin, simulate)
            .named("simulate", "What would this user be answered?")
            .takes(Content::json::<Simulate>())
            .gives(200, "The roles, and one answer for each check", Content::json::<Simulation>())
            .fails(&[Code::TooManyGroups, Code::DirectoryUnavailable]),
    ]
}

async fn authorize(mut call: Call) -> Reply {
    let request = call.json().await?;
    reply::ok(&call.service.authorize(&call.key, &request).await?)
}

async fn simulate(mut call: Call) -> Reply {
    let cluster = call.cluster().await?;
    let request = call.json().await?;
    reply::ok(&call.service.simulate(cluster, request).await?)
}
