//! One connection to the upstream, shared by all clients: it matches responses to requests.
//!
//! A link is never reconnected and never repeats a request. When it fails, all that waits on it fails, and the next
//! link starts empty. That is why a write or a call cannot be sent twice.

use std::{
    collections::HashMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use opcua::{
    core::comms::message_chunk::MessageChunkType,
    sync::Mutex,
    types::{
        BinaryDecodable, BinaryEncodable, CloseSecureChannelRequest, CloseSessionRequest, MessageInfo, NodeId,
        RequestHeader, StatusCode,
    },
};
use tokio::{
    sync::{Semaphore, oneshot},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use super::channel::{self, Channel, OPEN_REQUEST_ID};
use crate::{
    metrics::METRICS,
    wire::{Body, Decoder, Fault, Outbox, Result, encode},
};

/// How long the upstream may take over one request, while it answers others.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// The most requests of clients that wait on the upstream at once.
const CONCURRENT_REQUESTS: usize = 32;

/// Why a request has no result.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    /// It never left the gateway.
    NotSent(StatusCode),
    /// The upstream answered with this fault.
    Refused(StatusCode),
    /// It was sent and may have been carried out, but no usable answer came.
    InDoubt(StatusCode),
}

impl Failure {
    /// The status for a client. A fault of the gateway's session must not look like one of the client's own.
    pub(crate) fn status(self) -> StatusCode {
        match self {
            Self::Refused(status) if ends_session(status) => StatusCode::BadNoCommunication,
            Self::NotSent(status) | Self::Refused(status) | Self::InDoubt(status) => status,
        }
    }
}

fn ends_session(status: StatusCode) -> bool {
    use StatusCode as S;
    [S::BadSessionIdInvalid, S::BadSessionClosed, S::BadSessionNotActivated, S::BadSecureChannelIdInvalid]
        .contains(&status)
}

pub(crate) struct Link {
    outbox: Outbox,
    /// By request id. `None` once the link has failed.
    waiting: Mutex<Option<HashMap<u32, oneshot::Sender<Body>>>>,
    last_request_id: AtomicU32,
    responses: AtomicU64,
    failed: CancellationToken,
    fault: OnceLock<Fault>,
    pub(super) session_token: OnceLock<NodeId>,
    /// The upstream's limits on operations, by the id of the variable that states each.
    pub(super) limits: Mutex<HashMap<u32, usize>>,
    pub(super) turns: Semaphore,
    /// A server may drop one browse's continuation points to make room for another's, so browses take turns.
    pub(super) browsing: tokio::sync::Mutex<()>,
}

/// Fails the link when dropped, also if that is by a panic or a cancellation.
pub(super) struct FailOnDrop(pub(super) Option<Arc<Link>>);

impl Drop for FailOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(|link| link.fail(StatusCode::BadConnectionClosed.into()));
    }
}

impl Link {
    pub(super) fn start(mut channel: Channel) -> Arc<Self> {
        let link = Arc::new(Self {
            outbox: channel.outbox.clone(),
            waiting: Mutex::new(Some(HashMap::new())),
            last_request_id: OPEN_REQUEST_ID.into(),
            responses: 0.into(),
            failed: CancellationToken::new(),
            fault: OnceLock::new(),
            session_token: OnceLock::new(),
            limits: Mutex::default(),
            turns: Semaphore::new(CONCURRENT_REQUESTS),
            browsing: tokio::sync::Mutex::default(),
        });
        let (reading, guard) = (Arc::clone(&link), FailOnDrop(Some(Arc::clone(&link))));
        tokio::spawn(link.failed.clone().run_until_cancelled_owned(async move {
            let _guard = guard;
            loop {
                match channel.next().await {
                    Ok((request_id, body)) => reading.deliver(request_id, body),
                    Err(fault) => return reading.fail(fault),
                }
            }
        }));
        link
    }

    fn deliver(&self, request_id: u32, body: Body) {
        self.responses.fetch_add(1, Relaxed);
        if let Some(waiter) = self.stop_waiting(request_id) {
            let _ = waiter.send(body);
        }
    }

    fn stop_waiting(&self, request_id: u32) -> Option<oneshot::Sender<Body>> {
        self.waiting.lock().as_mut()?.remove(&request_id)
    }

    /// Ends the link for good. The first fault is the one that is reported.
    pub(super) fn fail(&self, fault: Fault) {
        let _ = self.fault.set(fault);
        self.failed.cancel();
        self.waiting.lock().take();
        self.outbox.close(None);
    }

    /// Ends the link at once, but tells the upstream to close the session in case that it still listens.
    pub(crate) fn abandon(&self, fault: Fault) {
        let request = CloseSessionRequest { request_header: self.header(), delete_subscriptions: true };
        if let Ok(request) = encode(&request) {
            self.outbox.send(MessageChunkType::Message, self.next_request_id(), request);
        }
        self.fail(fault);
    }

    pub(crate) fn fault(&self) -> Option<&Fault> {
        self.fault.get()
    }

    /// Waits until the link has failed.
    pub(crate) async fn failed(&self) -> Fault {
        self.failed.cancelled().await;
        self.fault().cloned().unwrap_or_else(|| StatusCode::BadConnectionClosed.into())
    }

    /// The number of responses so far, which shows whether the upstream is alive.
    pub(crate) fn responses(&self) -> u64 {
        self.responses.load(Relaxed)
    }

    /// Closes the session and the channel. A PLC has few sessions, and would keep this one until it timed out.
    pub(crate) async fn close(&self) {
        if self.session_token.get().is_some() {
            let request = CloseSessionRequest { request_header: self.header(), delete_subscriptions: true };
            let _ = timeout(CLOSE_TIMEOUT, self.send(encode(&request))).await;
        }
        if let Ok(request) = encode(&CloseSecureChannelRequest { request_header: self.header() }) {
            self.outbox.send(MessageChunkType::CloseSecureChannel, self.next_request_id(), request);
        }
        self.fail(Fault::new(StatusCode::BadConnectionClosed, "the gateway closed the connection"));
        let _ = timeout(CLOSE_TIMEOUT, self.outbox.closed()).await;
    }

    fn next_request_id(&self) -> u32 {
        let next = |last: u32| last.checked_add(1).unwrap_or(OPEN_REQUEST_ID + 1);
        next(self.last_request_id.update(Relaxed, Relaxed, next))
    }

    pub(crate) fn header(&self) -> RequestHeader {
        channel::header(self.session_token.get().cloned().unwrap_or_default(), self.next_request_id(), REQUEST_TIMEOUT)
    }

    /// Sends a request and decodes its whole response.
    pub(crate) async fn call<T: BinaryDecodable>(
        &self,
        request: &(impl MessageInfo + BinaryEncodable),
    ) -> Result<T, Failure> {
        let response = self.exchange(encode(request)).await?;
        self.after_header(response.clone())?;
        let mut whole = Decoder::new(response);
        whole.next::<NodeId>().and_then(|_| whole.next()).map_err(Failure::InDoubt)
    }

    /// Sends a request, and gives the fields after the header of its response.
    pub(crate) async fn send(&self, request: Result<Vec<u8>>) -> Result<Decoder, Failure> {
        self.after_header(self.exchange(request).await?)
    }

    fn after_header(&self, response: Bytes) -> Result<Decoder, Failure> {
        Decoder::response(response).map_err(|status| {
            if ends_session(status) {
                self.fail(Fault::new(status, "the upstream ended the session"));
            }
            Failure::Refused(status)
        })
    }

    async fn exchange(&self, request: Result<Vec<u8>>) -> Result<Bytes, Failure> {
        let request = request.map_err(Failure::NotSent)?;
        if request.len() > self.outbox.max_message_bytes() {
            return Err(Failure::NotSent(StatusCode::BadRequestTooLarge));
        }
        let (request_id, (waiter, response)) = (self.next_request_id(), oneshot::channel());
        match self.waiting.lock().as_mut() {
            Some(waiting) => waiting.insert(request_id, waiter),
            None => return Err(Failure::NotSent(StatusCode::BadNoCommunication)),
        };
        METRICS.upstream_requests.inc();
        self.outbox.send(MessageChunkType::Message, request_id, request);
        Err(Failure::InDoubt(match timeout(REQUEST_TIMEOUT, response).await {
            Ok(Ok(Body::Whole(response))) => return Ok(response),
            Ok(Ok(Body::TooLarge(_))) => StatusCode::BadResponseTooLarge,
            Ok(Ok(Body::Aborted(status))) if status.is_bad() => status,
            Ok(Ok(Body::Aborted(_)) | Err(_)) => StatusCode::BadNoCommunication,
            Err(_) => {
                self.stop_waiting(request_id);
                StatusCode::BadTimeout
            }
        }))
    }
}
