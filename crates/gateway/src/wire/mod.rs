//! OPC UA over TCP, for both sides of the gateway: framing, secure channels and the binary encoding.
//!
//! The cryptography and the message types are async-opcua's. Its client and server are not used, because a relay must
//! know a client's address, and must pass filters and values on as they are.

mod codec;
mod reader;
mod sample;
mod security;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use self::{
    codec::{Decoder, Encoder, Result, encode, guarded, holds_structure, results, unpack},
    reader::{Body, Fault, Frame, Message, Reader},
    sample::Sample,
    security::{Identity, POLICIES, Security, Token, first_certificate},
    writer::{Outbox, PeerLimits, Responder},
};

/// The largest chunk that the gateway sends or takes.
pub(crate) const CHUNK_BYTES: usize = 65_535;
