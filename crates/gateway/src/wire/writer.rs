//! The sending half of a connection: a task that cuts messages into chunks, secures them and writes them.

use std::{sync::Arc, time::Duration};

use opcua::{
    core::comms::{
        message_chunk::{MessageChunk, MessageChunkType, MessageIsFinalType},
        secure_channel::SecureChannel,
        sequence_number::SequenceNumberHandle,
        tcp_types::ErrorMessage,
    },
    types::{ServiceFault, SimpleBinaryEncodable, StatusCode},
};
use tokio::{
    io::AsyncWriteExt,
    net::tcp::OwnedWriteHalf,
    sync::{mpsc, watch},
    time::timeout,
};

use super::{
    CHUNK_BYTES,
    codec::{Result, encode},
    reader::Fault,
    security::{self, Identity, Security, Token},
};

/// A peer that does not take one chunk in this time is cut off.
const STALL: Duration = Duration::from_secs(30);
/// More than the headers, padding and signature of a chunk that is not an OpenSecureChannel.
const CHUNK_OVERHEAD: usize = 96;

/// What the other side said that it can receive.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PeerLimits {
    chunk_bytes: usize,
    message_bytes: usize,
}

impl PeerLimits {
    /// From the fields of a Hello or an Acknowledge, in which 0 means no limit. `own` bounds a message in any case.
    pub(crate) fn new(buffer: u32, message: u32, chunks: u32, own: usize) -> Result<Self, Fault> {
        let chunk_bytes = (buffer as usize).min(CHUNK_BYTES);
        if chunk_bytes < 8192 {
            return Err(Fault::new(StatusCode::BadTcpNotEnoughResources, "a buffer must hold at least 8192 bytes"));
        }
        let limits = [message as usize, (chunks as usize).saturating_mul(chunk_bytes - CHUNK_OVERHEAD)];
        Ok(Self { chunk_bytes, message_bytes: limits.into_iter().filter(|limit| *limit > 0).fold(own, usize::min) })
    }
}

enum Command {
    Send(MessageChunkType, u32, Vec<u8>),
    Secure(Box<Security>),
    Use(Box<Token>),
    Close(Option<Fault>),
}

/// Queues messages for one connection, without waiting. The connection closes when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Outbox {
    commands: mpsc::UnboundedSender<Command>,
    queued_bytes: Arc<watch::Sender<usize>>,
    max_message_bytes: usize,
}

impl Outbox {
    pub(crate) fn start(stream: OwnedWriteHalf, identity: &Identity, limits: PeerLimits) -> Self {
        let ((commands, queue), queued_bytes) = (mpsc::unbounded_channel(), Arc::new(watch::Sender::new(0)));
        let (channel, sequence) = (security::channel(identity), SequenceNumberHandle::new(true));
        let writer = Writer { stream, channel, sequence, chunk_bytes: limits.chunk_bytes, buffer: Vec::new() };
        tokio::spawn(writer.run(queue, Arc::clone(&queued_bytes)));
        Self { commands, queued_bytes, max_message_bytes: limits.message_bytes }
    }

    /// Writes a Hello, an Acknowledge or an Error, which come before there is a channel.
    pub(crate) async fn write_plain(
        stream: &mut OwnedWriteHalf,
        frame: &impl SimpleBinaryEncodable,
    ) -> Result<(), Fault> {
        write(stream, &frame.encode_to_vec()).await
    }

    pub(crate) fn max_message_bytes(&self) -> usize {
        self.max_message_bytes
    }

    /// The caller has checked the size. Nothing happens if the connection has closed.
    pub(crate) fn send(&self, kind: MessageChunkType, request_id: u32, body: Vec<u8>) {
        self.queued_bytes.send_modify(|bytes| *bytes += body.len());
        let _ = self.commands.send(Command::Send(kind, request_id, body));
    }

    pub(crate) fn secure(&self, security: &Security) {
        let _ = self.commands.send(Command::Secure(Box::new(security.clone())));
    }

    /// Sends all later messages under this token.
    pub(crate) fn use_token(&self, token: Token) {
        let _ = self.commands.send(Command::Use(Box::new(token)));
    }

    /// Closes the connection after what is queued, with an error message if there is a fault.
    pub(crate) fn close(&self, fault: Option<Fault>) {
        let _ = self.commands.send(Command::Close(fault));
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.commands.is_closed()
    }

    pub(crate) async fn closed(&self) {
        self.commands.closed().await;
    }

    /// Waits until no more than `bytes` are queued.
    pub(crate) async fn drained_to(&self, bytes: usize) {
        if *self.queued_bytes.borrow() > bytes {
            let _ = self.queued_bytes.subscribe().wait_for(|queued| *queued <= bytes).await;
        }
    }
}

/// Answers one request of a client.
pub(crate) struct Responder {
    outbox: Outbox,
    request_id: u32,
    pub(crate) request_handle: u32,
}

impl Responder {
    pub(crate) fn new(outbox: &Outbox, request_id: u32, request_handle: u32) -> Self {
        Self { outbox: outbox.clone(), request_id, request_handle }
    }

    pub(crate) fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    /// An error, or a response that is too large, becomes a ServiceFault.
    pub(crate) fn respond(self, response: Result<Vec<u8>>) {
        let fits = |body: Vec<u8>| match body.len() <= self.outbox.max_message_bytes {
            true => Ok(body),
            false => Err(StatusCode::BadResponseTooLarge),
        };
        let fault = |status| encode(&ServiceFault::new(self.request_handle, status));
        if let Ok(body) = response.and_then(fits).or_else(fault) {
            self.outbox.send(MessageChunkType::Message, self.request_id, body);
        }
    }
}

struct Writer {
    stream: OwnedWriteHalf,
    channel: SecureChannel,
    sequence: SequenceNumberHandle,
    chunk_bytes: usize,
    buffer: Vec<u8>,
}

impl Writer {
    async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Command>, queued_bytes: Arc<watch::Sender<usize>>) {
        while let Some(command) = queue.recv().await {
            match command {
                Command::Send(kind, request_id, body) => {
                    if let Err(fault) = self.send(kind, request_id, &body).await {
                        return tracing::debug!("cannot send: {fault}");
                    }
                    queued_bytes.send_modify(|bytes| *bytes -= body.len());
                }
                Command::Secure(security) => security.apply(&mut self.channel),
                Command::Use(token) => token.apply(&mut self.channel),
                Command::Close(None) => return,
                Command::Close(Some(fault)) => {
                    let _ = Outbox::write_plain(&mut self.stream, &ErrorMessage::new(fault.status, &fault.cause)).await;
                    return;
                }
            }
        }
    }

    async fn send(&mut self, kind: MessageChunkType, request_id: u32, body: &[u8]) -> Result<(), Fault> {
        let mut parts = body.chunks(self.chunk_bytes - CHUNK_OVERHEAD).peekable();
        while let Some(part) = parts.next() {
            let end = if parts.peek().is_some() { MessageIsFinalType::Intermediate } else { MessageIsFinalType::Final };
            let chunk = MessageChunk::new(self.sequence.current(), request_id, kind, end, &self.channel, part)?;
            self.sequence.increment(1);
            // RSA makes a small chunk up to a few blocks longer.
            self.buffer.resize(self.buffer.len().max(chunk.data.len() + 4096), 0);
            let length = self.channel.apply_security(&chunk, &mut self.buffer)?;
            write(&mut self.stream, self.buffer.get(..length).unwrap_or_default()).await?;
        }
        Ok(())
    }
}

async fn write(stream: &mut OwnedWriteHalf, bytes: &[u8]) -> Result<(), Fault> {
    let written = timeout(STALL, stream.write_all(bytes)).await;
    let written = written.map_err(|_| Fault::new(StatusCode::BadTimeout, "the other side has stopped reading"))?;
    written.map_err(|error| Fault::new(StatusCode::BadConnectionClosed, error))
}
