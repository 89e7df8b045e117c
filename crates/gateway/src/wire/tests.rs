//! What the reader and the decoder make of traffic that is damaged, repeated or out of place.

use std::sync::LazyLock;

use fastrand::Rng;
use opcua::{
    core::comms::message_chunk::MessageChunkType,
    crypto::{SecurityPolicy, X509, X509Data},
    types::{
        ByteString, ChannelSecurityToken, DataValue, ExtensionObject, MessageSecurityMode, NodeId, Range, StatusCode,
        TimestampsToReturn, Variant, WriteRequest, WriteValue,
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::*;

const MAX_MESSAGE_BYTES: usize = 20_000;

/// Both ends use it.
static IDENTITY: LazyLock<Identity> = LazyLock::new(|| {
    let (certificate, key) = X509::cert_and_pkey(&X509Data::sample_cert()).unwrap();
    Identity { certificate, key, application_uri: String::new() }
});

fn secured(mode: MessageSecurityMode) -> Security {
    let signed = Security { policy: SecurityPolicy::Basic256Sha256, mode, peer: Some(IDENTITY.certificate.clone()) };
    if mode == MessageSecurityMode::None { Security::NONE } else { signed }
}

fn token() -> Token {
    let issued = ChannelSecurityToken { channel_id: 7, token_id: 1, revised_lifetime: 3_600_000, ..Default::default() };
    Token { issued, local_nonce: ByteString::from(&[1; 32]), remote_nonce: ByteString::from(&[1; 32]) }
}

async fn connection() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (TcpStream::connect(listener.local_addr().unwrap()).await.unwrap(), listener.accept().await.unwrap().0)
}

/// The bytes that an outbox sends for these messages, in chunks of 8 kB.
async fn written(security: &Security, kind: MessageChunkType, messages: &[Vec<u8>]) -> Vec<u8> {
    let ((sender, mut receiver), mut bytes) = (connection().await, Vec::new());
    let outbox = Outbox::start(sender.into_split().1, &IDENTITY, PeerLimits::new(8192, 0, 0, usize::MAX).unwrap());
    outbox.secure(security);
    outbox.use_token(token());
    (1..).zip(messages).for_each(|(id, message)| outbox.send(kind, id, message.clone()));
    outbox.close(None);
    receiver.read_to_end(&mut bytes).await.unwrap();
    bytes
}

/// The messages that a reader takes from these bytes, with `None` for one that is too large, and why it stopped.
async fn read(security: &Security, bytes: Vec<u8>) -> (Vec<Option<Vec<u8>>>, StatusCode) {
    let ((mut sender, receiver), mut messages) = (connection().await, Vec::new());
    tokio::spawn(async move { sender.write_all(&bytes).await });
    let (stream, _open) = receiver.into_split();
    let mut reader = Reader::new(stream, &IDENTITY, MAX_MESSAGE_BYTES);
    reader.secure(security);
    reader.accept(&token());
    loop {
        match reader.next().await {
            Ok(Frame::Message(Message { body: Body::Whole(body), .. })) => messages.push(Some(body.to_vec())),
            Ok(_) => messages.push(None),
            Err(fault) => return (messages, fault.status),
        }
    }
}

/// Changes, cuts out or repeats a few bytes. Half of the changes are near the start, where the headers are.
fn damaged(bytes: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let reach = if random.bool() { bytes.len().min(64) } else { bytes.len() };
    let at = random.usize(..reach);
    let end = (at + random.usize(1..=4)).min(bytes.len());
    match random.u8(..4) {
        0 => bytes[at] ^= 1 << random.u8(..8),
        1 => bytes[at..end].fill([0, 0x7F, 0xFF][random.usize(..3)]),
        2 => drop(bytes.drain(at..end)),
        _ => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
    }
    bytes
}

#[tokio::test]
async fn messages_pass_in_each_mode_and_a_damaged_signed_one_is_never_delivered() {
    let messages = [vec![1; 10], vec![2; 9000], vec![3; MAX_MESSAGE_BYTES + 1], vec![4; 10]];
    let expected = messages.clone().map(|message| Some(message).filter(|it| it.len() <= MAX_MESSAGE_BYTES));
    for mode in [MessageSecurityMode::None, MessageSecurityMode::Sign, MessageSecurityMode::SignAndEncrypt] {
        let security = secured(mode);
        let bytes = written(&security, MessageChunkType::Message, &messages).await;
        assert_eq!(read(&security, bytes.clone()).await, (expected.to_vec(), StatusCode::BadConnectionClosed));
        assert_eq!(read(&security, bytes.repeat(2)).await, (expected.to_vec(), StatusCode::BadSequenceNumberInvalid));

        let bytes = written(&security, MessageChunkType::Message, &messages[..2]).await;
        for seed in 0..200 {
            let (taken, _) = read(&security, damaged(&bytes, &mut Rng::with_seed(seed))).await;
            assert!(mode == MessageSecurityMode::None || expected.starts_with(&taken), "{mode}, seed {seed}");
        }
    }
}

#[tokio::test]
async fn a_secured_channel_takes_no_chunk_without_security() {
    let security = secured(MessageSecurityMode::SignAndEncrypt);
    for kind in [MessageChunkType::OpenSecureChannel, MessageChunkType::Message] {
        let (taken, status) = read(&security, written(&Security::NONE, kind, &[vec![1; 72]]).await).await;
        assert!(taken.is_empty() && status != StatusCode::BadConnectionClosed, "{kind:?}: {status}");
    }
}

#[test]
fn a_damaged_request_or_value_is_an_error_or_another_one() {
    let values: [Variant; 3] =
        [vec!["a", "b"].into(), NodeId::new(2, "n").into(), ExtensionObject::new(Range::default()).into()];
    let values = values.map(DataValue::new_now);
    let writes = values.iter().map(|value| WriteValue { value: value.clone(), ..Default::default() });
    let request = encode(&WriteRequest { nodes_to_write: Some(writes.collect()), ..Default::default() }).unwrap();
    let samples = Encoder::new().array(&values).finish().unwrap();
    let mut refused = [0, 0];
    for seed in 0..5000 {
        let mut random = Rng::with_seed(seed);
        refused[0] += usize::from(Decoder::new(damaged(&request, &mut random).into()).request().is_err());
        match Decoder::new(damaged(&samples, &mut random).into()).array(Sample::read) {
            Err(_) => refused[1] += 1,
            Ok(samples) => {
                let adjusted: Vec<_> =
                    samples.into_iter().map(|it| it.adjusted(TimestampsToReturn::Server, true)).collect();
                let again = Encoder::new().array(&adjusted).finish().unwrap();
                assert_eq!(Decoder::new(again.into()).array(Sample::read), Ok(adjusted), "seed {seed}");
            }
        }
    }
    assert!(refused.iter().all(|count| (500..4500).contains(count)), "{refused:?}");
}
