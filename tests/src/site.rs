//! One installation of the real `tagward` binary: its settings, its store and its keys.

use std::{
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::{PASSWORD, Postgres, Replica};

/// A settings file in a temporary folder, with a migrated store and two keys for all clusters.
pub struct Site {
    dir: TempDir,
    /// The `tagward` that its commands and replicas run.
    pub program: PathBuf,
    /// The key named `admin`.
    pub admin: String,
    /// The key named `gateway`, which may not assert identities.
    pub gateway: String,
}

/// What a command did.
#[derive(Debug)]
pub struct Run {
    /// Its exit status.
    pub code: i32,
    /// Its standard output.
    pub out: String,
    /// Its standard error.
    pub err: String,
}

impl Run {
    /// Runs a command to its end, with `input` on standard input.
    pub fn of(command: &mut Command, input: &str) -> Self {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().expect("the command starts");
        // A command that reads nothing may have ended already.
        let _ = child.stdin.take().expect("piped").write_all(input.as_bytes());
        let output = child.wait_with_output().expect("the command ends");
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Self { code: output.status.code().unwrap_or(-1), out, err }
    }

    /// Its standard output, if it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    /// Its standard output, as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

impl Replica {
    /// Starts a `serve` command of `site`, and waits until it listens.
    pub fn launch(command: Command, site: &Site) -> Self {
        Self::spawn(command, &site.admin, &site.gateway)
    }
}

impl Site {
    /// The binary that `cargo build` left beside the tests.
    pub fn built_program() -> PathBuf {
        let tests = std::env::current_exe().expect("the test binary has a path");
        let binary = tests.ancestors().nth(2).expect("it lies in target/PROFILE/deps").join("tagward");
        assert!(binary.exists(), "{} is missing: run `make test`, or `cargo build` first", binary.display());
        binary
    }

    /// That binary, with no `TAGWARD_…` variable set.
    pub fn binary() -> Command {
        Self::without_settings(&Self::built_program())
    }

    fn without_settings(program: &Path) -> Command {
        let mut command = Command::new(program);
        std::env::vars()
            .filter(|(name, _)| name.starts_with("TAGWARD_"))
            .for_each(|(name, _)| _ = command.env_remove(name));
        command
    }

    /// A site on the embedded store. `settings` is more of the settings file.
    pub fn embedded(settings: &str) -> Self {
        Self::set_up_by(Self::built_program(), settings)
    }

    /// A site that `program` sets up and runs, such as the `tagward` of an earlier release.
    pub fn set_up_by(program: PathBuf, settings: &str) -> Self {
        let dir = tempfile::Builder::new().prefix("tagward-site-").tempdir().expect("a temporary folder");
        let mut site = Self { dir, program, admin: String::new(), gateway: String::new() };
        // On a busy machine, the default deadline would pass for an outage.
        let patient = if settings.contains("database.timeout") { "" } else { "database.timeout = '20s'" };
        site.write("tagward.toml", &format!("listen = '127.0.0.1:0'\ndata_dir = 'data'\n{patient}\n{settings}"));
        site.run(&["migrate"]).ok();
        (site.admin, site.gateway) = (site.key("admin", "--role admin"), site.key("gateway", "--role gateway"));
        site
    }

    /// A site on PostgreSQL.
    pub fn on(database: &Postgres, settings: &str) -> Self {
        Self::embedded(&format!("database_url = '{}'\n{settings}", database.url()))
    }

    /// A file or folder in the site's folder.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes a file into the site's folder, where commands run.
    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).expect("the file is written");
    }

    /// `tagward` in the site's folder, with its settings and its admin key.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Self::without_settings(&self.program);
        command.args(arguments).current_dir(self.dir.path());
        command.env("TAGWARD_CONFIG", self.path("tagward.toml")).env("TAGWARD_KEY", &self.admin);
        command
    }

    /// Runs a command that works on files or on the store.
    pub fn run(&self, arguments: &[&str]) -> Run {
        Run::of(&mut self.command(arguments), "")
    }

    /// Runs a command that works on the service.
    pub fn run_at(&self, replica: &Replica, arguments: &[&str]) -> Run {
        Run::of(self.command(arguments).env("TAGWARD_URL", replica.url()), "")
    }

    /// Creates a key; `options` are those of `keys create`.
    pub fn key(&self, name: &str, options: &str) -> String {
        let arguments: Vec<&str> = ["keys", "create", name].into_iter().chain(options.split(' ')).collect();
        self.run(&arguments).ok().trim().to_owned()
    }

    /// Adds a built-in user, whose password is [`PASSWORD`].
    pub fn add_user(&self, name: &str, groups: &[&str]) {
        let mut command = self.command(&["users", "add", name, "--password-stdin"]);
        Run::of(command.args(groups.iter().flat_map(|group| ["--group", group])), PASSWORD).ok();
    }

    /// Starts a replica, and waits until it is ready.
    pub fn start(&self) -> Replica {
        self.start_with(&[])
    }

    /// The same, with settings overridden as in `("DATA_DIR", "second")`.
    pub fn start_with(&self, overrides: &[(&str, &str)]) -> Replica {
        let replica = self.launch(overrides);
        replica.wait_until_ready();
        replica
    }

    /// Starts a replica, and waits only until it listens.
    pub fn launch(&self, overrides: &[(&str, &str)]) -> Replica {
        let mut command = self.command(&["serve"]);
        command.envs(overrides.iter().map(|(key, value)| (format!("TAGWARD_{key}"), value)));
        Replica::launch(command, self)
    }
}
