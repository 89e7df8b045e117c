//! Accepts connections, limits their number and their time, and lets them finish on shutdown.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    pin::pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::body::Body;
use futures_util::FutureExt;
use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    task::AbortHandle,
    time::timeout,
};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::{finish::Finishing, problem, request::bearer, router::Router};
use crate::{concurrency::lock, error::ReplicaError, state::AppState, tls::Tls};

/// Bounds a request's head, and so the memory of a connection that has shown no key.
const HEAD_BYTES: usize = 64 << 10;
/// Descriptors left for the database, the directory and files.
const SPARE_DESCRIPTORS: u64 = 256;
/// How long a peer may leave what we sent unread or unacknowledged.
const SEND_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a body that was refused unread is thrown away before the connection closes.
const LINGER: Duration = Duration::from_secs(5);

struct Listener {
    state: Arc<AppState>,
    router: Arc<Router>,
    /// The connections, and the requests whose callers have hung up.
    tasks: TaskTracker,
    tls: Option<Arc<Tls>>,
    /// The connections that have not shown a valid key, oldest first. At the limit the oldest is closed, so that callers
    /// without a key cannot keep gateways out.
    keyless: Mutex<BTreeMap<u64, AbortHandle>>,
}

/// Serves until shutdown, and then waits up to `http.shutdown_timeout` for the requests in flight.
pub(crate) async fn serve(state: Arc<AppState>, router: Router, socket: TcpListener, tls: Option<Arc<Tls>>) {
    let resources = &state.resources;
    let room = Arc::new(Semaphore::new(connection_limit(resources.settings.limits.connections.get())));
    let (connections, router, keyless) = (TaskTracker::new(), Arc::new(router), Mutex::default());
    let listener = Arc::new(Listener { state: state.clone(), router, tasks: connections.clone(), tls, keyless });
    for number in 0.. {
        let stream = match resources.shutdown.run_until_cancelled(socket.accept()).await {
            None => break,
            Some(Ok((stream, _))) => stream,
            Some(Err(error)) => {
                tracing::error!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let mut permit = Arc::clone(&room).try_acquire_owned().ok();
        if permit.is_none() {
            resources.metrics.connections_shed.inc();
            let Some((_, oldest)) = listener.keyless().pop_first() else {
                listener.turn_away(stream);
                continue;
            };
            oldest.abort();
            permit = Arc::clone(&room).acquire_owned().await.ok();
        }
        // The lock is held until the task is in the list, or the task could try to remove itself too early.
        let (mut keyless, listener) = (listener.keyless(), Arc::clone(&listener));
        let task = connections.spawn(async move {
            listener.connection(number, stream).await;
            listener.keyless().remove(&number);
            drop(permit);
        });
        keyless.insert(number, task.abort_handle());
    }
    drop(socket);
    connections.close();
    if timeout(resources.settings.http.shutdown_timeout, connections.wait()).await.is_err() {
        tracing::warn!(connections = connections.len(), "stopped waiting for requests (http.shutdown_timeout)");
    }
}

/// Raises the process's limit on descriptors as far as it goes, and keeps the connections within that.
fn connection_limit(wanted: usize) -> usize {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If that is refused, the present limit is read back below.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let possible = usize::try_from(descriptors - SPARE_DESCRIPTORS.min(descriptors / 2)).unwrap_or(usize::MAX);
    if possible < wanted {
        tracing::warn!(possible, wanted, "the limit on open files allows fewer connections than limits.connections");
    }
    wanted.min(possible).min(Semaphore::MAX_PERMITS)
}

impl Listener {
    fn keyless(&self) -> std::sync::MutexGuard<'_, BTreeMap<u64, AbortHandle>> {
        lock(&self.keyless)
    }

    /// Answers 503, unless that would take a TLS handshake, and closes the connection.
    fn turn_away(&self, stream: TcpStream) {
        use std::io::{Read, Write};
        let error = ReplicaError::Overloaded("too many connections are open (limits.connections)");
        let problem = serde_json::to_string(&problem::of(&error.into()));
        let (None, Ok(mut stream), Ok(body)) = (&self.tls, stream.into_std(), problem) else { return };
        let head = "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/problem+json\r\nretry-after: 1";
        // Closing over unread bytes would reset the connection, and the answer with it.
        let _ = stream.read(&mut [0; 4096]);
        let _ = stream
            .write(format!("{head}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes());
    }

    async fn connection(&self, number: u64, stream: TcpStream) {
        if let Err(error) = tune(&stream) {
            tracing::debug!(%error, "cannot set a connection's options");
        }
        let Some(tls) = &self.tls else { return self.requests(number, stream).await };
        let handshake = timeout(self.state.resources.settings.http.header_timeout, tls.acceptor().accept(stream));
        match self.state.resources.shutdown.run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => self.requests(number, stream).await,
            Some(Ok(Err(error))) => tracing::debug!(%error, "a TLS handshake failed"),
            Some(Err(_)) | None => {}
        }
    }

    async fn requests(&self, number: u64, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        match self.answer_all(number, &mut stream).await {
            Ok(()) => _ = self.state.resources.shutdown.run_until_cancelled(timeout(LINGER, discard(stream))).await,
            Err(error) => tracing::debug!(%error, "a connection ended"),
        }
    }

    async fn answer_all(&self, number: u64, stream: impl AsyncRead + AsyncWrite + Unpin) -> hyper::Result<()> {
        let known = AtomicBool::new(false);
        let answer = service_fn(|request: Request<Incoming>| {
            if !known.load(Ordering::Relaxed)
                && bearer(request.headers()).is_some_and(|key| self.state.keys.is_known(key))
            {
                known.store(true, Ordering::Relaxed);
                self.keyless().remove(&number);
            }
            // A request that only reads has nothing to finish.
            let (is_safe, request) = (request.method().is_safe(), request.map(Body::new));
            let answer = if is_safe {
                self.router.answer(request).left_future()
            } else {
                let router = Arc::clone(&self.router);
                Finishing::new(async move { router.answer(request).await }, &self.tasks).right_future()
            };
            answer.map(Ok::<_, Infallible>)
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(self.state.resources.settings.http.header_timeout);
        let mut connection = pin!(http.max_buf_size(HEAD_BYTES).serve_connection(TokioIo::new(stream), answer));
        // This is polled with every request, and a task's handle costs less to poll than the token, which locks.
        let closing = AbortOnDropHandle::new(tokio::spawn(self.state.resources.shutdown.clone().cancelled_owned()));
        tokio::select! {
            biased;
            result = connection.as_mut() => result,
            _ = closing => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    }
}

/// Closing over unread bytes resets the connection, and a client that sends its whole body before it reads would never
/// see why that was refused.
async fn discard(mut stream: impl AsyncRead + Unpin) {
    let mut bin = vec![0; 16 << 10];
    while matches!(timeout(LINGER / 5, stream.read(&mut bin)).await, Ok(Ok(1..))) {}
}

fn tune(stream: &TcpStream) -> std::io::Result<()> {
    use rustix::net::sockopt;
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(stream, true)?;
    #[cfg(target_os = "linux")]
    sockopt::set_tcp_user_timeout(stream, SEND_TIMEOUT.as_millis() as u32)?;
    Ok(())
}
