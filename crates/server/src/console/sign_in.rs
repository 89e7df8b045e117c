//! The sign-in page, and signing in and out.

use std::sync::Arc;

use axum::{extract::Request, http::StatusCode, response::Response};
use maud::html;
use tagward_api::{Code, Problem};
use tagward_store::{AuditKind, KeyHash};

use super::{
    admission,
    fields::{Fields, Link},
    guard::{self, Cookie, Secret},
    parts::{form, frame, marks},
    visit::Visit,
};
use crate::{http::reply::Reply, problems, service::Service};

/// Anyone can send this form, so it gets no share of the memory that gateways' requests need.
const FORM_BYTES: usize = 16 << 10;

pub(super) async fn show(service: Arc<Service>, request: Request) -> Reply {
    let (parts, _) = request.into_parts();
    let query = Fields::read(parts.uri.query().unwrap_or_default().as_bytes());
    let cookie = Cookie::sign_in_form(&service.settings);
    let open = admission::require_database(&service).await;
    let secret = open.and_then(|()| cookie.read(&parts.headers).map_or_else(Secret::random, Ok));
    Ok(guard::protected(match secret {
        Ok(secret) => cookie.set(form_page(&service, &secret, &query, None), Some(&secret)),
        Err(problem) => frame::closed(&problem),
    }))
}

pub(super) async fn submit(service: Arc<Service>, request: Request) -> Reply {
    Ok(guard::protected(attempt(&service, request).await.unwrap_or_else(|problem| frame::closed(&problem))))
}

async fn attempt(service: &Service, request: Request) -> Reply {
    let (parts, body) = request.into_parts();
    guard::check_origin(&parts.headers)?;
    let browser = Cookie::sign_in_form(&service.settings).read(&parts.headers).ok_or_else(guard::foreign_form)?;
    admission::require_database(service).await?;
    let body = tokio::time::timeout(service.settings.http.body_timeout, axum::body::to_bytes(body, FORM_BYTES)).await;
    let body = body.map_err(|_| Problem::new(Code::RequestTimeout, "the form is late (http.body_timeout)"))?;
    let too_large = |_| Problem::new(Code::TooLarge, format!("the form is cut short, or over {FORM_BYTES} bytes"));
    let form = Fields::read(&body.map_err(too_large)?);
    browser.check_token(&form)?;
    let opened = match (form.get("key"), form.get("user")) {
        (Some(key), None) => admission::by_key(service, KeyHash::of(key.trim())).await,
        (None, Some(user)) => admission::by_password(service, user, &form.text("password").into()).await,
        _ => Err(problems::malformed("the form", "give either a key, or a user and a password")),
    };
    let secret = match opened {
        Ok(secret) => secret,
        Err(problem) if problem.code == Code::StoreUnavailable => return Err(problem),
        // Its detail names servers, and a stranger is asking.
        Err(problem) if problem.code == Code::DirectoryUnavailable => {
            tracing::warn!(cause = ?problem.detail, "cannot check a sign-in to the console");
            let problem = Problem::new(problem.code, "the directory did not answer: try again, or use a key");
            return Ok(form_page(service, &browser, &form, Some(&problem)));
        }
        Err(problem) => return Ok(form_page(service, &browser, &form, Some(&problem))),
    };
    let cookie = Cookie::sign_in(&service.settings);
    if let Some(replaced) = cookie.read(&parts.headers) {
        admission::close(service, replaced.hash(), None).await?;
    }
    let next = Link::given(form.text("next")).unwrap_or_else(|| Link::to(""));
    Ok(cookie.set(guard::redirect(&next), Some(&secret)))
}

pub(super) async fn sign_out(visit: Arc<Visit>) -> Reply {
    let record = visit.who.record(AuditKind::Admin, "console_sign_out");
    admission::close(&visit.service, visit.secret.hash(), Some(record)).await?;
    Ok(Cookie::sign_in(&visit.service.settings).set(guard::redirect(&Link::to("/sign-in")), None))
}

fn form_page(service: &Service, browser: &Secret, sent: &Fields, problem: Option<&Problem>) -> Response {
    let has_groups = !service.settings.console.groups.is_empty();
    let hidden = html! { (form::hidden("token", browser.token())) (form::kept(sent, &["next"])) };
    let body = html! {
        h1 { "Sign in to the console" }
        @if let Some(problem) = problem { (marks::problem(problem)) }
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
    frame::outside(problem.map_or(StatusCode::OK, frame::status), "Sign in", &body)
}
