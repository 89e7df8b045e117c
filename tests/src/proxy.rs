//! A loopback TCP proxy that fails in the ways that networks do.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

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
    target: u16,
    accepted: usize,
    /// Connections numbered up to this one lose everything that is sent on them.
    dropped_up_to: usize,
    /// How many more bytes the server may send before the proxy cuts.
    allowance: Option<usize>,
    received: usize,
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
}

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
            match state.mode {
                Mode::Stopped => return,
                Mode::Cut => continue,
                Mode::Open | Mode::Frozen => {}
            }
            let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, state.target)) else { continue };
            let _ = (client.set_nodelay(true), server.set_nodelay(true));
            let link = Arc::new(Link { number: state.accepted, client, server });
            state.links.push(Arc::clone(&link));
            for from_server in [false, true] {
                let (shared, link) = (Arc::clone(&self), Arc::clone(&link));
                thread::spawn(move || shared.forward(&link, from_server));
            }
        }
    }

    fn forward(&self, link: &Link, from_server: bool) {
        let (mut from, mut to) = if from_server { (&link.server, &link.client) } else { (&link.client, &link.server) };
        let mut buffer = [0; 16 * 1024];
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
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
}
