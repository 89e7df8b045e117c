// A stand-in for the service that gives prepared answers. The tests and the examples in the documentation use it.

use std::{
    collections::HashMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex},
    thread,
};

use serde_json::{Value, json};
use tagward_core::Document;

#[derive(Default)]
struct Script {
    /// The answer for each method and path, such as `POST /v1/authorize`.
    answers: HashMap<String, Value>,
    /// The text of all events so far. Every stream is sent all of it.
    events: String,
}

pub(crate) struct Mock {
    pub(crate) url: String,
    script: Arc<(Mutex<Script>, Condvar)>,
}

/// A policy in which operators may read and write everything, and anonymous sessions may read.
pub(crate) fn document() -> Value {
    json!({
        "cluster": "brewery",
        "namespaces": [{"name": "uns", "kind": "folders"}],
        "grants": [
            {"to": "group:operators", "at": "uns", "allow": ["Read", "Write"]},
            {"to": "role:Anonymous", "at": "uns", "allow": ["Read"]},
        ],
    })
}

pub(crate) fn policy_state() -> Value {
    let digest = serde_json::from_value::<Document>(document()).unwrap().digest();
    json!({"generation": 1, "digest": digest, "valid_for_ms": 3_600_000, "confirmed_ms_ago": 0, "elapsed_ms": 0})
}

pub(crate) fn policy() -> Value {
    let settings = json!({"path_depth": 32, "segment_bytes": 256, "audit_allowed_reads": false});
    json!({"state": policy_state(), "settings": settings, "document": document()})
}

/// A session of the operator `op1`.
pub(crate) fn session(id: &str) -> Value {
    json!({
        "id": id, "opening": "1", "cluster": "brewery", "user": "op1", "groups": ["operators"],
        "group_names": [["operators"]], "roles": [], "channel": {},
        "membership": {"version": 1, "valid_for_ms": 3_600_000},
    })
}

impl Mock {
    /// Listens on loopback. At first it serves [`policy`], signs anyone in as `op1`, and allows every single question.
    pub(crate) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { url: format!("http://{}", listener.local_addr().unwrap()), script: Arc::default() };
        mock.answer("GET /v1/clusters/brewery/policy", policy());
        mock.answer("POST /v1/sessions", session("s1"));
        let allow = json!({"verdict": "Allow", "reason": "granted", "status_code": 0, "provenance": []});
        mock.answer("POST /v1/authorize", allow);
        mock.send_event("generation", &policy_state());
        let script = Arc::clone(&mock.script);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let script = Arc::clone(&script);
                thread::spawn(move || serve(&stream, &script));
            }
        });
        mock
    }

    pub(crate) fn answer(&self, route: &str, body: Value) {
        self.script.0.lock().unwrap().answers.insert(route.to_owned(), body);
    }

    pub(crate) fn send_event(&self, name: &str, data: &Value) {
        self.script.0.lock().unwrap().events += &format!("event: {name}\ndata: {data}\n\n");
        self.script.1.notify_all();
    }
}

/// Answers one request. A route without a prepared answer gets an empty success.
fn serve(mut stream: &TcpStream, (script, changed): &(Mutex<Script>, Condvar)) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    let head: Vec<String> = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    reader.read_exact(&mut vec![0; length.unwrap_or(0)])?;
    let route = head.first().map_or("", |line| line.trim_end_matches(" HTTP/1.1"));
    stream.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n")?;
    let (mut script, mut sent) = (script.lock().unwrap(), 0);
    if !route.ends_with("/events") {
        return stream.write_all(script.answers.get(route).map(Value::to_string).unwrap_or_default().as_bytes());
    }
    loop {
        stream.write_all(&script.events.as_bytes()[sent..])?;
        sent = script.events.len();
        script = changed.wait(script).unwrap();
    }
}
