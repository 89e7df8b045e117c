//! Takes a request to its page, once the sign-in and the form's token have been checked.

use std::sync::Arc;

use axum::{extract::Request, http::Method};
use futures_util::future::BoxFuture;
use tagward_core::Name;

use super::{
    admission,
    fields::{Fields, Link},
    guard::{self, Cookie},
    parts::frame,
    trees::Trees,
    visit::{Section, Visit},
};
use crate::{concurrency::off_thread, error::AccessError, http::reply::Reply, state::AppState};

type Handler = fn(Arc<Visit>) -> BoxFuture<'static, Reply>;

/// Runs a page's handler, but only for someone who is signed in, and for a POST only on a form of the console's own.
pub(crate) async fn visited(
    state: Arc<AppState>,
    trees: Arc<Trees>,
    request: Request,
    section: Section,
    handler: Handler,
) -> Reply {
    let response = Box::pin(admit(state, trees, request, section, handler)).await;
    Ok(guard::protected(response.unwrap_or_else(|error| frame::closed(&error))))
}

async fn admit(state: Arc<AppState>, trees: Arc<Trees>, request: Request, section: Section, handler: Handler) -> Reply {
    let (parts, body) = request.into_parts();
    let posted = parts.method == Method::POST;
    if posted {
        guard::check_origin(&parts.headers)?;
    }
    state.keys.require_database().await?;
    // Signing out must work while the directory is away.
    let changes = posted && parts.uri.path() != "/console/sign-out";
    let secret = Cookie::sign_in(&state.resources.settings).read(&parts.headers);
    let who = match &secret {
        Some(secret) => admission::resume(&state, secret, changes).await?,
        None => None,
    };
    let Some((secret, who)) = secret.zip(who) else {
        if changes {
            return Err(AccessError::NoKey("you are not signed in any more. Nothing was changed").into());
        }
        let next = parts.uri.path_and_query().filter(|next| !posted && next.as_str() != "/console");
        return Ok(guard::redirect(&Link::to("/sign-in").with_any("next", next)));
    };

    // The body keeps its share of the memory until the page is made.
    let (fields, _body) = if posted {
        let is_policy = parts.uri.path() == "/console/changes/edit";
        let reader = if is_policy { &state.policy_bodies } else { &state.request_bodies };
        let body = reader.read(body).await?;
        let bytes = body.bytes.clone();
        let form = off_thread(move || Fields::read(&bytes)).await?;
        secret.check_token(&form)?;
        (form, Some(body))
    } else {
        (Fields::read(parts.uri.query().unwrap_or_default().as_bytes()), None)
    };

    let clusters = state.policies.clusters(|cluster| who.covers(cluster));
    let cluster = clusters.first().map(|first| &first.name).or(who.limit().and_then(<[Name]>::first)).cloned();
    let mut visit = Visit { state, trees, who, secret, section, fields, clusters, cluster };
    match visit.covered("cluster") {
        Ok(Some(asked)) => visit.cluster = Some(asked),
        Ok(None) if !changes => {}
        // A change never falls back on whichever cluster comes first.
        Ok(None) => visit.cluster = None,
        Err(error) => return Ok(visit.failure(&error)),
    }
    let visit = Arc::new(visit);
    Ok(handler(Arc::clone(&visit)).await.unwrap_or_else(|error| visit.failure(&error)))
}
