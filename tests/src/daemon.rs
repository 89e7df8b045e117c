//! Another program's server, such as HAProxy or Prometheus, for one test.

use std::{
    net::{Ipv4Addr, TcpListener},
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicU32, Ordering},
};

use tempfile::NamedTempFile;

/// A free port of 127.0.0.1 that stays free while its server restarts: it lies below those that the system hands out,
/// and below those of `postgres.sh`.
pub fn lasting_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = |_| 10_000 + ((std::process::id() % 500 * 20 + TRIED.fetch_add(1, Ordering::Relaxed)) % 10_000) as u16;
    (0..10_000).map(next).find(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok()).expect("a free port")
}

/// The process is killed on drop, and its output is shown if the test has failed.
pub struct Daemon {
    process: Child,
    log: NamedTempFile,
}

impl Daemon {
    /// Starts a program that stays in the foreground.
    pub fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().expect("a log file");
        let append = || std::fs::File::options().append(true).open(log.path()).expect("the log opens");
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default()));
        let started = command.stdin(Stdio::null()).stdout(append()).stderr(append()).spawn();
        let missing = |error| panic!("{:?}: {error}; run tests/scripts/install-servers.sh", command.get_program());
        Self { process: started.unwrap_or_else(missing), log }
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap_or_default()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("--- the output of process {}\n{}", self.process.id(), self.log());
        }
    }
}
