//! One running `tagward serve`.

use std::{
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::Api;

/// Waits until `reached` holds. The deadline is only there to end a test that has failed.
#[track_caller]
pub fn eventually(what: &str, mut reached: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !reached() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The process is killed on drop, and its log is shown if the test has failed.
pub struct Replica {
    process: Child,
    log: NamedTempFile,
    url: String,
    /// A client with the site's admin key.
    pub admin: Api,
    /// A client with the site's gateway key.
    pub gateway: Api,
}

impl Replica {
    /// Starts a `serve` command, and waits until it listens. Its clients use the keys `admin` and `gateway`.
    pub(crate) fn spawn(mut command: Command, admin: &str, gateway: &str) -> Self {
        let log = NamedTempFile::new().expect("a log file");
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log.reopen().expect("the log opens"));
        let mut process = command.spawn().expect("tagward starts");
        let mut url = None;
        eventually("the replica listens", || {
            let text = std::fs::read_to_string(log.path()).unwrap_or_default();
            assert!(process.try_wait().expect("a child").is_none(), "the replica has ended:\n{text}");
            let line = text.split_inclusive('\n').find(|line| line.contains("listening") && line.ends_with('\n'));
            url =
                line.and_then(|line| line.split([' ', '"', '=']).find(|word| word.contains("://"))).map(str::to_owned);
            url.is_some()
        });
        let url = url.unwrap_or_default();
        let anonymous = Api::new(&url);
        Self { admin: anonymous.with_key(admin), gateway: anonymous.with_key(gateway), process, log, url }
    }

    /// Its base URL.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.url.rsplit(':').next().and_then(|port| port.parse().ok()).expect("the URL has a port")
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// A client with another key; an empty one sends none.
    pub fn with_key(&self, key: &str) -> Api {
        self.admin.with_key(key)
    }

    /// Whether `/readyz` says 200.
    pub fn is_ready(&self) -> bool {
        self.with_key("").get("/readyz").status == 200
    }

    /// Waits until it is.
    #[track_caller]
    pub fn wait_until_ready(&self) {
        eventually("the replica is ready", || self.is_ready());
    }

    /// All that it has logged.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).expect("the log is text")
    }

    /// The sum of a metric's samples whose line holds each of `labels`, as in `cluster="plant"`.
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        self.metrics([name], labels)[0]
    }

    /// The same for several metrics, from one scrape, so that they can be compared while they change.
    pub fn metrics<const N: usize>(&self, names: [&str; N], labels: &[&str]) -> [f64; N] {
        let text = self.with_key("").get("/metrics").text;
        let value = |line: &str| line.rsplit(' ').next().and_then(|value| value.parse::<f64>().ok()).expect("a sample");
        names.map(|name| {
            let samples =
                text.lines().filter(|line| line.strip_prefix(name).is_some_and(|rest| rest.starts_with([' ', '{'])));
            samples.filter(|line| labels.iter().all(|label| line.contains(label))).map(value).sum()
        })
    }

    /// Sends SIGTERM.
    pub fn signal_stop(&self) {
        kill_process(Pid::from_child(&self.process), Signal::TERM).expect("the signal is sent");
    }

    /// Sends SIGTERM, and requires a clean exit.
    #[track_caller]
    pub fn stop(mut self) {
        self.signal_stop();
        eventually("the replica ends", || self.process.try_wait().expect("a child").is_some());
        assert!(self.process.wait().expect("a child").success());
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("--- the end of {}'s log\n{}", self.url, lines.rchunks(40).next().unwrap_or_default().join("\n"));
        }
    }
}
