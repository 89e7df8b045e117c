//! Encodes and decodes message bodies. A structure in an ExtensionObject stays as its bytes until it is unpacked.

use std::{
    io::Read,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::LazyLock,
};

use bytes::Bytes;
use opcua::{
    core::{Message, RequestMessage},
    types::{
        BinaryDecodable, BinaryEncodable, ByteStringBody, Context, DecodingOptions, DynEncodable, EncodingResult,
        Error, ExtensionObject, FallbackTypeLoader, MessageInfo, NamespaceMap, NodeId, ObjectId, ReadRequest,
        ResponseHeader, StatusCode, TypeLoader, TypeLoaderCollection, Variant,
    },
};

/// What fails in OPC UA fails with a status code.
pub(crate) type Result<T, E = StatusCode> = std::result::Result<T, E>;

/// The most elements of an array that is decoded. The stack reserves memory for all of them before it reads one.
const ARRAY_LENGTH: usize = 1 << 21;

/// Keeps every structure as its bytes. The stack's own loader would reserve whatever length a message claims.
struct AsBytes;

impl TypeLoader for AsBytes {
    fn load_from_binary(
        &self,
        kind: &NodeId,
        stream: &mut dyn Read,
        context: &Context<'_>,
        length: Option<usize>,
    ) -> Option<EncodingResult<Box<dyn DynEncodable>>> {
        let length = length.filter(|length| *length <= context.options().max_byte_string_length);
        FallbackTypeLoader.load_from_binary(kind, stream, context, length)
    }
}

/// Runs a step of the stack on input from the network. It panics on some malformed input, which is then an error.
pub(crate) fn guarded<T>(step: impl FnOnce() -> EncodingResult<T>) -> EncodingResult<T> {
    catch_unwind(AssertUnwindSafe(step)).unwrap_or_else(|_| Err(Error::decoding("the message is malformed")))
}

/// No length in a message can be more than the `bytes` of the message.
fn context(bytes: usize) -> Context<'static> {
    static NAMESPACES: LazyLock<NamespaceMap> = LazyLock::new(NamespaceMap::new);
    static LOADERS: LazyLock<TypeLoaderCollection> = LazyLock::new(|| {
        let mut loaders = TypeLoaderCollection::new_empty();
        loaders.add_type_loader(AsBytes);
        loaders
    });
    let options = DecodingOptions {
        max_string_length: bytes,
        max_byte_string_length: bytes,
        max_array_length: bytes.min(ARRAY_LENGTH),
        ..DecodingOptions::default()
    };
    Context::new(&NAMESPACES, &LOADERS, options)
}

/// Builds a message field by field. An error is kept for [`Encoder::finish`].
pub(crate) struct Encoder {
    bytes: Vec<u8>,
    context: Context<'static>,
    failed: bool,
}

impl Encoder {
    pub(crate) fn new() -> Self {
        Self { bytes: Vec::with_capacity(128), context: context(0), failed: false }
    }

    /// Begins a response that succeeded.
    pub(crate) fn response(kind: ObjectId, request_handle: u32) -> Self {
        Self::new().put(&NodeId::from(kind)).put(&ResponseHeader::new_good(request_handle))
    }

    pub(crate) fn put(mut self, field: &impl BinaryEncodable) -> Self {
        self.push(field);
        self
    }

    pub(crate) fn push(&mut self, field: &impl BinaryEncodable) {
        self.failed |= field.encode(&mut self.bytes, &self.context).is_err();
    }

    pub(crate) fn array<'a, T: BinaryEncodable + 'a>(
        mut self,
        items: impl IntoIterator<Item = &'a T, IntoIter: ExactSizeIterator>,
    ) -> Self {
        let items = items.into_iter();
        self.push(&(items.len() as u32));
        items.for_each(|item| self.push(item));
        self
    }

    /// Adds fields that are encoded already.
    pub(crate) fn raw(mut self, bytes: &[u8]) -> Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    /// Adds an empty list of diagnostics. The upstream's are never asked for, since their text could name any node.
    pub(crate) fn no_diagnostics(self) -> Self {
        self.put(&0_i32)
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn finish(self) -> Result<Vec<u8>> {
        if self.failed { Err(StatusCode::BadEncodingError) } else { Ok(self.bytes) }
    }
}

/// The body of a whole request or response.
pub(crate) fn encode(message: &(impl MessageInfo + BinaryEncodable)) -> Result<Vec<u8>> {
    Encoder::new().put(&NodeId::from(message.type_id())).put(message).finish()
}

/// A response of the form that most services have: one result for each operation.
pub(crate) fn results(kind: ObjectId, request_handle: u32, results: &[impl BinaryEncodable]) -> Result<Vec<u8>> {
    Encoder::response(kind, request_handle).array(results).no_diagnostics().finish()
}

/// Reads a message field by field.
pub(crate) struct Decoder {
    bytes: Bytes,
    position: usize,
    context: Context<'static>,
}

impl Decoder {
    pub(crate) fn new(bytes: Bytes) -> Self {
        Self { context: context(bytes.len()), bytes, position: 0 }
    }

    /// Reads up to the end of a response's header. A service that failed gives its status.
    pub(crate) fn response(bytes: Bytes) -> Result<Self> {
        let mut decoder = Self::new(bytes);
        let (kind, header) = (decoder.next::<NodeId>()?, decoder.next::<ResponseHeader>()?);
        match header.service_result {
            status if status.is_bad() => Err(status),
            _ if kind == ObjectId::ServiceFault_Encoding_DefaultBinary => Err(StatusCode::BadUnknownResponse),
            _ => Ok(decoder),
        }
    }

    /// A request, and for a Read its list of nodes, which is left encoded: most Reads repeat an earlier one.
    pub(crate) fn request(mut self) -> Result<(RequestMessage, Bytes)> {
        let kind = self.next::<NodeId>()?.as_object_id().map_err(|_| StatusCode::BadServiceUnsupported)?;
        if kind == ObjectId::ReadRequest_Encoding_DefaultBinary {
            let (request_header, max_age, timestamps_to_return) = (self.next()?, self.next()?, self.next()?);
            let read = ReadRequest { request_header, max_age, timestamps_to_return, nodes_to_read: None };
            return Ok((read.into(), self.take(self.rest().len())));
        }
        let request = guarded(|| RequestMessage::decode_by_object_id(&mut self.rest(), kind, &self.context));
        Ok((request.map_err(|error| error.status())?, Bytes::new()))
    }

    pub(super) fn rest(&self) -> &[u8] {
        self.bytes.get(self.position..).unwrap_or_default()
    }

    /// The next `length` bytes, which the caller has measured in [`Decoder::rest`].
    pub(super) fn take(&mut self, length: usize) -> Bytes {
        self.position += length;
        self.bytes.slice(self.position - length..self.position)
    }

    pub(crate) fn next<T: BinaryDecodable>(&mut self) -> Result<T> {
        let mut rest = self.rest();
        let field = guarded(|| T::decode(&mut rest, &self.context)).map_err(|error| error.status())?;
        self.position = self.bytes.len() - rest.len();
        Ok(field)
    }

    /// A null array is an empty one.
    pub(crate) fn array<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let length = usize::try_from(self.next::<i32>()?).unwrap_or(0);
        let mut items = Vec::with_capacity(length.min(4096));
        for _ in 0..length {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// The fields of a structure that came in a message, if it is of this kind.
    pub(crate) fn structure(object: &ExtensionObject, kind: ObjectId) -> Option<Self> {
        let body = object.inner_as::<ByteStringBody>().filter(|body| *body.encoding_id() == kind)?;
        Some(Self::new(Bytes::copy_from_slice(body.raw_body().as_ref())))
    }
}

/// A structure that came in a message, if it is a well-formed `T`.
pub(crate) fn unpack<T: MessageInfo + BinaryDecodable + Default>(object: &ExtensionObject) -> Option<T> {
    Decoder::structure(object, T::default().type_id())?.next().ok()
}

/// Whether a value holds an ExtensionObject, whose bytes the gateway has not checked.
///
/// Some servers decode a structure that they know without regard to its stated length, and go on from where that ends.
/// A client could hide a further operation in one. So nothing may follow such a value in a request to the upstream.
pub(crate) fn holds_structure(value: &Variant) -> bool {
    match value {
        Variant::ExtensionObject(_) => true,
        Variant::Variant(inner) => holds_structure(inner),
        Variant::DataValue(inner) => inner.value.as_ref().is_some_and(holds_structure),
        Variant::Array(array) => array.values.iter().any(holds_structure),
        _ => false,
    }
}
