//! The stylesheet, the script and the icon, from inside the binary.

use std::sync::Arc;

use axum::{
    extract::Request,
    http::{HeaderValue, StatusCode, header},
};
use tagward_store::KeyHash;

use super::security;
use crate::{
    error::{Error, RequestError},
    http::reply::{self, Reply},
    state::AppState,
};

pub(super) async fn serve(_: Arc<AppState>, request: Request) -> Reply {
    let (media_type, text) = match request.uri().path().rsplit('/').next() {
        Some("console.css") => ("text/css; charset=utf-8", include_str!("assets/console.css")),
        Some("console.js") => ("text/javascript; charset=utf-8", include_str!("assets/console.js")),
        Some("icon.svg") => ("image/svg+xml", include_str!("assets/icon.svg")),
        _ => return Err(RequestError::NotFound("the console has no such file").into()),
    };
    let tag = HeaderValue::try_from(format!("\"{:.16}\"", KeyHash::of(text))).map_err(Error::internal)?;
    let held = request.headers().get(header::IF_NONE_MATCH) == Some(&tag);
    let (status, text) = if held { (StatusCode::NOT_MODIFIED, "") } else { (StatusCode::OK, text) };
    let mut response = security::with_headers(reply::bytes(status, media_type, text));
    // The browser must revalidate each time, so that it never uses the old script after an upgrade.
    response.headers_mut().extend([(header::ETAG, tag), (header::CACHE_CONTROL, HeaderValue::from_static("no-cache"))]);
    Ok(response)
}
