//! A gateway's session routes.

use std::sync::Arc;

use axum::{http::StatusCode, response::IntoResponse};
use tagward_api::{Code, OpenSession, Problem, SessionInfo};
use tagward_core::Quoted;

use crate::{
    clock,
    http::{
        call::{Access::Gateway, Call},
        reply::{self, Reply},
        route::{Content, Route, delete, get, post},
    },
    problems,
    sessions::Session,
};

pub(super) fn routes() -> Vec<Route> {
    use Code::{
        DirectoryUnavailable, InvalidCredentials, SessionExists, Throttled, TooManyGroups, TooManySessions,
        UnknownSession,
    };
    vec![
        Route::keyed(post("/v1/sessions"), Gateway, open)
            .named("openSession", "Sign a user in, or open an anonymous session")
            .takes(Content::json::<OpenSession>())
            .gives(201, "The session", Content::json::<SessionInfo>())
            .fails(&[
                InvalidCredentials,
                TooManyGroups,
                SessionExists,
                Throttled,
                TooManySessions,
                DirectoryUnavailable,
            ]),
        Route::keyed(get("/v1/sessions/{id}"), Gateway, show)
            .named("getSession", "A session's user, groups and roles")
            .gives(200, "The session", Content::json::<SessionInfo>())
            .fails(&[UnknownSession]),
        Route::keyed(delete("/v1/sessions/{id}"), Gateway, close)
            .named("closeSession", "Close a session")
            .gives(204, "It is closed", None)
            .fails(&[UnknownSession]),
        Route::keyed(post("/v1/sessions/{id}/refresh"), Gateway, refresh)
            .named("refreshSession", "Look the user's groups up now")
            .gives(200, "The session", Content::json::<SessionInfo>())
            .fails(&[UnknownSession, TooManyGroups, DirectoryUnavailable]),
    ]
}

async fn open(mut call: Call) -> Reply {
    let request: OpenSession = call.json().await?;
    call.require_cluster(&request.cluster)?;
    let session = call.service.open_session(&call.key, request).await?;
    reply::json(StatusCode::CREATED, &call.service.describe(&session))
}

async fn named(call: &mut Call) -> Result<Arc<Session>, Problem> {
    let id: String = call.parameter("id").await?;
    let found = call.service.find_session(&call.key, &id, clock::now()).await?;
    found.ok_or_else(|| match call.service.link.status().error {
        // It may be open on another replica, so a 404 would tell the gateway that there is nothing to close.
        Some(error) => {
            Problem::new(Code::StoreUnavailable, format!("this replica does not hold the session, and {error}"))
        }
        None => Problem::new(Code::UnknownSession, format!("this key has no open session {}", Quoted(&id))),
    })
}

async fn show(mut call: Call) -> Reply {
    let session = named(&mut call).await?;
    call.service.freshen(&session, clock::now()).await;
    reply::ok(&call.service.describe(&session))
}

async fn close(mut call: Call) -> Reply {
    let session = named(&mut call).await?;
    call.service.close_session(&session).await;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn refresh(mut call: Call) -> Reply {
    let session = named(&mut call).await?;
    if let Some(account) = &session.account {
        let _place = call.service.place_to_wait()?;
        call.service.refresh(account).await.map_err(problems::directory)?;
    }
    reply::ok(&call.service.describe(&session))
}
