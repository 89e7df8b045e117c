//! Asks through libtagward, from the C program `c_library.c`. The library's own tests are in `crates/native/tests`.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use tagward_client::{OpenSession, Operation, Scope};
use tagward_testbed::{Authority, Run, Site, eventually};

use crate::{
    client::{at, cluster},
    manual,
    rig::{LOBBY, plant},
};

pub(crate) struct CProgram {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl CProgram {
    /// Builds the program, and connects it to the cluster `plant`. The error is the library's result and message.
    pub(crate) fn start(site: &Site, url: &str, key: &str, variables: &[(&str, &str)]) -> Result<Self, String> {
        let program = site.path("c_library");
        if !program.exists() {
            // Cargo has left the library beside the tests, but not under its soname.
            let built = std::env::current_exe().unwrap().with_file_name("libtagward.so");
            std::os::unix::fs::symlink(&built, site.path("libtagward.so.1")).unwrap();
            let mut compile = Command::new("cc");
            compile.args(["-Wall", "-Wextra", "-Werror", "-Wl,-rpath,$ORIGIN", "-o"]).arg(&program);
            compile.arg("-I").args(["crates/native/include", "tests/service/c_library.c"].map(manual::path));
            Run::of(compile.arg(built), "").ok();
        }
        let mut command = Command::new(program);
        command.envs([("TAGWARD_URL", url), ("TAGWARD_KEY", key)]).envs(variables.iter().copied());
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut started = Self { answers: BufReader::new(process.stdout.take().unwrap()), process };
        match started.answer() {
            answer if answer.starts_with("granted") => Ok(started),
            refusal => Err(refusal),
        }
    }

    fn answer(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(self.answers.read_line(&mut line).unwrap(), 0, "the program has ended: {:?}", self.process.wait());
        line.trim_end().to_owned()
    }

    fn send(&mut self, fields: &[&str]) -> String {
        writeln!(self.process.stdin.as_ref().unwrap(), "{}", fields.join("\t")).unwrap();
        self.answer()
    }

    /// Opens the session that later questions are about. A user's identity is asserted.
    pub(crate) fn open(&mut self, OpenSession { user, channel, .. }: &OpenSession) {
        let (mode, trusted) = (channel.security_mode.as_str(), channel.trusted_application.to_string());
        let mut fields = vec!["open", user.as_deref().unwrap_or("-"), mode, &trusted];
        fields.extend(channel.zones.iter().map(|zone| zone.as_str()));
        let answer = self.send(&fields);
        assert!(answer.starts_with("granted"), "{answer}");
    }

    pub(crate) fn generation(&mut self) -> u64 {
        self.send(&["generation"]).parse().unwrap()
    }

    /// The answers of every function that decides, in the order that the program prints them.
    pub(crate) fn ask(&mut self, operation: Operation, scope: &Scope, with: &Scope) -> String {
        self.send(&["ask", operation.as_str(), &scope.to_string(), &with.to_string()])
    }
}

impl Drop for CProgram {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn the_c_library_verifies_the_service_and_shows_its_own_certificate() {
    let (authority, stranger) = (Authority::create(), Authority::create());
    let [server, client] = ["server", "client"].map(|name| authority.issue(name));
    let (site, read) = (Site::embedded(""), |path| std::fs::read_to_string(path).unwrap());
    let key = site.key("mirror", "--role gateway --mirror");
    site.start().admin.install(&plant("brewing"));
    let ca_file = authority.ca_file();
    let files = [("CERT", &server.cert_file), ("KEY", &server.key_file), ("CLIENT_CA", &ca_file)];
    let mut serve = site.command(&["serve"]);
    serve.envs(files.map(|(name, path)| (format!("TAGWARD_TLS__{name}_FILE"), path)));
    let replica = tagward_testbed::Replica::launch(serve, &site);
    let (trusted, other) = (read(authority.ca_file()), read(stranger.ca_file()));
    let identity = read(client.cert_file) + &read(client.key_file);
    let start = |variables: &[_]| CProgram::start(&site, replica.url(), &key, variables);

    let mut program = None;
    eventually("it connects", || {
        program = start(&[("AUTHORITIES", &trusted), ("IDENTITY", &identity)]).ok();
        program.is_some()
    });
    let mut program = program.unwrap();
    program.open(&OpenSession::anonymous(cluster()));
    assert!(program.ask(Operation::Read, &at(LOBBY), &at(LOBBY)).starts_with("granted granted"));
    let unverified = start(&[("AUTHORITIES", &other), ("IDENTITY", &identity)]).err().unwrap();
    assert!(unverified.starts_with("unreachable") && unverified.contains("certificate"), "{unverified}");
    assert!(start(&[("AUTHORITIES", &trusted)]).is_err());
}
