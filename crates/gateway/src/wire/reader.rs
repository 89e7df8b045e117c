//! The receiving half of a connection: it checks and decrypts chunks, and joins them into messages.

use std::fmt;

use bytes::{Bytes, BytesMut};
use opcua::{
    core::comms::{
        message_chunk::{MessageChunkHeader, MessageChunkType, MessageIsFinalType},
        secure_channel::SecureChannel,
        security_header::SecurityHeader,
        tcp_types::{AcknowledgeMessage, ErrorMessage, HelloMessage},
    },
    crypto::SecurityPolicy,
    types::{DecodingOptions, SimpleBinaryDecodable, StatusCode},
};
use tokio::{io::AsyncReadExt, net::tcp::OwnedReadHalf};

use super::{
    CHUNK_BYTES,
    codec::{Decoder, Result, guarded},
    security::{self, Identity, POLICIES, Security, Token},
};

/// Why a connection cannot go on.
#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub(crate) status: StatusCode,
    pub(crate) cause: String,
}

impl Fault {
    pub(crate) fn new(status: StatusCode, cause: impl fmt::Display) -> Self {
        Self { status, cause: cause.to_string() }
    }
}

impl From<StatusCode> for Fault {
    fn from(status: StatusCode) -> Self {
        Self::new(status, status.sub_code().description().trim_end_matches('.'))
    }
}

impl From<opcua::types::Error> for Fault {
    fn from(error: opcua::types::Error) -> Self {
        Self::new(error.status(), &error)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.cause.escape_debug(), self.status)
    }
}

impl std::error::Error for Fault {}

pub(crate) enum Frame {
    Hello(HelloMessage),
    Acknowledge(AcknowledgeMessage),
    Message(Message),
}

pub(crate) struct Message {
    pub(crate) kind: MessageChunkType,
    pub(crate) header: SecurityHeader,
    pub(crate) request_id: u32,
    pub(crate) body: Body,
}

pub(crate) enum Body {
    Whole(Bytes),
    /// Over the limit. This is its beginning.
    TooLarge(Bytes),
    /// The sender gave up on it.
    Aborted(StatusCode),
}

/// A message whose last chunk has not come yet.
struct Partial {
    request_id: u32,
    bytes: BytesMut,
    too_large: bool,
}

pub(crate) struct Reader {
    stream: OwnedReadHalf,
    buffer: BytesMut,
    channel: SecureChannel,
    security: Option<Security>,
    has_token: bool,
    last_sequence_number: Option<u32>,
    partial: Option<Partial>,
    pub(crate) max_message_bytes: usize,
}

impl Reader {
    pub(crate) fn new(stream: OwnedReadHalf, identity: &Identity, max_message_bytes: usize) -> Self {
        Self {
            stream,
            buffer: BytesMut::new(),
            channel: security::channel(identity),
            security: None,
            has_token: false,
            last_sequence_number: None,
            partial: None,
            max_message_bytes,
        }
    }

    /// From now on, a chunk with another policy or certificate is refused.
    pub(crate) fn secure(&mut self, security: &Security) {
        security.apply(&mut self.channel);
        self.security = Some(security.clone());
    }

    /// Takes chunks under this token too.
    pub(crate) fn accept(&mut self, token: &Token) {
        token.apply(&mut self.channel);
        self.has_token = true;
    }

    /// The next frame. It is safe to cancel. An error message from the other side is returned as the fault.
    pub(crate) async fn next(&mut self) -> Result<Frame, Fault> {
        loop {
            let (bytes, options) = (self.next_bytes().await?, DecodingOptions::default());
            match bytes.first_chunk() {
                Some(b"HEL") => return Ok(Frame::Hello(HelloMessage::decode(&mut &*bytes, &options)?)),
                Some(b"ACK") => return Ok(Frame::Acknowledge(AcknowledgeMessage::decode(&mut &*bytes, &options)?)),
                Some(b"ERR") => {
                    let error = ErrorMessage::decode(&mut &*bytes, &options)?;
                    return Err(Fault::new(
                        error.error,
                        format_args!("the other side said: {}", error.reason.as_ref()),
                    ));
                }
                _ => {
                    if let Some(message) = self.take_chunk(bytes, &options)? {
                        return Ok(Frame::Message(message));
                    }
                }
            }
        }
    }

    async fn next_bytes(&mut self) -> Result<Bytes, Fault> {
        loop {
            if let Some(&[k0, k1, k2, _, s0, s1, s2, s3]) = self.buffer.first_chunk() {
                let size = u32::from_le_bytes([s0, s1, s2, s3]) as usize;
                if !matches!(&[k0, k1, k2], b"MSG" | b"OPN" | b"CLO" | b"HEL" | b"ACK" | b"ERR") {
                    return Err(Fault::new(
                        StatusCode::BadTcpMessageTypeInvalid,
                        "the other side does not speak OPC UA",
                    ));
                }
                // Some stacks do not count the padding and the signature.
                if !(16..=CHUNK_BYTES + 1024).contains(&size) {
                    return Err(Fault::new(StatusCode::BadTcpMessageTooLarge, format_args!("a chunk of {size} bytes")));
                }
                if self.buffer.len() >= size {
                    return Ok(self.buffer.split_to(size).freeze());
                }
            }
            self.buffer.reserve(CHUNK_BYTES / 4);
            match self.stream.read_buf(&mut self.buffer).await {
                Ok(0) => {
                    return Err(Fault::new(StatusCode::BadConnectionClosed, "the other side closed the connection"));
                }
                Ok(_) => {}
                Err(error) => return Err(Fault::new(StatusCode::BadConnectionClosed, error)),
            }
        }
    }

    /// The stack would take an OpenSecureChannel chunk under any policy and from any certificate, even in mid-channel.
    fn check_headers(&self, mut bytes: &[u8], options: &DecodingOptions) -> Result<(), Fault> {
        let opens = MessageChunkHeader::decode(&mut bytes, options)?.message_type.is_open_secure_channel();
        let acceptable = match (SecurityHeader::decode_from_stream(&mut bytes, opens, options)?, &self.security) {
            (SecurityHeader::Symmetric(_), _) => {
                let signature = self.security.iter().filter(|it| it.peer.is_some());
                self.has_token && bytes.len() >= signature.map(|it| it.policy.symmetric_signature_size()).sum()
            }
            (SecurityHeader::Asymmetric(header), security) => {
                let policy = SecurityPolicy::from_uri(header.security_policy_uri.as_ref());
                if policy != SecurityPolicy::None && !POLICIES.contains(&policy) {
                    return Err(StatusCode::BadSecurityPolicyRejected.into());
                }
                security.as_ref().is_none_or(|security| {
                    security.policy == policy
                        && (security.peer.is_none() || security.is_peer(&header.sender_certificate))
                })
            }
        };
        if acceptable { Ok(()) } else { Err(StatusCode::BadSecurityChecksFailed.into()) }
    }

    fn take_chunk(&mut self, bytes: Bytes, options: &DecodingOptions) -> Result<Option<Message>, Fault> {
        self.check_headers(&bytes, options)?;
        let chunk = guarded(|| self.channel.verify_and_remove_security(bytes))?;
        let info = chunk.chunk_info(&self.channel)?;
        let (kind, request_id) = (info.message_header.message_type, info.sequence_header.request_id);
        if self.has_token && info.message_header.secure_channel_id != self.channel.secure_channel_id() {
            return Err(StatusCode::BadSecureChannelIdInvalid.into());
        }
        let number = info.sequence_header.sequence_number;
        let follows = |last: u32| number == last.wrapping_add(1) || last >= u32::MAX - 1024 && number < 1024;
        if !self.last_sequence_number.replace(number).is_none_or(follows) {
            return Err(StatusCode::BadSequenceNumberInvalid.into());
        }

        let data = chunk.data.slice(info.body_offset..);
        let body = match (info.message_header.is_final, self.partial.take()) {
            (MessageIsFinalType::Final, None) => Body::Whole(data),
            _ if kind != MessageChunkType::Message => return Err(StatusCode::BadTcpMessageTypeInvalid.into()),
            (_, Some(partial)) if partial.request_id != request_id => {
                return Err(Fault::new(StatusCode::BadSequenceNumberInvalid, "the chunks of two messages are mixed"));
            }
            (MessageIsFinalType::FinalError, _) => Body::Aborted(Decoder::new(data).next()?),
            (end, partial) => {
                let mut partial = partial.unwrap_or(Partial { request_id, bytes: BytesMut::new(), too_large: false });
                partial.too_large |= partial.bytes.len() + data.len() > self.max_message_bytes;
                if !partial.too_large {
                    partial.bytes.extend_from_slice(&data);
                }
                if end == MessageIsFinalType::Intermediate {
                    self.partial = Some(partial);
                    return Ok(None);
                }
                let bytes = partial.bytes.freeze();
                if partial.too_large { Body::TooLarge(bytes) } else { Body::Whole(bytes) }
            }
        };
        Ok(Some(Message { kind, header: info.security_header, request_id, body }))
    }
}
