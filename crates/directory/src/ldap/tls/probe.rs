//! Finds out for `doctor` what kind of TLS a server wants, when it has hung up on ours without saying why.
//!
//! rustls cannot offer old versions or cipher suites, so the first message of a handshake is written here. The probe
//! reads the server's choice and its certificate, and then closes the connection. It sends no credentials.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::advice::{Advice, CIPHERS, SHORT_KEY, has_short_key};

const HANDSHAKE: u8 = 22;
const SERVER_HELLO: u8 = 2;
const CERTIFICATE: u8 = 11;
const TLS_1_2: [u8; 2] = [3, 3];
const MAX_ANSWER_BYTES: usize = 1 << 17;
const START_TLS: &[u8] = b"\x30\x1d\x02\x01\x01\x77\x18\x80\x161.3.6.1.4.1.1466.20037";

/// ECDHE with AES-GCM or ChaCha20.
const SUPPORTED: [u16; 6] = [0xC02B, 0xC02C, 0xC02F, 0xC030, 0xCCA8, 0xCCA9];
const UNSUPPORTED: [(&str, &[u16]); 5] = [
    ("ECDHE with AES-CBC", &[0xC009, 0xC00A, 0xC013, 0xC014, 0xC023, 0xC024, 0xC027, 0xC028]),
    ("DHE key exchange", &[0x0033, 0x0039, 0x0067, 0x006B, 0x009E, 0x009F]),
    ("RSA key exchange", &[0x002F, 0x0035, 0x003C, 0x003D, 0x009C, 0x009D]),
    ("3DES", &[0x000A, 0x0016, 0xC012]),
    ("RC4", &[0x0004, 0x0005]),
];

struct Choice {
    version: [u8; 2],
    suite: u16,
    certificate: Option<Vec<u8>>,
}

/// Why no handshake with this server can succeed, and its certificate. `None` if it refuses the probes too.
pub(crate) async fn explain(address: &str, start_tls: bool) -> Option<(Advice, Option<Vec<u8>>)> {
    let old: Vec<u16> = UNSUPPORTED.iter().flat_map(|(_, suites)| *suites).copied().collect();
    let Choice { version, suite, certificate } = match ask(address, start_tls, &SUPPORTED).await {
        Some(choice) => choice,
        None => ask(address, start_tls, &old).await?,
    };
    let (cause, remedy) = match (version, UNSUPPORTED.iter().find(|(_, suites)| suites.contains(&suite))) {
        ([3, 0], _) => ("the server offers nothing newer than SSL 3.0".to_owned(), CIPHERS),
        ([3, minor @ 1..=2], _) => (format!("the server offers nothing newer than TLS 1.{}", minor - 1), CIPHERS),
        (_, Some((kind, _))) => (
            format!("the server has only cipher suites that are not supported: it chose {suite:#06X}, {kind}"),
            CIPHERS,
        ),
        _ if certificate.as_deref().is_some_and(has_short_key) => (SHORT_KEY.0.to_owned(), SHORT_KEY.1),
        _ => (
            "the server goes on only if it is also offered SHA-1 signatures and the curve P-521".to_owned(),
            "give the server a certificate that is signed with SHA-256, and enable the curve P-256; a pin does not help",
        ),
    };
    Some((Advice { cause, remedy }, certificate))
}

async fn ask(address: &str, start_tls: bool, suites: &[u16]) -> Option<Choice> {
    let mut stream = TcpStream::connect(address).await.ok()?;
    if start_tls {
        stream.write_all(START_TLS).await.ok()?;
        // The answer is a few bytes, and the first attempt has shown that it is yes.
        stream.read(&mut [0; 512]).await.ok().filter(|length| *length > 0)?;
    }
    stream.write_all(&client_hello(suites)).await.ok()?;
    let mut answer = Vec::new();
    while answer.len() < MAX_ANSWER_BYTES && message(&answer).and_then(|(.., rest)| message(rest)).is_none() {
        let Some(record) = handshake_record(&mut stream).await else { break };
        answer.extend(record);
    }
    let Some((SERVER_HELLO, hello, rest)) = message(&answer) else { return None };
    // The version, 32 random bytes, the session's id after its length, and the suite.
    let (&id_length, id) = hello.get(34..)?.split_first()?;
    let suite = u16::from_be_bytes(*id.get(id_length.into()..)?.first_chunk()?);
    let chain = message(rest).filter(|(kind, ..)| *kind == CERTIFICATE).and_then(|(_, body, _)| sized(body));
    let certificate = chain.and_then(|(chain, _)| sized(chain)).map(|(first, _)| first.to_vec());
    Some(Choice { version: *hello.first_chunk()?, suite, certificate })
}

async fn handshake_record(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let mut head = [0; 5];
    stream.read_exact(&mut head).await.ok()?;
    let [HANDSHAKE, _, _, high, low] = head else { return None };
    let mut body = vec![0; u16::from_be_bytes([high, low]).into()];
    stream.read_exact(&mut body).await.ok().map(|_| body)
}

/// The type and body of the first handshake message, and what follows it.
fn message(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (&kind, rest) = bytes.split_first()?;
    sized(rest).map(|(body, rest)| (kind, body, rest))
}

/// A value after its length of three bytes, and what follows it.
fn sized(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk::<3>()?;
    rest.split_at_checked(length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
}

fn client_hello(suites: &[u16]) -> Vec<u8> {
    let with_length = |bytes: &[u8]| [&u16::try_from(bytes.len()).unwrap_or(0).to_be_bytes(), bytes].concat();
    let list = |items: &[u16]| with_length(&items.iter().flat_map(|item| item.to_be_bytes()).collect::<Vec<_>>());
    let extension = |kind: u16, body: &[u8]| [&kind.to_be_bytes(), with_length(body).as_slice()].concat();
    let extensions = [
        // The curves X25519, P-256, P-384 and P-521, with uncompressed points.
        extension(10, &list(&[29, 23, 24, 25])),
        extension(11, &[1, 0]),
        // RSA and ECDSA signatures, with SHA-256, SHA-384, SHA-512 and SHA-1.
        extension(13, &list(&[0x0401, 0x0403, 0x0501, 0x0503, 0x0601, 0x0603, 0x0201, 0x0203])),
        // Secure renegotiation, on which some servers insist.
        extension(0xFF01, &[0]),
    ];
    // No session, and no compression.
    let hello = [&TLS_1_2[..], &[1; 32], &[0], &list(suites), &[1, 0], &with_length(&extensions.concat())].concat();
    [&[HANDSHAKE, 3, 1][..], &with_length(&[&[1, 0][..], &with_length(&hello)].concat())].concat()
}
