//! The sign-in page, and signing in and out.

use std::sync::Arc;

use axum::{extract::Request, http::StatusCode, response::Response};
use maud::html;
use tagward_api::Code;
use tagward_store::{AuditKind, KeyHash};
use tokio::sync::Semaphore;

use super::{
    authentication,
    context::PageContext,
    fields::{Fields, Link},
    parts::{form, layout, widgets},
    security::{self, Cookie, Secret},
};
use crate::{
    error::{Error, ReplicaError, RequestError},
    http::reply::Reply,
    state::AppState,
};

/// Anyone can send this form, so it has its own small limit and does not use the gateways' memory budget.
const FORM_BYTES: usize = 16 << 10;

pub(super) async fn show(state: Arc<AppState>, request: Request) -> Reply {
    let (parts, _) = request.into_parts();
    let query = Fields::read(parts.uri.query().unwrap_or_default().as_bytes());
    let cookie = Cookie::sign_in_form(&state.resources.settings);
    let open = state.keys.require_database().await;
    let secret = open.and_then(|()| cookie.read(&parts.headers).map_or_else(Secret::random, Ok));
    Ok(security::with_headers(match secret {
        Ok(secret) => cookie.set(form_page(&state, &secret, &query, None), Some(&secret)),
        Err(error) => layout::public_error(&error),
    }))
}

pub(super) async fn submit(state: Arc<AppState>, sign_ins: Arc<Semaphore>, request: Request) -> Reply {
    Ok(security::with_headers(
        attempt(&state, &sign_ins, request).await.unwrap_or_else(|error| layout::public_error(&error)),
    ))
}

async fn attempt(state: &AppState, sign_ins: &Semaphore, request: Request) -> Reply {
    let (parts, body) = request.into_parts();
    security::check_origin(&parts.headers)?;
    let browser =
        Cookie::sign_in_form(&state.resources.settings).read(&parts.headers).ok_or_else(security::invalid_form)?;
    state.keys.require_database().await?;
    let body =
        tokio::time::timeout(state.resources.settings.http.body_timeout, axum::body::to_bytes(body, FORM_BYTES)).await;
    let body = body.map_err(|_| RequestError::Late("form"))?;
    let too_large = |_| RequestError::TooLarge(format!("the form is cut short, or over {FORM_BYTES} bytes"));
    let form = Fields::read(&body.map_err(too_large)?);
    browser.check_token(&form)?;
    let opened = match (form.get("key"), form.get("user")) {
        (Some(key), None) => authentication::by_key(state, KeyHash::of(key.trim())).await,
        (None, Some(user)) => authentication::by_password(state, sign_ins, user, &form.text("password").into()).await,
        _ => Err(Error::malformed("the form", "give either a key, or a user and a password")),
    };
    let secret = match opened {
        Ok(secret) => secret,
        Err(error) if error.code() == Code::StoreUnavailable => return Err(error),
        // The error names servers, so do not show it to someone who is not signed in.
        Err(error) if error.code() == Code::DirectoryUnavailable => {
            tracing::warn!(cause = ?error.to_string(), "cannot check a sign-in to the console");
            let error = ReplicaError::NeedsDirectory.into();
            return Ok(form_page(state, &browser, &form, Some(&error)));
        }
        Err(error) => return Ok(form_page(state, &browser, &form, Some(&error))),
    };
    let cookie = Cookie::sign_in(&state.resources.settings);
    if let Some(replaced) = cookie.read(&parts.headers) {
        authentication::close(state, replaced.hash(), None).await?;
    }
    let next = Link::parse_local(form.text("next")).unwrap_or_else(|| Link::to(""));
    Ok(cookie.set(security::redirect(&next), Some(&secret)))
}

pub(super) async fn sign_out(context: Arc<PageContext>) -> Reply {
    let record = context.who.record(AuditKind::Admin, "console_sign_out");
    authentication::close(&context.state, context.secret.hash(), Some(record)).await?;
    Ok(Cookie::sign_in(&context.state.resources.settings).set(security::redirect(&Link::to("/sign-in")), None))
}

fn form_page(state: &AppState, browser: &Secret, sent: &Fields, error: Option<&Error>) -> Response {
    let has_groups = !state.resources.settings.console.groups.is_empty();
    let hidden = html! { (form::hidden("token", browser.token())) (form::carry_over(sent, &["next"])) };
    let body = html! {
        h1 { "Sign in to the console" }
        @if let Some(error) = error { (widgets::error(error)) }
        @if has_groups {
            form.stack method="post" action="/console/sign-in" {
                (hidden)
                @let user = sent.text("user");
                label {
                    "User"
                    input name="user" value=(user) autocomplete="username" required autofocus[user.is_empty()];
                }
                label {
                    "Password"
                    input type="password" name="password" autocomplete="current-password" required
                        autofocus[!user.is_empty()];
                }
                button.primary { "Sign in" }
            }
            p.or { "or" }
        }
        form.stack method="post" action="/console/sign-in" {
            (hidden)
            label {
                "Admin key"
                input type="password" name="key" placeholder="tw_…" autocomplete="off" required autofocus[!has_groups];
            }
            button.primary[!has_groups] { "Sign in with the key" }
        }
        p.hint { "No key yet? On the server, run " code { "tagward keys create NAME --role admin" } }
    };
    layout::public_page(error.map_or(StatusCode::OK, layout::status), "Sign in", &body)
}
