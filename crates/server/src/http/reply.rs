//! Turns answers into HTTP responses.

use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header},
    response::Response,
};
use serde::Serialize;

use crate::{concurrency::off_thread, error::Error};

/// What a handler returns.
pub(crate) type Reply = Result<Response, Error>;

pub(crate) fn bytes(status: StatusCode, content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub(crate) fn json(status: StatusCode, value: &impl Serialize) -> Reply {
    let mut body = Vec::with_capacity(512);
    serde_json::to_writer(&mut body, value).map_err(Error::internal)?;
    Ok(bytes(status, "application/json", body))
}

pub(crate) fn ok(value: &impl Serialize) -> Reply {
    json(StatusCode::OK, value)
}

/// Like [`ok`], for an answer that can be so large that serialising it would delay other requests.
pub(crate) async fn large(value: impl Serialize + Send + 'static) -> Reply {
    off_thread(move || ok(&value)).await?
}
