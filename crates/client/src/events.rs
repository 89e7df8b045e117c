//! Reads one stream of server-sent events.

use std::time::Duration;

use reqwest::Response;
use tagward_api::Event;
use tagward_core::{Moment, Name};

use crate::{
    Error, clock,
    transport::{self, Replica},
};

/// A session in 10,000 groups takes a few MiB.
const MAX_EVENT_BYTES: usize = 64 << 20;
/// A stream is dead after the silence of so many heartbeats, but never sooner than `LEAST_SILENCE`.
const MISSED_HEARTBEATS: u32 = 3;
const LEAST_SILENCE: Duration = Duration::from_secs(2);
/// Until the first heartbeat says what to expect.
const FIRST_SILENCE: Duration = Duration::from_secs(15);

/// A cluster's events, from one replica.
#[derive(Debug)]
pub struct Events {
    response: Response,
    origin: String,
    pub(crate) sent: Moment,
    silence: Duration,
    parser: Parser,
}

impl Events {
    pub(crate) async fn open(replica: Replica<'_>, cluster: &Name, patience: Duration) -> Result<Self, Error> {
        let (sent, request) = (clock::now(), replica.follow(cluster, "events"));
        let response = replica.within(patience, replica.send(request.header("accept", "text/event-stream"))).await?;
        Ok(Self { response, origin: replica.origin(), sent, silence: FIRST_SILENCE, parser: Parser::default() })
    }

    /// The next event. It fails when the stream ends, or falls silent for three heartbeats. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            let event = self.parser.next().map_err(|cause| Error::Unreadable { origin: self.origin.clone(), cause })?;
            if let Some(Event::Heartbeat(heartbeat)) = &event {
                self.silence = (Duration::from_millis(heartbeat.interval_ms) * MISSED_HEARTBEATS).max(LEAST_SILENCE);
            }
            if let Some(event) = event {
                return Ok(event);
            }
            let cause = match tokio::time::timeout(self.silence, self.response.chunk()).await {
                Ok(Ok(Some(chunk))) => {
                    self.parser.add(&chunk);
                    continue;
                }
                Ok(Err(error)) => return Err(transport::lost(self.origin.clone(), error)),
                Ok(Ok(None)) => "the event stream ended",
                Err(_) => "the event stream fell silent",
            };
            return Err(Error::Unreachable { origin: self.origin.clone(), cause: cause.into(), sent: true });
        }
    }

    /// What is left now of an event's `valid_for_ms`, however long the event was on its way.
    pub fn time_left(&self, elapsed_ms: u64, valid_for_ms: u64) -> Duration {
        clock::deadline(clock::anchor(self.sent, elapsed_ms), valid_for_ms).since(clock::now())
    }
}

#[derive(Debug, Default)]
struct Parser {
    unread: Vec<u8>,
    /// Where the next line begins in `unread`, and how far that has been searched for its end.
    start: usize,
    searched: usize,
    name: Vec<u8>,
    data: Vec<u8>,
}

impl Parser {
    fn add(&mut self, chunk: &[u8]) {
        self.unread.drain(..self.start);
        self.searched -= std::mem::take(&mut self.start);
        self.unread.extend_from_slice(chunk);
    }

    /// Skips comments, and events of a newer service.
    fn next(&mut self) -> Result<Option<Event>, String> {
        while let Some(length) = self.unread.iter().skip(self.searched).position(|byte| *byte == b'\n') {
            let line = self.unread.get(self.start..self.searched + length).unwrap_or_default().trim_ascii_end();
            self.searched += length + 1;
            self.start = self.searched;
            if let Some(name) = line.strip_prefix(b"event:") {
                self.name = name.trim_ascii_start().to_vec();
            } else if let Some(data) = line.strip_prefix(b"data:") {
                self.data.extend_from_slice(data);
            } else if line.is_empty() {
                let data = std::mem::take(&mut self.data);
                let event = match std::mem::take(&mut self.name).as_slice() {
                    b"generation" => serde_json::from_slice(&data).map(Event::Generation),
                    b"session" => serde_json::from_slice(&data).map(Event::Session),
                    b"heartbeat" => serde_json::from_slice(&data).map(Event::Heartbeat),
                    _ => continue,
                };
                return event.map(Some).map_err(|error| format!("an event is malformed: {error}"));
            }
        }
        self.searched = self.unread.len();
        let held = self.searched - self.start + self.data.len();
        if held > MAX_EVENT_BYTES { Err(format!("an event is over {MAX_EVENT_BYTES} bytes")) } else { Ok(None) }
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
