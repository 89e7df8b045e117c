//! What a request costs a replica on one core: alone, with its audit record, and in a batch.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    time::Instant,
};

use axum::{Json, Router, routing::post};
use serde_json::{Value, json};
use tagward_api::{Answer, Authorize};
use tagward_core::{Operation, Question, Reason, Scope};
use tagward_testbed::{Replica, Site};

use crate::{
    Fallible, Target, median, row,
    workload::{USER, Workload},
};

const CONNECTIONS: usize = 32;
const ROUNDS: usize = 2000;
const BATCH: usize = 1000;

/// Keeps one server busy with prepared requests, at far less cost than the server has in answering them.
struct Load {
    connections: Vec<BufReader<TcpStream>>,
    requests: Vec<Vec<u8>>,
    sent: usize,
    /// The seconds for one request, in each round.
    rounds: Vec<f64>,
}

impl Load {
    fn new(
        port: u16,
        (key, route): (&str, &str),
        connections: usize,
        bodies: impl Iterator<Item = Value>,
    ) -> Fallible<Self> {
        let head = format!(
            "POST {route} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {key}\r\ncontent-type: application/json"
        );
        let request = |body: String| format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).into_bytes();
        let connect =
            |_| TcpStream::connect(("127.0.0.1", port)).map(|stream| BufReader::with_capacity(1 << 17, stream));
        let connections = (0..connections).map(connect).collect::<Result<_, _>>()?;
        Ok(Self {
            connections,
            requests: bodies.map(|body| request(body.to_string())).collect(),
            sent: 0,
            rounds: vec![],
        })
    }

    /// One request on each connection.
    fn round(&mut self) -> Fallible<()> {
        let (began, mut line) = (Instant::now(), String::new());
        for connection in &mut self.connections {
            connection.get_mut().write_all(self.requests.get(self.sent % self.requests.len()).ok_or("no requests")?)?;
            self.sent += 1;
        }
        for connection in &mut self.connections {
            let mut length = 0;
            while line.len() != 2 {
                line.clear();
                if connection.read_line(&mut line)? == 0 || line.starts_with("HTTP/") && !line.contains(" 200 ") {
                    return Err(format!("the server answered {line:?}").into());
                }
                length = line.strip_prefix("content-length: ").map_or(Ok(length), |number| number.trim().parse())?;
            }
            line.clear();
            std::io::copy(&mut connection.take(length), &mut std::io::sink())?;
        }
        self.rounds.push(began.elapsed().as_secs_f64() / self.connections.len() as f64);
        Ok(())
    }
}

/// Serves a route that parses the same body and decides nothing, on one thread, and gives its port.
fn bare_axum() -> Fallible<u16> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let (port, runtime) =
        (listener.local_addr()?.port(), tokio::runtime::Builder::new_current_thread().enable_all().build()?);
    let router =
        Router::new().route("/v1/authorize", post(async |_: Json<Authorize>| Json(Answer::from(Reason::Granted))));
    std::thread::spawn(move || {
        runtime.block_on(async { axum::serve(tokio::net::TcpListener::from_std(listener)?, router).await })
    });
    Ok(port)
}

pub(crate) fn run(workload: &Workload, site: &Site) -> Fallible<()> {
    let start = |name: &str, allowed_reads: &str| {
        let mut command = site.command(&["serve"]);
        command.envs([
            ("TOKIO_WORKER_THREADS", "1"),
            ("TAGWARD_DATA_DIR", name),
            ("TAGWARD_AUDIT__ALLOWED_READS", allowed_reads),
        ]);
        let replica = Replica::launch(command, site);
        replica.wait_until_ready();
        replica
    };
    let (shipped, recording) = (start("shipped", "false"), start("recording", "true"));
    let session = shipped.gateway.sign_in(USER);
    let (policy, who) = workload.compile(&workload.document)?;
    let scopes = || workload.questions.iter().map(|(_, scope)| scope);
    let readable = || scopes().filter(|scope| policy.decide(&who, &Question::new(Operation::Read, scope)).allows());
    let read = |scope: &Scope| json!({ "session": session, "operation": "Read", "scope": scope });
    let (single, batch) = ((&*site.gateway, "/v1/authorize"), (&*site.gateway, "/v1/authorize/batch"));
    let all: Vec<&Scope> = scopes().collect();
    let batches = all.chunks(BATCH).map(|scopes| json!({ "session": session, "operation": "Read", "scopes": scopes }));
    let mut loads = [
        Load::new(bare_axum()?, single, CONNECTIONS, scopes().map(read))?,
        Load::new(shipped.port(), single, CONNECTIONS, scopes().map(read))?,
        Load::new(shipped.port(), batch, 4, batches)?,
        Load::new(shipped.port(), single, CONNECTIONS, readable().map(read))?,
        Load::new(recording.port(), single, CONNECTIONS, readable().map(read))?,
    ];
    // By turns, so that other work on the machine falls on all alike. The median leaves out the audit writer's bursts.
    for _ in 0..ROUNDS {
        loads.iter_mut().try_for_each(Load::round)?;
    }
    let [bare, single, batch, unrecorded, recorded] = loads.map(|load| median(load.rounds));
    row("a request to bare axum / to /v1/authorize", bare, single, Target::AtLeast(0.85));
    row("a request with its record queued / without", recorded, unrecorded, Target::AtMost(1.15));
    row("a decision alone / in a batch of 1,000", single, batch / BATCH as f64, Target::AtLeast(40.0));
    Ok(())
}
