//! `/metrics`, `/healthz` and `/readyz`, in plain HTTP and without a key. They tell nothing of users or nodes.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, Response, StatusCode, header, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::text::encode;
use tagward_client::Mirror;
use tokio::{
    net::TcpListener,
    sync::Semaphore,
    time::{sleep, timeout},
};

use crate::{metrics::METRICS, server::Sessions, space::Upstream, subscriptions::Hub};

const CONNECTIONS: usize = 32;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) struct Monitoring {
    pub(crate) mirror: Mirror,
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) sessions: Arc<Sessions>,
    pub(crate) hub: Arc<Hub>,
}

impl Monitoring {
    pub(crate) async fn serve(self, listener: TcpListener) {
        let (monitoring, places) = (Arc::new(self), Arc::new(Semaphore::new(CONNECTIONS)));
        loop {
            let (place, Ok((stream, _))) = (Arc::clone(&places).acquire_owned().await, listener.accept().await) else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let monitoring = Arc::clone(&monitoring);
            tokio::spawn(async move {
                let service =
                    service_fn(|request| std::future::ready(Ok::<_, Infallible>(monitoring.answer(&request))));
                let connection =
                    http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
                let _ = timeout(CONNECTION_TIME, connection).await;
                drop(place);
            });
        }
    }

    fn answer<B>(&self, request: &Request<B>) -> Response<Full<Bytes>> {
        let text = |status, body: &str| (status, "text/plain; charset=utf-8", format!("{body}\n"));
        let (status, content_type, body) = match request.uri().path() {
            _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
                text(StatusCode::METHOD_NOT_ALLOWED, "use GET")
            }
            "/metrics" => (StatusCode::OK, OPEN_METRICS, self.metrics()),
            "/healthz" => text(StatusCode::OK, "ok"),
            "/readyz" if self.upstream.space().is_err() => {
                text(StatusCode::SERVICE_UNAVAILABLE, "the upstream is not connected")
            }
            "/readyz" if self.mirror.status().valid_for.is_zero() => {
                text(StatusCode::SERVICE_UNAVAILABLE, "the policy is missing or stale")
            }
            "/readyz" => text(StatusCode::OK, "ready"),
            _ => text(StatusCode::NOT_FOUND, "the routes are /metrics, /healthz and /readyz"),
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(content_type));
        response
    }

    fn metrics(&self) -> String {
        let status = self.mirror.status();
        METRICS.upstream_up.set(self.upstream.space().is_ok().into());
        METRICS.service_connected.set(status.connected.is_some().into());
        METRICS.policy_valid_seconds.set(status.valid_for.as_secs() as i64);
        METRICS.unreported_records.set(status.unreported as i64);
        METRICS.sessions.set(self.sessions.count() as i64);
        self.hub.update_metrics();
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = encode(&mut text, &METRICS.registry());
        text
    }
}
