//! Opens a secure channel to the upstream, and renews its token.

use std::time::Duration;

use bytes::Bytes;
use opcua::{
    core::comms::{message_chunk::MessageChunkType, tcp_types::HelloMessage},
    types::{
        ByteString, ChannelSecurityToken, DateTime, NodeId, OpenSecureChannelRequest, RequestHeader,
        SecurityTokenRequestType, StatusCode,
    },
};
use tokio::{net::TcpStream, time::Instant};

use crate::wire::{
    Body, CHUNK_BYTES, Decoder, Fault, Frame, Identity, Message, Outbox, PeerLimits, Reader, Result, Security, Token,
    encode,
};

const TOKEN_LIFETIME_MS: u32 = 3_600_000;
/// The request id of each OpenSecureChannel. Other requests count up from the next.
pub(super) const OPEN_REQUEST_ID: u32 = 1;

pub(super) fn header(authentication_token: NodeId, request_handle: u32, timeout: Duration) -> RequestHeader {
    let timeout_hint = timeout.as_millis().try_into().unwrap_or(0);
    RequestHeader {
        authentication_token,
        timestamp: DateTime::now(),
        request_handle,
        timeout_hint,
        ..Default::default()
    }
}

pub(super) struct Channel {
    reader: Reader,
    pub(super) outbox: Outbox,
    security: Security,
    /// The nonce of an OpenSecureChannel that has not been answered yet.
    nonce: Option<ByteString>,
    renew_at: Instant,
}

impl Channel {
    pub(super) async fn open(
        stream: TcpStream,
        url: &str,
        identity: &Identity,
        security: Security,
        max_message_bytes: usize,
    ) -> Result<Self, Fault> {
        let (read, mut write) = stream.into_split();
        let mut reader = Reader::new(read, identity, max_message_bytes);
        Outbox::write_plain(&mut write, &HelloMessage::new(url, CHUNK_BYTES, CHUNK_BYTES, max_message_bytes, 0))
            .await?;
        let Frame::Acknowledge(peer) = reader.next().await? else {
            return Err(StatusCode::BadTcpMessageTypeInvalid.into());
        };
        let limits =
            PeerLimits::new(peer.receive_buffer_size, peer.max_message_size, peer.max_chunk_count, max_message_bytes)?;
        let outbox = Outbox::start(write, identity, limits);
        reader.secure(&security);
        outbox.secure(&security);

        let mut channel = Self { reader, outbox, security, nonce: None, renew_at: Instant::now() };
        channel.request_token(SecurityTokenRequestType::Issue)?;
        match channel.reader.next().await? {
            Frame::Message(Message { kind: MessageChunkType::OpenSecureChannel, body: Body::Whole(body), .. }) => {
                channel.take_token(body)?;
                Ok(channel)
            }
            _ => Err(StatusCode::BadUnknownResponse.into()),
        }
    }

    /// The next response, with the id of its request. The token is renewed on the way. It is safe to cancel.
    pub(super) async fn next(&mut self) -> Result<(u32, Body), Fault> {
        loop {
            let frame = tokio::select! {
                frame = self.reader.next() => frame?,
                () = tokio::time::sleep_until(self.renew_at), if self.nonce.is_none() => {
                    self.request_token(SecurityTokenRequestType::Renew)?;
                    continue;
                }
            };
            match frame {
                Frame::Message(Message { kind: MessageChunkType::Message, request_id, body, .. }) => {
                    return Ok((request_id, body));
                }
                Frame::Message(Message {
                    kind: MessageChunkType::OpenSecureChannel, body: Body::Whole(body), ..
                }) => {
                    self.take_token(body)?;
                }
                _ => return Err(StatusCode::BadUnknownResponse.into()),
            }
        }
    }

    fn request_token(&mut self, request_type: SecurityTokenRequestType) -> Result<()> {
        let request = OpenSecureChannelRequest {
            request_header: header(NodeId::null(), OPEN_REQUEST_ID, Duration::ZERO),
            client_protocol_version: 0,
            request_type,
            security_mode: self.security.mode,
            client_nonce: self.nonce.insert(self.security.policy.random_nonce()).clone(),
            requested_lifetime: TOKEN_LIFETIME_MS,
        };
        self.outbox.send(MessageChunkType::OpenSecureChannel, OPEN_REQUEST_ID, encode(&request)?);
        Ok(())
    }

    fn take_token(&mut self, body: Bytes) -> Result<()> {
        let local_nonce = self.nonce.take().ok_or(StatusCode::BadUnknownResponse)?;
        let mut fields = Decoder::response(body)?;
        let (_version, issued, remote_nonce): (u32, ChannelSecurityToken, ByteString) =
            (fields.next()?, fields.next()?, fields.next()?);
        if self.security.peer.is_some() && remote_nonce.len() != local_nonce.len() {
            return Err(StatusCode::BadNonceInvalid);
        }
        self.renew_at = Instant::now() + Duration::from_millis(issued.revised_lifetime.max(1000).into()) * 3 / 4;
        let token = Token { issued, local_nonce, remote_nonce };
        self.reader.accept(&token);
        self.outbox.use_token(token);
        Ok(())
    }
}
