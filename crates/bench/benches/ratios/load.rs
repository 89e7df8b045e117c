//! Sends prepared requests to one server, at less cost than the server has in answering them.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use serde_json::Value;
use tagward_bench::{Fallible, table::quantile};

pub(crate) struct Load {
    connections: Vec<Connection>,
    requests: Vec<Vec<u8>>,
    sent: usize,
    /// The last answer's body.
    body: Vec<u8>,
}

struct Connection {
    stream: BufReader<Polled>,
    /// When the request that is under way was due.
    due: Option<Instant>,
}

/// A socket that is tried again until it is ready, where it is set not to block.
struct Polled(TcpStream);

fn until_ready(mut attempt: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match attempt() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => std::hint::spin_loop(),
            outcome => return outcome,
        }
    }
}

impl Read for Polled {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        until_ready(|| self.0.read(buffer))
    }
}

impl Write for Polled {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        until_ready(|| self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// What came of a spell of load.
pub(crate) struct Spell {
    pub(crate) per_second: f64,
    pub(crate) p99: f64,
}

impl Load {
    pub(crate) fn new(
        (port, key, route): (u16, &str, &str),
        connections: usize,
        bodies: impl Iterator<Item = Value>,
    ) -> Fallible<Self> {
        let head = format!(
            "POST {route} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {key}\r\ncontent-type: application/json"
        );
        let request = |body: String| format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).into_bytes();
        let requests = bodies.map(|body| request(body.to_string())).collect();
        let connect = |_| {
            let stream = TcpStream::connect(("127.0.0.1", port))?;
            stream.set_nodelay(true)?;
            Ok(Connection { stream: BufReader::with_capacity(1 << 17, Polled(stream)), due: None })
        };
        let connections = (0..connections).map(connect).collect::<Fallible<_>>()?;
        Ok(Self { connections, requests, sent: 0, body: Vec::new() })
    }

    /// The answers to the first `count` requests.
    pub(crate) fn answers(&mut self, count: usize) -> Fallible<Vec<Value>> {
        let connection = self.connections.first_mut().ok_or("no connection")?;
        let ask = |request: &Vec<u8>| {
            connection.stream.get_mut().write_all(request)?;
            connection.receive(&mut self.body)?;
            Ok(serde_json::from_slice(&self.body)?)
        };
        self.requests.iter().take(count).map(ask).collect()
    }

    /// Keeps a request under way on every connection for that long.
    ///
    /// It never sleeps: waking it would cost the server as much as a third of a request.
    pub(crate) fn saturate(&mut self, time: Duration) -> Fallible<Spell> {
        self.set_polling(true)?;
        let end = Instant::now() + time;
        let spell = self.drive(|| Some(Instant::now()).filter(|now| *now < end));
        self.set_polling(false)?;
        spell
    }

    fn set_polling(&self, polling: bool) -> io::Result<()> {
        self.connections.iter().try_for_each(|connection| connection.stream.get_ref().0.set_nonblocking(polling))
    }

    /// Sends every request once, as fast as they are answered.
    pub(crate) fn send_all(&mut self) -> Fallible<Spell> {
        let mut left = 0..self.requests.len();
        self.drive(|| left.next().map(|_| Instant::now()))
    }

    /// Sends a request on every connection at a steady beat. One that is late counts from when it was due, so a stall
    /// counts against all that it held up.
    pub(crate) fn pace(&mut self, per_second: f64, going_on: impl Fn() -> bool) -> Fallible<Spell> {
        let (began, mut latencies) = (Instant::now(), Vec::new());
        let (beat, mut due) = (Duration::from_secs_f64(self.connections.len() as f64 / per_second), began);
        while going_on() {
            due += beat;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            (0..self.connections.len()).try_for_each(|index| self.send(index, due))?;
            (0..self.connections.len()).try_for_each(|index| self.finish(index, &mut latencies))?;
        }
        Ok(Spell::of(began, latencies))
    }

    /// Goes round the connections, and follows each answer with a request, until `next` gives no more.
    fn drive(&mut self, mut next: impl FnMut() -> Option<Instant>) -> Fallible<Spell> {
        let (began, mut latencies) = (Instant::now(), Vec::new());
        for index in (0..self.connections.len()).cycle() {
            self.finish(index, &mut latencies)?;
            let Some(due) = next() else { break };
            self.send(index, due)?;
        }
        (0..self.connections.len()).try_for_each(|index| self.finish(index, &mut latencies))?;
        Ok(Spell::of(began, latencies))
    }

    fn send(&mut self, index: usize, due: Instant) -> Fallible {
        let connection = self.connections.get_mut(index).ok_or("no connection")?;
        let request = self.requests.get(self.sent % self.requests.len()).ok_or("no requests")?;
        (connection.due, self.sent) = (Some(due), self.sent + 1);
        Ok(connection.stream.get_mut().write_all(request)?)
    }

    fn finish(&mut self, index: usize, latencies: &mut Vec<f64>) -> Fallible {
        let connection = self.connections.get_mut(index).ok_or("no connection")?;
        if let Some(due) = connection.due.take() {
            connection.receive(&mut self.body)?;
            latencies.push(due.elapsed().as_secs_f64());
        }
        Ok(())
    }
}

impl Connection {
    fn receive(&mut self, body: &mut Vec<u8>) -> Fallible {
        let mut length = 0;
        loop {
            body.clear();
            self.stream.read_until(b'\n', body)?;
            body.make_ascii_lowercase();
            match str::from_utf8(body)? {
                "\r\n" => break,
                line if line.is_empty() || line.starts_with("http/") && !line.starts_with("http/1.1 20") => {
                    return Err(format!("the server answered {line:?}").into());
                }
                line => length = line.strip_prefix("content-length:").map_or(Ok(length), |it| it.trim().parse())?,
            }
        }
        body.resize(length, 0);
        Ok(self.stream.read_exact(body)?)
    }
}

impl Spell {
    fn of(began: Instant, latencies: Vec<f64>) -> Self {
        Self { per_second: latencies.len() as f64 / began.elapsed().as_secs_f64(), p99: quantile(latencies, 0.99) }
    }
}
