//! One client's connection: its secure channel, and the requests that come on it.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use opcua::{
    core::{
        RequestMessage,
        comms::{
            message_chunk::MessageChunkType,
            security_header::SecurityHeader,
            tcp_types::{AcknowledgeMessage, ErrorMessage},
        },
    },
    crypto::SecurityPolicy,
    types::{
        ChannelSecurityToken, DateTime, FindServersResponse, GetEndpointsResponse, MessageSecurityMode, NodeId,
        OpenSecureChannelResponse, RequestHeader, ResponseHeader, SecurityTokenRequestType, StatusCode,
    },
};
use tokio::{
    net::TcpStream,
    sync::Mutex,
    time::{Instant, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;

use super::sessions::{Peer, Sessions};
use crate::{
    metrics::METRICS,
    wire::{
        Body, CHUNK_BYTES, Decoder, Fault, Frame, Message, Outbox, PeerLimits, Reader, Responder, Result, Security,
        Token, encode, first_certificate,
    },
};

/// The time to say Hello, and then to open a channel.
const HANDSHAKE: Duration = Duration::from_secs(10);
/// The time after that to activate a session.
const SIGN_IN: Duration = Duration::from_secs(60);
/// The largest message of a client that has not signed in.
const SIGN_IN_BYTES: usize = 256 << 10;
const TOKEN_LIFETIME_MS: (u32, u32) = (1000, 3_600_000);
/// The gateway stops reading from a client that has this many requests in progress, or this many bytes not yet taken.
const BACKLOG: (usize, usize) = (8, 4 << 20);

pub(super) async fn serve(stream: TcpStream, address: SocketAddr, sessions: &Sessions, stop: &CancellationToken) {
    let Ok(Some((reader, outbox))) = timeout(HANDSHAKE, greet(stream, sessions)).await else { return };
    let writes = Mutex::new(());
    let mut connection = Connection {
        sessions,
        address,
        reader,
        outbox,
        writes: &writes,
        peer: None,
        token_id: 0,
        next_token: None,
        token_deadline: Instant::now() + HANDSHAKE,
        sign_in_deadline: Some(Instant::now() + HANDSHAKE + SIGN_IN),
    };
    let mut in_progress = FuturesUnordered::new();
    let ended = stop.run_until_cancelled(connection.run(&mut in_progress)).await;
    let fault = ended.unwrap_or_else(|| Err(StatusCode::BadServerHalted.into())).err();
    fault.iter().for_each(|fault| tracing::debug!("the connection from {address} has ended: {fault}"));
    connection.outbox.close(fault);
    // What was begun is finished, so that each write's outcome is recorded and no continuation point is left upstream.
    while in_progress.next().await.is_some() {}
}

/// Answers the client's Hello.
async fn greet(stream: TcpStream, sessions: &Sessions) -> Option<(Reader, Outbox)> {
    stream.set_nodelay(true).ok()?;
    let ((read, mut write), identity) = (stream.into_split(), &sessions.endpoints.pki.identity);
    let most = sessions.services.limits.message_bytes;
    let mut reader = Reader::new(read, identity, SIGN_IN_BYTES.min(most));
    let hello = reader.next().await.and_then(|frame| match frame {
        Frame::Hello(it) => {
            Ok((PeerLimits::new(it.receive_buffer_size, it.max_message_size, it.max_chunk_count, most)?, it))
        }
        _ => Err(StatusCode::BadTcpMessageTypeInvalid.into()),
    });
    match hello {
        Ok((limits, hello)) => {
            let [receive, send] =
                [hello.send_buffer_size, hello.receive_buffer_size].map(|it| it.clamp(8192, CHUNK_BYTES as u32));
            Outbox::write_plain(&mut write, &AcknowledgeMessage::new(0, receive, send, most as u32, 0)).await.ok()?;
            Some((reader, Outbox::start(write, identity, limits)))
        }
        Err(fault) => {
            Outbox::write_plain(&mut write, &ErrorMessage::new(fault.status, &fault.cause)).await.ok().and(None)
        }
    }
}

struct Connection<'a> {
    sessions: &'a Sessions,
    address: SocketAddr,
    reader: Reader,
    outbox: Outbox,
    /// A client's writes reach the upstream in the order in which it sent them.
    writes: &'a Mutex<()>,
    /// `None` until the channel is open.
    peer: Option<Peer>,
    token_id: u32,
    /// A renewed token. The gateway sends under it once the client has.
    next_token: Option<Token>,
    token_deadline: Instant,
    sign_in_deadline: Option<Instant>,
}

/// A request in progress. It gives whether it has activated a session.
type Answer<'a> = BoxFuture<'a, bool>;

impl<'a> Connection<'a> {
    async fn run(&mut self, in_progress: &mut FuturesUnordered<Answer<'a>>) -> Result<(), Fault> {
        loop {
            let deadline = self.sign_in_deadline.map_or(self.token_deadline, |it| it.min(self.token_deadline));
            let read = async {
                self.outbox.drained_to(BACKLOG.1).await;
                self.reader.next().await
            };
            let frame = tokio::select! {
                biased;
                Some(activated) = in_progress.next() => {
                    if activated {
                        self.sign_in_deadline = None;
                        self.reader.max_message_bytes = self.sessions.services.limits.message_bytes;
                    }
                    continue;
                }
                () = sleep_until(deadline) => return Err(StatusCode::BadTimeout.into()),
                frame = read, if in_progress.len() < BACKLOG.0 => frame?,
                () = self.outbox.closed() => return Err(StatusCode::BadConnectionClosed.into()),
            };
            let Frame::Message(message) = frame else { return Err(StatusCode::BadTcpMessageTypeInvalid.into()) };
            match message.kind {
                MessageChunkType::OpenSecureChannel => self.open_channel(message)?,
                MessageChunkType::CloseSecureChannel => return Ok(()),
                MessageChunkType::Message => in_progress.extend(self.take_request(message)?),
            }
        }
    }

    fn open_channel(&mut self, message: Message) -> Result<()> {
        let (SecurityHeader::Asymmetric(header), Body::Whole(body)) = (message.header, message.body) else {
            return Err(StatusCode::BadSecurityChecksFailed);
        };
        let (RequestMessage::OpenSecureChannel(request), _) = Decoder::new(body).request()? else {
            return Err(StatusCode::BadSecurityChecksFailed);
        };
        let (policy, mode) = (SecurityPolicy::from_uri(header.security_policy_uri.as_ref()), request.security_mode);
        let peer = match (&self.peer, request.request_type) {
            // The reader has seen to it that the policy and the certificate are the same.
            (Some(peer), SecurityTokenRequestType::Renew) if peer.security.mode == mode => peer.clone(),
            (None, SecurityTokenRequestType::Issue) => {
                let security = if (policy, mode) == (SecurityPolicy::None, MessageSecurityMode::None) {
                    Security::NONE
                } else if self.sessions.endpoints.offers(policy, mode) {
                    let usable = first_certificate(&header.sender_certificate)
                        .filter(|it| it.key_length().is_ok_and(|bits| bits >= 1024));
                    Security { policy, mode, peer: Some(usable.ok_or(StatusCode::BadCertificateInvalid)?) }
                } else {
                    return Err(StatusCode::BadSecurityPolicyRejected);
                };
                self.reader.secure(&security);
                self.outbox.secure(&security);
                Peer { channel_id: self.sessions.next_id(), address: self.address, security: Arc::new(security) }
            }
            _ => return Err(StatusCode::BadSecurityChecksFailed),
        };
        if peer.security.peer.is_some() && request.client_nonce.len() != policy.secure_channel_nonce_length() {
            return Err(StatusCode::BadNonceInvalid);
        }

        self.token_id = self.token_id.checked_add(1).ok_or(StatusCode::BadSecureChannelClosed)?;
        let asked = Some(request.requested_lifetime).filter(|it| *it > 0).unwrap_or(u32::MAX);
        let revised_lifetime = asked.clamp(TOKEN_LIFETIME_MS.0, TOKEN_LIFETIME_MS.1);
        let issued = ChannelSecurityToken {
            channel_id: peer.channel_id,
            token_id: self.token_id,
            created_at: DateTime::now(),
            revised_lifetime,
        };
        let token =
            Token { issued: issued.clone(), local_nonce: policy.random_nonce(), remote_nonce: request.client_nonce };
        let response = encode(&OpenSecureChannelResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            server_protocol_version: 0,
            security_token: issued,
            server_nonce: token.local_nonce.clone(),
        })?;
        self.token_deadline = Instant::now() + Duration::from_millis(revised_lifetime.into()) * 5 / 4 + HANDSHAKE;
        self.reader.accept(&token);
        match self.peer.replace(peer) {
            None => self.outbox.use_token(token),
            Some(_) => self.next_token.replace(token).into_iter().for_each(|unused| self.outbox.use_token(unused)),
        }
        self.outbox.send(MessageChunkType::OpenSecureChannel, message.request_id, response);
        Ok(())
    }

    /// Answers a request at once, or gives the future that will.
    fn take_request(&mut self, message: Message) -> Result<Option<Answer<'a>>> {
        let (SecurityHeader::Symmetric(header), Some(peer)) = (&message.header, self.peer.clone()) else {
            return Err(StatusCode::BadSecureChannelIdInvalid);
        };
        self.next_token
            .take_if(|next| next.issued.token_id == header.token_id)
            .into_iter()
            .for_each(|it| self.outbox.use_token(it));
        let (bytes, request) = match message.body {
            Body::Whole(bytes) => (bytes.clone(), Decoder::new(bytes).request()),
            Body::TooLarge(beginning) => (beginning, Err(StatusCode::BadRequestTooLarge)),
            Body::Aborted(_) => return Ok(None),
        };
        match request {
            Ok((request, nodes_to_read)) => {
                let responder =
                    Responder::new(&self.outbox, message.request_id, request.request_header().request_handle);
                Ok(self.dispatch(peer, request, nodes_to_read, responder))
            }
            Err(status) => {
                Responder::new(&self.outbox, message.request_id, request_handle(bytes)?).respond(Err(status));
                Ok(None)
            }
        }
    }

    fn dispatch(
        &self,
        peer: Peer,
        request: RequestMessage,
        nodes_to_read: Bytes,
        responder: Responder,
    ) -> Option<Answer<'a>> {
        let (sessions, writes) = (self.sessions, self.writes);
        METRICS.requests.get_or_create(&[("service", request.type_name())]).inc();
        let response = match request {
            RequestMessage::GetEndpoints(it) => encode(&GetEndpointsResponse {
                response_header: ResponseHeader::new_good(&it.request_header),
                endpoints: Some(sessions.endpoints.describe(&it.endpoint_url)),
            }),
            RequestMessage::FindServers(it) => {
                let own = sessions.endpoints.application(&it.endpoint_url);
                let wanted =
                    it.server_uris.as_ref().is_none_or(|uris| uris.is_empty() || uris.contains(&own.application_uri));
                let servers = Some(Vec::from_iter(wanted.then_some(own)));
                encode(&FindServersResponse { response_header: ResponseHeader::new_good(&it.request_header), servers })
            }
            RequestMessage::FindServersOnNetwork(_)
            | RequestMessage::RegisterServer(_)
            | RequestMessage::RegisterServer2(_) => Err(StatusCode::BadServiceUnsupported),
            RequestMessage::CreateSession(it) => sessions.create(&peer, &it),
            RequestMessage::CloseSession(it) => sessions.close(&peer, &it),
            RequestMessage::ActivateSession(it) => {
                let activate = async move {
                    let response = sessions.activate(&peer, &it).await;
                    let activated = response.is_ok();
                    responder.respond(response);
                    activated
                };
                return Some(activate.boxed());
            }
            request => match sessions.caller(&peer, &request.request_header().authentication_token) {
                Ok(caller) => {
                    if let RequestMessage::Publish(publish) = &request {
                        sessions.services.hub.publish(caller.id, publish, responder);
                        return None;
                    }
                    let answer = async move {
                        let ordered = matches!(request, RequestMessage::Write(_) | RequestMessage::HistoryUpdate(_));
                        let _turn = if ordered { Some(writes.lock().await) } else { None };
                        // A call waits for the writes before it. It may run long, and holds up nothing itself.
                        if matches!(request, RequestMessage::Call(_)) {
                            drop(writes.lock().await);
                        }
                        responder.respond(sessions.services.answer(&caller, request, nodes_to_read).await);
                        false
                    };
                    return Some(answer.boxed());
                }
                Err(status) => Err(status),
            },
        };
        responder.respond(response);
        None
    }
}

/// Of a request that cannot be decoded as a whole.
fn request_handle(bytes: Bytes) -> Result<u32> {
    let mut fields = Decoder::new(bytes);
    fields.next::<NodeId>()?;
    Ok(fields.next::<RequestHeader>()?.request_handle)
}
