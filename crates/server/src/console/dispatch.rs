//! Passes a request to its page's handler, after checking the sign-in and the CSRF token.

use std::sync::Arc;

use axum::{extract::Request, http::Method};
use futures_util::future::BoxFuture;
use tagward_core::Name;

use super::{
    authentication,
    context::{PageContext, Section},
    fields::{Fields, Link},
    parts::layout,
    security::{self, Cookie},
    trees::Trees,
};
use crate::{concurrency::off_thread, error::AccessError, http::reply::Reply, state::AppState};

type Handler = fn(Arc<PageContext>) -> BoxFuture<'static, Reply>;

/// Runs a page's handler, but only for a signed-in administrator. A POST must come from one of the console's forms.
pub(crate) async fn dispatch_page(
    state: Arc<AppState>,
    trees: Arc<Trees>,
    request: Request,
    section: Section,
    handler: Handler,
) -> Reply {
    let response = Box::pin(check_and_run(state, trees, request, section, handler)).await;
    Ok(security::with_headers(response.unwrap_or_else(|error| layout::public_error(&error))))
}

async fn check_and_run(
    state: Arc<AppState>,
    trees: Arc<Trees>,
    request: Request,
    section: Section,
    handler: Handler,
) -> Reply {
    let (parts, body) = request.into_parts();
    let posted = parts.method == Method::POST;
    if posted {
        security::check_origin(&parts.headers)?;
    }
    state.keys.require_database().await?;
    // Signing out must work while the directory is unavailable.
    let changes = posted && parts.uri.path() != "/console/sign-out";
    let secret = Cookie::sign_in(&state.resources.settings).read(&parts.headers);
    let who = match &secret {
        Some(secret) => authentication::resume(&state, secret, changes).await?,
        None => None,
    };
    let Some((secret, who)) = secret.zip(who) else {
        if changes {
            return Err(AccessError::NoKey("you are not signed in any more. Nothing was changed").into());
        }
        let next = parts.uri.path_and_query().filter(|next| !posted && next.as_str() != "/console");
        return Ok(security::redirect(&Link::to("/sign-in").with_optional("next", next)));
    };

    // `_body` keeps its part of the memory budget until the page is rendered.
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
    let cluster = clusters.first().map(|first| &first.name).or(who.cluster_limit().and_then(<[Name]>::first)).cloned();
    let mut context = PageContext { state, trees, who, secret, section, fields, clusters, cluster };
    match context.permitted_cluster("cluster") {
        Ok(Some(asked)) => context.cluster = Some(asked),
        Ok(None) if !changes => {}
        // A change must name its cluster: it never defaults to the first one.
        Ok(None) => context.cluster = None,
        Err(error) => return Ok(context.failure(&error)),
    }
    let context = Arc::new(context);
    Ok(handler(Arc::clone(&context)).await.unwrap_or_else(|error| context.failure(&error)))
}
