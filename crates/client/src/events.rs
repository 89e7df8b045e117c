//! Reads one stream of server-sent events.

use std::time::Duration;

use reqwest::Response;
use tagward_api::Event;
use tagward_core::{Moment, Name};

use crate::{
    Error, clock,
    transport::{self, Replica},
    wire::Lenient,
};

/// A session in 10,000 groups takes a few MiB.
const MAX_EVENT_BYTES: usize = 64 << 20;
/// A stream is considered dead after this many missed heartbeats, but never sooner than `MIN_READ_TIMEOUT`.
const MISSED_HEARTBEATS: u32 = 3;
const MIN_READ_TIMEOUT: Duration = Duration::from_secs(2);
/// Used until the first heartbeat gives the interval between heartbeats.
const FIRST_READ_TIMEOUT: Duration = Duration::from_secs(15);

/// A cluster's events, from one replica.
///
/// ```
/// # mod mock { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock/mod.rs")); }
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use tagward_client::*;
/// # let client = Client::builder([mock::Mock::start().url], "key").build()?;
/// let mut events = client.events(&"brewery".parse()?).await?;
/// let Event::Generation(policy) = events.next().await? else { panic!("a stream begins with the policy") };
/// assert!(!events.time_left(policy.elapsed_ms, policy.valid_for_ms).is_zero());
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Events {
    response: Response,
    origin: String,
    pub(crate) sent: Moment,
    read_timeout: Duration,
    parser: Parser,
}

impl Events {
    pub(crate) async fn open(replica: Replica<'_>, cluster: &Name, timeout: Duration) -> Result<Self, Error> {
        let (sent, request) = (clock::now(), replica.get_unpooled(cluster, "events"));
        let response =
            replica.with_timeout(timeout, replica.send(request.header("accept", "text/event-stream"))).await?;
        Ok(Self {
            response,
            origin: replica.origin(),
            sent,
            read_timeout: FIRST_READ_TIMEOUT,
            parser: Parser::default(),
        })
    }

    /// Waits for the next event, skipping events of unknown types. It fails when the stream ends or three heartbeats
    /// are missed. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            let event = self.parser.next().map_err(|cause| Error::Unreadable { origin: self.origin.clone(), cause })?;
            if let Some(Event::Heartbeat(heartbeat)) = &event {
                self.read_timeout =
                    (Duration::from_millis(heartbeat.interval_ms) * MISSED_HEARTBEATS).max(MIN_READ_TIMEOUT);
            }
            if let Some(event) = event {
                return Ok(event);
            }
            let cause = match tokio::time::timeout(self.read_timeout, self.response.chunk()).await {
                Ok(Ok(Some(chunk))) => {
                    self.parser.add(&chunk);
                    continue;
                }
                Ok(Err(error)) => return Err(transport::unreachable(self.origin.clone(), error)),
                Ok(Ok(None)) => "the event stream ended",
                Err(_) => "the event stream fell silent",
            };
            return Err(Error::Unreachable { origin: self.origin.clone(), cause: cause.into(), sent: true });
        }
    }

    /// How much of an event's `valid_for_ms` remains now, taking any delay in its delivery into account.
    pub fn time_left(&self, elapsed_ms: u64, valid_for_ms: u64) -> Duration {
        clock::deadline(clock::reported_at(self.sent, elapsed_ms), valid_for_ms).since(clock::now())
    }
}

#[derive(Debug, Default)]
struct Parser {
    buffer: Vec<u8>,
    /// `start` is where the next line begins in `buffer`. No line end has been found before `searched`.
    start: usize,
    searched: usize,
    name: Vec<u8>,
    data: Vec<u8>,
}

impl Parser {
    fn add(&mut self, chunk: &[u8]) {
        self.buffer.drain(..self.start);
        self.searched -= std::mem::take(&mut self.start);
        self.buffer.extend_from_slice(chunk);
    }

    /// Returns the next complete event. Skips comments and events of unknown types.
    fn next(&mut self) -> Result<Option<Event>, String> {
        while let Some(length) = self.buffer.iter().skip(self.searched).position(|byte| *byte == b'\n') {
            let line = self.buffer.get(self.start..self.searched + length).unwrap_or_default().trim_ascii_end();
            self.searched += length + 1;
            self.start = self.searched;
            if let Some(name) = line.strip_prefix(b"event:") {
                self.name = name.trim_ascii_start().to_vec();
            } else if let Some(data) = line.strip_prefix(b"data:") {
                self.data.extend_from_slice(data);
            } else if line.is_empty() {
                let data = std::mem::take(&mut self.data);
                let event = match std::mem::take(&mut self.name).as_slice() {
                    b"generation" => serde_json::from_slice(&data).map(|Lenient(it)| Event::Generation(it)),
                    b"session" => serde_json::from_slice(&data).map(|Lenient(it)| Event::Session(it)),
                    b"heartbeat" => serde_json::from_slice(&data).map(|Lenient(it)| Event::Heartbeat(it)),
                    _ => continue,
                };
                return event.map(Some).map_err(|error| format!("an event is malformed: {error}"));
            }
        }
        self.searched = self.buffer.len();
        let buffered = self.searched - self.start + self.data.len();
        if buffered > MAX_EVENT_BYTES { Err(format!("an event is over {MAX_EVENT_BYTES} bytes")) } else { Ok(None) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_are_read_however_the_stream_is_cut_up() {
        let text = ": hello\n\nevent: newer\ndata: ?\n\nevent:generation\r\ndata: {\"valid_for_ms\":1,\r\n\
                    data: \"elapsed_ms\":2}\r\n\r\nevent: heartbeat\ndata: {\"valid_for_ms\":1,\"elapsed_ms\":2,\
                    \"interval_ms\":3}\n\nevent: session\ndata: {";
        for size in 1..=text.len() {
            let (mut parser, mut names) = (Parser::default(), Vec::new());
            for chunk in text.as_bytes().chunks(size) {
                parser.add(chunk);
                names.extend(std::iter::from_fn(|| parser.next().unwrap()).map(|event| event.name()));
            }
            assert_eq!(names, ["generation", "heartbeat"]);
            parser.add(b"}\n\n");
            assert!(parser.next().unwrap_err().starts_with("an event is malformed: missing field `id`"));
        }
    }
}
