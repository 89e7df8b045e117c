//! Encodes a NotificationMessage from values and events that are encoded already.

use opcua::types::{DateTime, NodeId, ObjectId};

use crate::wire::{Encoder, Result};

/// The notifications of one kind, as they are encoded.
pub(super) struct List {
    pub(super) count: u32,
    pub(super) encoded: Encoder,
}

impl List {
    pub(super) fn new() -> Self {
        Self { count: 0, encoded: Encoder::new() }
    }

    pub(super) fn add(self, client_handle: u32, content: impl FnOnce(Encoder) -> Encoder) -> Self {
        Self { count: self.count + 1, encoded: content(self.encoded.put(&client_handle)) }
    }

    pub(super) fn finish(self) -> Result<Encoder> {
        Ok(Encoder::new().put(&self.count).raw(&self.encoded.finish()?))
    }
}

/// A NotificationMessage of these structures.
pub(super) fn message(sequence_number: u32, parts: &[(ObjectId, Vec<u8>)]) -> Result<Vec<u8>> {
    let start = Encoder::new().put(&sequence_number).put(&DateTime::now()).put(&(parts.len() as u32));
    let add = |message: Encoder, (kind, body): &(ObjectId, Vec<u8>)| {
        message.put(&NodeId::from(*kind)).put(&1_u8).put(&(body.len() as u32)).raw(body)
    };
    parts.iter().fold(start, add).finish()
}
