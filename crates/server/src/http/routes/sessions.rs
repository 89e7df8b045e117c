//! A gateway's session routes.

use std::sync::Arc;

use axum::{http::StatusCode, response::IntoResponse};
use tagward_api::{Code, OpenSession, SessionInfo};
use tagward_store::KeyRole::Gateway;

use crate::{
    error::Result,
    http::{
        reply::{self, Reply},
        request::ApiRequest,
        route::{Content, Route, delete, get, post},
    },
    key_check::require_cluster,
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

async fn open(mut request: ApiRequest) -> Reply {
    let body: OpenSession = request.json().await?;
    require_cluster(&request.key, &body.cluster)?;
    let session = request.state.sessions.opener.open(&request.key, body).await?;
    reply::json(StatusCode::CREATED, &request.state.sessions.manager.describe(&session))
}

/// The session that the path names.
async fn named(request: &mut ApiRequest) -> Result<Arc<Session>> {
    let id = request.parameter("id")?;
    request.state.sessions.manager.require(&request.key, id).await
}

async fn show(mut request: ApiRequest) -> Reply {
    let (session, sessions) = (named(&mut request).await?, &request.state.sessions.manager);
    sessions.ensure_fresh(&session).await;
    reply::ok(&sessions.describe(&session))
}

async fn close(mut request: ApiRequest) -> Reply {
    let session = named(&mut request).await?;
    request.state.sessions.writer.close(&session).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn refresh(mut request: ApiRequest) -> Reply {
    let (session, sessions) = (named(&mut request).await?, &request.state.sessions.manager);
    sessions.refresh(&session).await?;
    reply::ok(&sessions.describe(&session))
}
