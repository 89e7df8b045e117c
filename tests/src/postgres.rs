//! A PostgreSQL database for one test, on the shared server or on one of its own.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex, PoisonError};

use crate::replica::eventually;
use crate::tool::run;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/postgres.sh");

/// The server that `with-postgres.sh` started, or else one that lasts as long as this process.
static SHARED: LazyLock<(String, Option<Server>)> = LazyLock::new(|| match std::env::var("TAGWARD_TEST_POSTGRES") {
    Ok(url) => (url, None),
    Err(_) => {
        let (url, server) = Server::start(None);
        (url, Some(server))
    }
});

struct Server {
    folder: String,
    /// Removes the server when its input closes, so also when the test process is killed.
    holder: Child,
}

impl Server {
    /// Starts a new server, or a standby of the one at the URL `primary`.
    fn start(primary: Option<&str>) -> (String, Self) {
        let holder =
            Command::new(SCRIPT).arg("hold").args(primary).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let (mut holder, mut line) = (holder.expect("postgres.sh runs"), String::new());
        BufReader::new(holder.stdout.take().expect("a pipe")).read_line(&mut line).expect("its output");
        let (folder, url) = line.trim().split_once(' ').expect("PostgreSQL starts");
        (url.into(), Self { folder: folder.into(), holder })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.holder.wait();
    }
}

/// A database that is removed when this is dropped.
pub struct Postgres {
    /// Of the server's own database, from which others are created and dropped.
    server_url: String,
    name: String,
    private: Option<Server>,
}

impl Postgres {
    /// An empty database on the shared server.
    pub fn empty() -> Self {
        Self::create(SHARED.0.clone(), "template0", None)
    }

    /// An empty database on the shared server, with another encoding than UTF8.
    pub fn with_encoding(encoding: &str) -> Self {
        Self::create(SHARED.0.clone(), &format!("template0 ENCODING '{encoding}' LOCALE 'C'"), None)
    }

    /// A copy of a template on the shared server. `fill` gets the template's URL, once for each name in a process.
    pub fn from_template(name: &str, fill: impl FnOnce(&str)) -> Self {
        static FILLED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
        let template = format!("{name}_{}", std::process::id());
        let mut filled = FILLED.lock().unwrap_or_else(PoisonError::into_inner);
        if !filled.contains(&template) {
            psql(&SHARED.0, &format!("DROP DATABASE IF EXISTS {template}; CREATE DATABASE {template};"));
            fill(&with_database(&SHARED.0, &template));
            filled.insert(template.clone());
        }
        drop(filled);
        Self::create(SHARED.0.clone(), &template, None)
    }

    /// An empty database on a server of its own, which the test may stop.
    pub fn private() -> Self {
        let (url, server) = Server::start(None);
        Self::create(url, "template0", Some(server))
    }

    fn create(server_url: String, template: &str, private: Option<Server>) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test_{}_{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        psql(&server_url, &format!("CREATE DATABASE {name} TEMPLATE {template}"));
        Self { server_url, name, private }
    }

    /// Its URL, as a superuser, with [`Self::password`] in it.
    pub fn url(&self) -> String {
        with_database(&self.server_url, &self.name)
    }

    /// Its URL through a proxy or a pooler on another port.
    pub fn url_via(&self, port: u16) -> String {
        self.url().replace(&format!(":{}/", self.port()), &format!(":{port}/"))
    }

    fn parsed(&self) -> reqwest::Url {
        self.server_url.parse().expect("a URL")
    }

    /// The server's port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.parsed().port().expect("a port")
    }

    /// The password in the URL.
    pub fn password(&self) -> String {
        self.parsed().password().expect("a password").into()
    }

    /// Runs a script through psql, and gives its output: a line for each row, with `|` between columns.
    pub fn sql(&self, script: &str) -> String {
        psql(&self.url(), script)
    }

    /// As [`Self::sql`], or psql's complaint.
    pub fn try_sql(&self, script: &str) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().expect("a file");
        std::fs::write(&file, script).expect("room for the script");
        let output = psql_command(&self.url()).arg("-f").arg(file.path()).output().expect("psql runs");
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    /// A backup.
    pub fn dump(&self) -> String {
        run(Command::new("pg_dump").arg(self.url()), "", "postgresql")
    }

    /// Replaces the database with a backup, ending every connection to it.
    pub fn restore(&self, dump: &str) {
        let (name, restored) = (&self.name, format!("{}_restored", self.name));
        psql(&self.server_url, &format!("CREATE DATABASE {restored} TEMPLATE template0"));
        psql(&with_database(&self.server_url, &restored), dump);
        psql(&self.server_url, &format!("DROP DATABASE {name} (FORCE); ALTER DATABASE {restored} RENAME TO {name};"));
    }

    /// Shuts a private server down.
    pub fn stop(&self) {
        self.control("stop");
    }

    /// Crashes a private server.
    pub fn kill(&self) {
        self.control("kill");
    }

    /// Starts a private server again, on the same port.
    pub fn start(&self) {
        self.control("start");
    }

    /// This database on a new server, which is a streaming standby of this private one. Replication is asynchronous.
    pub fn standby(&self) -> Self {
        assert!(self.private.is_some(), "only a private server can have a standby");
        let (server_url, server) = Server::start(Some(&self.server_url));
        Self { server_url, name: self.name.clone(), private: Some(server) }
    }

    /// Waits until this standby shows all that `primary` has committed.
    pub fn catch_up_with(&self, primary: &Self) {
        let written = primary.sql("SELECT pg_current_wal_flush_lsn()");
        let replayed = format!("SELECT pg_last_wal_replay_lsn() >= '{written}'");
        eventually("the standby catches up", || psql(&self.server_url, &replayed) == "t");
    }

    /// Makes this standby stop replicating. It still answers reads, and gets nothing that is committed from now on.
    pub fn stop_replicating(&self) {
        self.sql("ALTER SYSTEM SET primary_conninfo = ''; SELECT pg_reload_conf()");
        let receivers = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'walreceiver'";
        eventually("the standby stops replicating", || self.sql(receivers) == "0");
    }

    /// Makes this standby replicate from `primary`, and waits until it has caught up.
    pub fn replicate_from(&self, primary: &Self) {
        self.sql(&format!("ALTER SYSTEM SET primary_conninfo = '{}'; SELECT pg_reload_conf()", primary.server_url));
        self.catch_up_with(primary);
    }

    /// Promotes this standby, and waits until it accepts writes. The old primary is left as it is.
    pub fn promote(&self) {
        assert_eq!(self.sql("SELECT pg_promote(true, 300)"), "t");
    }

    fn control(&self, action: &str) {
        let server = self.private.as_ref().expect("only a private server can be stopped or started");
        run(Command::new(SCRIPT).args([action, &server.folder]), "", "postgresql");
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if self.private.is_none() {
            let _ =
                psql_command(&self.server_url).args(["-c", &format!("DROP DATABASE {} (FORCE)", self.name)]).output();
        }
    }
}

fn with_database(url: &str, name: &str) -> String {
    format!("{}/{name}", url.rsplit_once('/').expect("a URL with a database").0)
}

fn psql_command(url: &str) -> Command {
    let mut command = Command::new("psql");
    command.env("PGCLIENTENCODING", "UTF8").args(["-XAtq", "-v", "ON_ERROR_STOP=1", url]);
    command
}

fn psql(url: &str, script: &str) -> String {
    run(&mut psql_command(url), script, "postgresql").trim().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_standby_follows_stops_and_is_promoted() {
        let primary = Postgres::private();
        let standby = primary.standby();
        primary.sql("CREATE TABLE t AS SELECT 1 AS n");
        standby.catch_up_with(&primary);
        standby.stop_replicating();
        primary.sql("INSERT INTO t VALUES (2)");
        assert_eq!(standby.sql("SELECT sum(n), pg_is_in_recovery() FROM t"), "1|t");
        standby.replicate_from(&primary);
        standby.stop_replicating();
        primary.sql("INSERT INTO t VALUES (4)");
        standby.promote();
        assert_eq!(standby.sql("INSERT INTO t VALUES (8); SELECT sum(n), pg_is_in_recovery() FROM t"), "11|f");
    }
}
