//! PgBouncer in transaction mode, in front of a test's database.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::Postgres;

/// Two server connections, handed out in turn, so that a client which relies on keeping one soon fails.
pub struct PgBouncer {
    port: u16,
    process: Child,
    folder: TempDir,
}

impl PgBouncer {
    /// Starts it. Connect to `database.url_via(bouncer.port())`.
    pub fn start(database: &Postgres) -> Self {
        Self::before(database, database.port())
    }

    /// The same, but it reaches the server at the port `target`, such as a proxy's.
    pub fn before(database: &Postgres, target: u16) -> Self {
        // Another process can take the free port first.
        (0..5).find_map(|_| Self::try_start(database, target)).expect("PgBouncer starts: install the package pgbouncer")
    }

    fn try_start(database: &Postgres, target: u16) -> Option<Self> {
        let port = TcpListener::bind("127.0.0.1:0").ok()?.local_addr().ok()?.port();
        let folder = tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o755)).tempdir().ok()?;
        let password = database.password();
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={target}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = md5\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 2\n\
             server_round_robin = 1\n"
        );
        std::fs::write(folder.path().join("settings"), settings).ok()?;
        std::fs::write(folder.path().join("users"), format!("\"tagward\" \"{password}\"\n")).ok()?;
        let mut command = Command::new("pgbouncer");
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").ok()?));
        if rustix::process::geteuid().is_root() {
            command.args(["-u", "nobody"]);
        }
        let log = std::fs::File::create(folder.path().join("log")).ok()?;
        let process = command.arg("settings").current_dir(&folder).stdin(Stdio::null()).stderr(log).spawn().ok()?;
        let mut bouncer = Self { port, process, folder };
        while bouncer.process.try_wait().ok()?.is_none() {
            if std::fs::read_to_string(bouncer.folder.path().join("log")).ok()?.contains("process up") {
                return Some(bouncer);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        None
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
