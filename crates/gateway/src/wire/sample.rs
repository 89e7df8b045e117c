//! A DataValue that is measured but not decoded.
//!
//! A value thus reaches the client byte for byte, also where the stack would change or refuse it: a null array, a
//! structure without fields, a string that is not UTF-8. Large arrays cost only a copy.

use std::io::Write;

use bytes::Bytes;
use opcua::types::{BinaryEncodable, Context, DataValue, DateTime, EncodingResult, StatusCode, TimestampsToReturn};

use super::codec::{Decoder, Encoder, Result};

const VALUE: u8 = 0x01;
const STATUS: u8 = 0x02;
const SOURCE_TIME: u8 = 0x04;
const SERVER_TIME: u8 = 0x08;
const SOURCE_PICOSECONDS: u8 = 0x10;
const SERVER_PICOSECONDS: u8 = 0x20;
/// The fields after the value, in their order, with their sizes.
const TAIL: [(u8, usize); 5] =
    [(STATUS, 4), (SOURCE_TIME, 8), (SOURCE_PICOSECONDS, 2), (SERVER_TIME, 8), (SERVER_PICOSECONDS, 2)];
/// The info bits of a status code that say that a queue overflowed.
const OVERFLOW: u32 = 0x0480;
const MAX_NESTING: u8 = 32;

/// An encoded DataValue. Clones share their bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Sample(Bytes);

impl Sample {
    /// Takes the next DataValue of a message. It keeps the whole message in memory.
    pub(crate) fn read(decoder: &mut Decoder) -> Result<Self> {
        let mut rest = Scanner(decoder.rest());
        rest.data_value(MAX_NESTING).ok_or(StatusCode::BadDecodingError)?;
        let length = decoder.rest().len() - rest.0.len();
        Ok(Self(decoder.take(length)))
    }

    /// Takes an array of exactly `count` DataValues as it is, with its length.
    pub(crate) fn read_array(decoder: &mut Decoder, count: usize) -> Result<Bytes> {
        let mut rest = Scanner(decoder.rest());
        let measured = rest.length().filter(|length| *length == count);
        measured
            .and_then(|_| (0..count).try_for_each(|_| rest.data_value(MAX_NESTING)))
            .ok_or(StatusCode::BadDecodingError)?;
        let length = decoder.rest().len() - rest.0.len();
        Ok(decoder.take(length))
    }

    /// A copy that does not keep its message in memory.
    pub(crate) fn detached(&self) -> Self {
        Self(Bytes::copy_from_slice(&self.0))
    }

    pub(crate) fn of(value: &DataValue) -> Self {
        Encoder::new().put(value).finish().map_or_else(Self::bad, |bytes| Self(bytes.into()))
    }

    /// A status without a value.
    pub(crate) fn bad(status: StatusCode) -> Self {
        let time = DateTime::now().checked_ticks().to_le_bytes();
        Self([&[STATUS | SERVER_TIME][..], &status.bits().to_le_bytes(), &time].concat().into())
    }

    pub(crate) fn decode(&self) -> Result<DataValue> {
        Decoder::new(self.0.clone()).next()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// The same without the timestamps that were not asked for, and with the overflow bit if `overflow` is set.
    pub(crate) fn adjusted(self, timestamps: TimestampsToReturn, overflow: bool) -> Self {
        let unwanted = match timestamps {
            TimestampsToReturn::Both => 0,
            TimestampsToReturn::Source => SERVER_TIME | SERVER_PICOSECONDS,
            TimestampsToReturn::Server => SOURCE_TIME | SOURCE_PICOSECONDS,
            _ => SERVER_TIME | SERVER_PICOSECONDS | SOURCE_TIME | SOURCE_PICOSECONDS,
        };
        let Some((&mask, fields)) = self.0.split_first().filter(|(mask, _)| overflow || *mask & unwanted != 0) else {
            return self;
        };
        let (value, mut tail) = fields.split_at(fields.len() - tail_length(mask));
        let mut bytes = Vec::with_capacity(self.len() + 4);
        bytes.push(mask & !unwanted | if overflow { STATUS } else { 0 });
        bytes.extend_from_slice(value);
        for (bit, size) in TAIL {
            let field;
            (field, tail) = tail.split_at(if mask & bit == 0 { 0 } else { size });
            if bit == STATUS && overflow {
                bytes.extend((field.try_into().map_or(0, u32::from_le_bytes) | OVERFLOW).to_le_bytes());
            } else if bit & unwanted == 0 {
                bytes.extend_from_slice(field);
            }
        }
        Self(bytes.into())
    }
}

impl BinaryEncodable for Sample {
    fn byte_len(&self, _: &Context<'_>) -> usize {
        self.len()
    }

    fn encode<S: Write + ?Sized>(&self, stream: &mut S, _: &Context<'_>) -> EncodingResult<()> {
        Ok(stream.write_all(&self.0)?)
    }
}

fn tail_length(mask: u8) -> usize {
    TAIL.iter().map(|(bit, size)| if mask & bit == 0 { 0 } else { *size }).sum()
}

/// Steps over the built-in types of OPC 10000-6, 5.2. Each method gives `None` if the bytes are malformed.
struct Scanner<'a>(&'a [u8]);

impl Scanner<'_> {
    fn skip(&mut self, length: usize) -> Option<()> {
        self.0 = self.0.get(length..)?;
        Some(())
    }

    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// The length of a string or an array. That of a null one is 0.
    fn length(&mut self) -> Option<usize> {
        let (length, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(usize::try_from(i32::from_le_bytes(*length)).unwrap_or(0))
    }

    fn string(&mut self) -> Option<()> {
        let length = self.length()?;
        self.skip(length)
    }

    fn when(&mut self, present: bool, field: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        if present { field(self) } else { Some(()) }
    }

    fn data_value(&mut self, nesting: u8) -> Option<()> {
        let mask = self.byte()?;
        self.when(mask & VALUE != 0, |it| it.variant(nesting))?;
        self.skip(tail_length(mask))
    }

    fn variant(&mut self, nesting: u8) -> Option<()> {
        let (mask, nesting) = (self.byte()?, nesting.checked_sub(1)?);
        let count = if mask & 0x80 == 0 { 1 } else { self.length()? };
        let size = match mask & 0x3F {
            0 => Some(0),
            1..=3 => Some(1),
            4 | 5 => Some(2),
            6 | 7 | 10 | 19 => Some(4),
            8 | 9 | 11 | 13 => Some(8),
            14 => Some(16),
            _ => None,
        };
        match size {
            Some(size) => self.skip(count.checked_mul(size)?)?,
            None => (0..count).try_for_each(|_| self.element(mask & 0x3F, nesting))?,
        }
        let dimensions = if mask & 0x40 == 0 { 0 } else { self.length()? };
        self.skip(dimensions.checked_mul(4)?)
    }

    /// One value of a type whose size varies.
    fn element(&mut self, type_id: u8, nesting: u8) -> Option<()> {
        match type_id {
            12 | 15 | 16 | 26..=31 => self.string(),
            17 | 18 => self.node_id(),
            20 => self.skip(2).and_then(|()| self.string()),
            21 => {
                let mask = self.byte()?;
                (0..(mask & 3).count_ones()).try_for_each(|_| self.string())
            }
            22 => {
                let has_body = self.node_id().and_then(|()| self.byte())? != 0;
                self.when(has_body, Self::string)
            }
            23 => self.data_value(nesting),
            24 => self.variant(nesting),
            25 => self.diagnostic_info(nesting),
            _ => None,
        }
    }

    /// A NodeId or an ExpandedNodeId.
    fn node_id(&mut self) -> Option<()> {
        let mask = self.byte()?;
        match mask & 0x3F {
            0 => self.skip(1),
            1 => self.skip(3),
            2 => self.skip(6),
            3 | 5 => self.skip(2).and_then(|()| self.string()),
            4 => self.skip(18),
            _ => None,
        }?;
        self.when(mask & 0x80 != 0, Self::string)?;
        self.when(mask & 0x40 != 0, |it| it.skip(4))
    }

    fn diagnostic_info(&mut self, nesting: u8) -> Option<()> {
        let (mask, nesting) = (self.byte()?, nesting.checked_sub(1)?);
        self.skip(4 * (mask & 0x0F).count_ones() as usize)?;
        self.when(mask & 0x10 != 0, Self::string)?;
        self.when(mask & 0x20 != 0, |it| it.skip(4))?;
        self.when(mask & 0x40 != 0, |it| it.diagnostic_info(nesting))
    }
}

#[cfg(test)]
mod tests {
    use opcua::types::{
        Array, ByteString, DiagnosticInfo, ExpandedNodeId, ExtensionObject, Guid, LocalizedText, NodeId, QualifiedName,
        Range, Variant, VariantScalarTypeId,
    };

    use super::*;

    fn read(bytes: &[u8]) -> Result<Sample> {
        Sample::read(&mut Decoder::new(Bytes::copy_from_slice(bytes)))
    }

    #[test]
    fn every_type_is_measured_as_the_stack_encodes_it_and_a_cut_one_is_refused() {
        let remote =
            ExpandedNodeId { node_id: NodeId::new(3, Guid::new()), namespace_uri: "u".into(), server_index: 2 };
        let inner = DiagnosticInfo { symbolic_id: Some(1), additional_info: Some("x".into()), ..Default::default() };
        let diagnostics = DiagnosticInfo { inner_diagnostic_info: Some(Box::new(inner)), ..Default::default() };
        let matrix = Array::new_multi(VariantScalarTypeId::Int16, vec![1_i16.into(); 6], vec![2, 3]).unwrap();
        let values: [Variant; 19] = [
            Variant::Empty,
            true.into(),
            1.5_f32.into(),
            7_u64.into(),
            "text".into(),
            DateTime::now().into(),
            Guid::new().into(),
            ByteString::from(vec![1, 2]).into(),
            vec![NodeId::new(0, 1), NodeId::new(1, 300), NodeId::new(300, 1), NodeId::new(2, "a")].into(),
            remote.into(),
            StatusCode::BadTimeout.into(),
            QualifiedName::new(1, "name").into(),
            LocalizedText::new("en", "text").into(),
            ExtensionObject::new(Range { low: 0.0, high: 1.0 }).into(),
            ExtensionObject::null().into(),
            Variant::DataValue(Box::new(DataValue::new_now(1))),
            Variant::Variant(Box::new("inner".into())),
            Variant::DiagnosticInfo(Box::new(diagnostics)),
            matrix.into(),
        ];
        for value in values {
            let whole = Sample::of(&DataValue::new_now(value.clone()));
            assert_eq!(read(&[&whole.0, &b"next"[..]].concat()), Ok(whole.clone()), "{value:?}");
            assert!((0..whole.len()).all(|cut| read(&whole.0[..cut]).is_err()), "{value:?}");
        }
    }

    #[test]
    fn what_the_stack_would_change_passes_unchanged() {
        let latin_1 = [VALUE, 12, 1, 0, 0, 0, 0xE4];
        let null_array = [VALUE, 0x86, 0xFF, 0xFF, 0xFF, 0xFF];
        let no_fields = [VALUE, 22, 1, 2, 9, 0, 1, 0, 0, 0, 0];
        for bytes in [&latin_1[..], &null_array, &no_fields] {
            assert_eq!(read(bytes).unwrap().0, bytes);
        }
        assert!(read(&[[VALUE].as_slice(), &[24; 1000], &[0]].concat()).is_err());
    }

    #[test]
    fn timestamps_are_taken_off_and_the_overflow_bit_is_set() {
        let both = DataValue { status: None, source_picoseconds: Some(5), ..DataValue::new_now(1.5) };
        let both = Sample::of(&both).decode().unwrap();
        let adjusted = |timestamps, overflow| Sample::of(&both).adjusted(timestamps, overflow).decode().unwrap();
        assert_eq!(adjusted(TimestampsToReturn::Both, false), both);
        let source = DataValue { server_timestamp: None, server_picoseconds: None, ..both.clone() };
        assert_eq!(adjusted(TimestampsToReturn::Source, false), source);
        let server = adjusted(TimestampsToReturn::Server, true);
        assert_eq!((server.source_timestamp, server.server_timestamp), (None, both.server_timestamp));
        assert!(server.status().is_good() && server.status().overflow() && server.value == both.value);
    }
}
