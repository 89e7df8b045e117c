//! A loopback TCP proxy that fails in the ways that networks do.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use crate::wire::Wire;

/// How many packets of one connection can be on their way in one direction, as a TCP window limits it.
const WINDOW: usize = 256;

/// Stands between a client and a server on 127.0.0.1. It runs on threads of its own, so it serves sync and async tests
/// alike. A fault is in force by the time that the call which sets it returns.
pub struct Proxy {
    port: u16,
    shared: Arc<Shared>,
}

#[derive(Clone, Copy, PartialEq, Default)]
enum Mode {
    #[default]
    Open,
    Cut,
    Frozen,
    Stopped,
}

#[derive(Default)]
struct State {
    mode: Mode,
    /// The server's address, if it is not 127.0.0.1.
    host: Option<Ipv4Addr>,
    target: u16,
    accepted: usize,
    /// Connections numbered up to this one lose everything that is sent on them.
    dropped_up_to: usize,
    /// How many more bytes the server may send before the proxy cuts.
    allowance: Option<usize>,
    received: usize,
    sent: usize,
    /// For each connection that has arrived.
    round_trips: Vec<usize>,
    to_server: Wire,
    to_client: Wire,
    links: Vec<Arc<Link>>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

struct Link {
    number: usize,
    client: TcpStream,
    server: TcpStream,
    /// Whether the client has sent something since it last got an answer.
    asking: AtomicBool,
}

/// Bytes on their way, and when they arrive. No bytes are the end of the stream.
type Packet = (Vec<u8>, Instant);

impl Proxy {
    /// Listens on a free port and forwards to `target`, a port on 127.0.0.1.
    pub fn start(target: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port");
        let port = listener.local_addr().expect("the proxy's address").port();
        let shared = Arc::new(Shared::default());
        shared.lock().target = target;
        let accepting = Arc::clone(&shared);
        thread::spawn(move || accepting.accept_all(&listener));
        Self { port, shared }
    }

    /// The same for a server on another loopback address.
    pub fn start_for(host: Ipv4Addr, target: u16) -> Self {
        let proxy = Self::start(target);
        proxy.shared.lock().host = Some(host);
        proxy
    }

    /// The port for clients to connect to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Closes every connection, and each new one as it arrives. The port stays taken, so no other test can get it.
    pub fn cut(&self) {
        self.shared.enter(&mut self.shared.lock(), Mode::Cut);
    }

    /// Cuts once the server has sent this many more bytes, as in the middle of an answer.
    pub fn cut_after(&self, bytes: usize) {
        self.shared.lock().allowance = Some(bytes);
    }

    /// Goes silent on open and new connections. What was sent meanwhile is delivered on [`Self::restore`].
    pub fn freeze(&self) {
        self.shared.enter(&mut self.shared.lock(), Mode::Frozen);
    }

    /// Forgets the open connections for good without telling either end, as a firewall does. New ones work.
    pub fn drop_silently(&self) {
        let mut state = self.shared.lock();
        state.dropped_up_to = state.accepted;
    }

    /// Ends a cut or a freeze.
    pub fn restore(&self) {
        self.shared.enter(&mut self.shared.lock(), Mode::Open);
    }

    /// Makes each round trip take this much longer, half in each direction. As on a real link, what is sent meanwhile
    /// travels at the same time. Opening a TCP connection is not delayed.
    pub fn set_delay(&self, round_trip: Duration) {
        let mut state = self.shared.lock();
        (state.to_server.delay, state.to_client.delay) = (round_trip / 2, round_trip / 2);
    }

    /// Limits each direction to this many bits a second, which all connections share fairly. `None` lifts the limit.
    pub fn set_bandwidth(&self, bits_per_second: Option<u64>) {
        let mut state = self.shared.lock();
        (state.to_server.bits_per_second, state.to_client.bits_per_second) = (bits_per_second, bits_per_second);
    }

    /// Sends new connections to another port. Open ones stay where they are.
    pub fn point_at(&self, target: u16) {
        self.shared.lock().target = target;
    }

    /// How many connections have arrived since the start, those that were refused included.
    pub fn connections(&self) -> usize {
        self.shared.lock().accepted
    }

    /// How many connections are open now.
    pub fn open_connections(&self) -> usize {
        self.shared.lock().links.len()
    }

    /// How many bytes the server has sent since the start.
    pub fn bytes_from_server(&self) -> usize {
        self.shared.lock().received
    }

    /// How many bytes of the clients have reached the server since the start.
    pub fn bytes_to_server(&self) -> usize {
        self.shared.lock().sent
    }

    /// How often a client has sent something and then got an answer, since the start and over all connections.
    pub fn round_trips(&self) -> usize {
        self.shared.lock().round_trips.iter().sum()
    }

    /// The round trips of each connection, closed ones included, in the order in which the connections arrived.
    pub fn round_trips_by_connection(&self) -> Vec<usize> {
        self.shared.lock().round_trips.clone()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.enter(&mut self.shared.lock(), Mode::Stopped);
        // Wakes the thread that waits in `accept`.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the proxy's state")
    }

    fn enter(&self, state: &mut State, mode: Mode) {
        state.mode = mode;
        state.allowance = None;
        if matches!(mode, Mode::Cut | Mode::Stopped) {
            state.links.drain(..).for_each(|link| link.close());
        }
        self.changed.notify_all();
    }

    fn accept_all(self: Arc<Self>, listener: &TcpListener) {
        for client in listener.incoming().flatten() {
            let mut state = self.lock();
            state.accepted += 1;
            state.round_trips.push(0);
            match state.mode {
                Mode::Stopped => return,
                Mode::Cut => continue,
                Mode::Open | Mode::Frozen => {}
            }
            let Ok(server) = TcpStream::connect((state.host.unwrap_or(Ipv4Addr::LOCALHOST), state.target)) else {
                continue;
            };
            let _ = (client.set_nodelay(true), server.set_nodelay(true));
            let link = Arc::new(Link { number: state.accepted, client, server, asking: AtomicBool::new(false) });
            state.links.push(Arc::clone(&link));
            for from_server in [false, true] {
                let (sender, packets) = sync_channel(WINDOW);
                let (shared, reading) = (Arc::clone(&self), Arc::clone(&link));
                thread::spawn(move || shared.read(&reading, from_server, &sender));
                let (shared, writing) = (Arc::clone(&self), Arc::clone(&link));
                thread::spawn(move || shared.deliver(&writing, from_server, &packets));
            }
        }
    }

    /// Reads from one end, no faster than the bandwidth allows.
    fn read(&self, link: &Link, from_server: bool, packets: &SyncSender<Packet>) {
        let mut from = if from_server { &link.server } else { &link.client };
        let mut buffer = vec![0; 64 * 1024];
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            if !from_server && length > 0 {
                link.asking.store(true, Ordering::SeqCst);
            }
            let mut rest = buffer.split_at(length).0;
            loop {
                let mut state = self.lock();
                let wire = if from_server { &mut state.to_client } else { &mut state.to_server };
                let packet = rest.split_off(..wire.packet_size().min(rest.len())).unwrap_or_default();
                let (left, arrives) = wire.send(packet.len(), Instant::now());
                drop(state);
                if packets.send((packet.to_vec(), arrives)).is_err() || length == 0 {
                    return;
                }
                sleep_until(left);
                if rest.is_empty() {
                    break;
                }
            }
        }
    }

    /// Writes each packet to the other end when it is due, unless a fault is in force.
    fn deliver(&self, link: &Link, from_server: bool, packets: &Receiver<Packet>) {
        let mut to = if from_server { &link.client } else { &link.server };
        for (buffer, arrives) in packets {
            sleep_until(arrives);
            let length = buffer.len();
            let frozen = |state: &mut State| state.mode == Mode::Frozen;
            let mut state = self.changed.wait_while(self.lock(), frozen).expect("the proxy's state");
            if link.number <= state.dropped_up_to {
                // Not even the end of the stream gets through.
                if length == 0 {
                    return;
                }
                continue;
            }
            let mut passed = length;
            if from_server {
                if let Some(allowance) = &mut state.allowance {
                    passed = length.min(*allowance);
                    *allowance -= passed;
                }
                state.received += passed;
                let answered = passed > 0 && link.asking.swap(false, Ordering::SeqCst);
                if let Some(count) = state.round_trips.get_mut(link.number - 1) {
                    *count += usize::from(answered);
                }
            } else {
                state.sent += passed;
            }
            drop(state);
            if length == 0 || to.write_all(buffer.split_at(passed).0).is_err() {
                link.close();
                return self.lock().links.retain(|other| other.number != link.number);
            }
            if passed < length {
                return self.enter(&mut self.lock(), Mode::Cut);
            }
        }
    }
}

fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}

impl Link {
    fn close(&self) {
        let _ = (self.client.shutdown(Shutdown::Both), self.server.shutdown(Shutdown::Both));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn echo_server() -> u16 {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let port = listener.local_addr().unwrap().port();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                thread::spawn(move || std::io::copy(&mut &stream, &mut &stream));
            }
        });
        port
    }

    fn send(proxy: &Proxy, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, proxy.port())).unwrap();
        let _ = stream.write_all(text.as_bytes());
        stream
    }

    /// Up to four bytes: fewer if the connection ends first.
    fn answer(stream: &TcpStream) -> String {
        let mut bytes = Vec::new();
        let _ = stream.take(4).read_to_end(&mut bytes);
        String::from_utf8(bytes).unwrap()
    }

    #[test]
    fn each_fault_shows_and_ends() {
        let proxy = Proxy::start(echo_server());
        let first = send(&proxy, "open");
        assert_eq!(answer(&first), "open");

        proxy.cut();
        assert_eq!((answer(&first), answer(&send(&proxy, "lost"))), (String::new(), String::new()));

        proxy.freeze();
        let mut held = send(&proxy, "held");
        proxy.restore();
        assert_eq!(answer(&held), "held");

        proxy.drop_silently();
        held.write_all(b"gone").unwrap();
        assert_eq!(answer(&send(&proxy, "anew")), "anew");

        proxy.cut_after(2);
        assert_eq!((answer(&send(&proxy, "half")), answer(&held)), ("ha".to_owned(), String::new()));
        assert_eq!(proxy.connections(), 5);
    }

    #[test]
    fn a_slow_link_holds_bytes_back_and_counts_round_trips() {
        let (proxy, delay) = (Proxy::start(echo_server()), Duration::from_millis(50));
        proxy.set_delay(delay);
        let began = Instant::now();
        let mut stream = send(&proxy, "ping");
        assert!(answer(&stream) == "ping" && began.elapsed() >= delay);
        stream.write_all(b"pong").unwrap();
        assert_eq!([answer(&stream), answer(&send(&proxy, "more"))], ["pong", "more"]);
        assert_eq!((proxy.round_trips_by_connection(), proxy.round_trips()), (vec![2, 1], 3));

        proxy.set_delay(Duration::ZERO);
        proxy.set_bandwidth(Some(800_000));
        let began = Instant::now();
        stream.write_all(&[7; 10_000]).unwrap();
        stream.read_exact(&mut [0; 10_000]).unwrap();
        assert!(began.elapsed() >= Duration::from_millis(95));
        assert_eq!((proxy.bytes_to_server(), proxy.bytes_from_server()), (10_012, 10_012));
    }
}
