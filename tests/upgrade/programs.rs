//! Finds and runs the programs of either version.

use std::{
    io::{BufRead, BufReader, Write},
    path::PathBuf,
    process::{Child, ChildStdout, Command, Stdio},
};

use serde_json::Value;
use tagward_testbed::{PASSWORD, Postgres, Replica, Run, Site};

#[derive(Debug, Clone, Copy)]
pub(crate) enum Version {
    /// The last release.
    Old,
    /// This checkout.
    New,
}

impl Version {
    pub(crate) fn tagward(self) -> PathBuf {
        let folder = || std::env::var_os("RELEASED_PROGRAMS").unwrap_or_else(|| panic!("run `make test-upgrade`"));
        match self {
            Self::Old => PathBuf::from(folder()).join("tagward"),
            Self::New => Site::built_program(),
        }
    }

    /// A site that this version sets up, on PostgreSQL or on the embedded store. Alice operates, and Bob verifies.
    pub(crate) fn site(self, database: Option<&Postgres>) -> Site {
        let settings = database.map(|database| format!("database_url = '{}'", database.url())).unwrap_or_default();
        let site = Site::set_up_by(self.tagward(), &settings);
        site.add_user("alice", &["operators"]);
        site.add_user("bob", &["admins"]);
        site
    }

    /// Starts this version's gateway with a mirror, on which Alice signs in.
    pub(crate) fn mirror_gateway(self, replica: &Replica, key: &str) -> Dialogue {
        let program = self.tagward().with_file_name("examples/mirror-gateway");
        Dialogue::start(Command::new(program).args([replica.url(), key, "alice", PASSWORD]))
    }
}

/// A running program that answers each line with one line. It is killed on drop.
pub(crate) struct Dialogue {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Dialogue {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { answers: BufReader::new(process.stdout.take().unwrap()), process }
    }

    #[track_caller]
    pub(crate) fn ask(&mut self, line: &str) -> String {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}").unwrap();
        let mut answer = String::new();
        assert!(self.answers.read_line(&mut answer).unwrap() > 0, "the program ended at {line:?}");
        answer.trim_end().to_owned()
    }
}

impl Drop for Dialogue {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Runs the site's command line against a replica. `command` is its arguments, separated by spaces.
pub(crate) fn run(site: &Site, replica: &Replica, command: &str) -> Run {
    site.run_at(replica, &command.split(' ').collect::<Vec<_>>())
}

/// What such a command prints with `--json`: one value for each line.
#[track_caller]
pub(crate) fn printed(site: &Site, replica: &Replica, command: &str) -> Vec<Value> {
    let text = run(site, replica, &format!("{command} --json")).ok();
    serde_json::Deserializer::from_str(&text).into_iter().map(Result::unwrap).collect()
}

#[test]
fn the_old_and_the_new_binary_are_different_versions() {
    let version = |of: Version| Run::of(Command::new(of.tagward()).arg("--version"), "").ok();
    assert_eq!(version(Version::Old), "tagward 0.1.0\n");
    assert_eq!(version(Version::New), concat!("tagward ", env!("CARGO_PKG_VERSION"), "\n"));
}
