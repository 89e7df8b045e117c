//! Starts the service, the upstreams and the gateways on loopback, and connects clients to them.

use std::{
    env, fmt, fs,
    path::{Path, PathBuf},
    process::Command,
};

use opcua::{client::IdentityToken, types::MessageSecurityMode};
use tagward_bench::Fallible;
use tempfile::TempDir;

use crate::{client::Client, process::Process, rust_upstream};

const GATEWAY: &str = env!("CARGO_BIN_EXE_tagward-gateway");

#[derive(Clone, Copy)]
pub(crate) enum Stack {
    Node,
    /// Every value changes once a second.
    ChangingNode,
    Rust,
}

impl fmt::Display for Stack {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if matches!(self, Self::Rust) { "a Rust server" } else { "node-opcua" })
    }
}

/// Of both links.
#[derive(Clone, Copy)]
pub(crate) enum Security {
    None,
    Encrypt,
}

pub(crate) struct Site {
    _service: Process,
    /// The service's address and a key, as environment variables.
    access: [(&'static str, String); 2],
    password: String,
    upstreams: usize,
    home: TempDir,
}

fn succeed(command: &mut Command) -> Fallible {
    let output = command.output()?;
    if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stderr).into()) }
}

/// Olga's group may operate the plant. Every tenth folder has a deny as well, so that decisions have rows to pass.
fn policy() -> String {
    let denies = (0..100).step_by(10).map(|folder| {
        format!("  - {{to: \"group:line-1-operators\", at: press/Plant/Folder{folder}, deny: [Write]}}\n")
    });
    let head = "cluster: bench\nnamespaces: [{name: press, kind: folders}, {name: event-types, kind: folders}]\ngrants:\n  \
                - {to: \"group:line-1-operators\", at: press/Plant, allow: [Operator]}\n";
    head.to_owned() + &denies.collect::<String>()
}

impl Site {
    pub(crate) fn start() -> Fallible<Self> {
        let (home, tagward) = (tempfile::tempdir()?, env::var("TAGWARD").map_err(|_| "run `make bench-gateway`")?);
        let mut demo = Command::new(&tagward);
        let service = Process::start(demo.args(["demo", "--json", "--listen", "127.0.0.1:0"]), "http://")?;
        let facts: serde_json::Value = serde_json::from_str(&service.announcement)?;
        let fact = |name: &str| {
            facts.pointer(&format!("/{name}")).and_then(|fact| fact.as_str()).unwrap_or_default().to_owned()
        };
        let with_key = |name: &str| [("TAGWARD_URL", fact("url")), ("TAGWARD_KEY", fact(name))];
        let file = home.path().join("policy.yaml");
        fs::write(&file, policy())?;
        succeed(Command::new(&tagward).args(["apply", "--yes"]).arg(file).envs(with_key("admin_key")))?;
        Ok(Self {
            access: with_key("gateway_key"),
            password: fact("users/0/password"),
            upstreams: 0,
            home,
            _service: service,
        })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn trust(&self, side: &str, certificate: &Path) -> Fallible {
        succeed(Command::new(GATEWAY).args(["trust", "--pki"]).arg(self.path("gateway")).arg(side).arg(certificate))
    }

    /// A server with that many variables, in folders of 100.
    pub(crate) fn upstream(&mut self, stack: Stack, tags: u32) -> Fallible<Process> {
        self.upstreams += 1;
        let pki = self.path(&format!("upstream-{}", self.upstreams));
        let (mut command, first, certificate) = match stack {
            Stack::Rust => (Command::new(env::current_exe()?), rust_upstream::COMMAND, "own/cert.der"),
            _ => (Command::new("node"), "benches/ratios/node_upstream.js", "own/certs/certificate.pem"),
        };
        command.arg(first).arg(tags.to_string()).arg(&pki);
        if matches!(stack, Stack::ChangingNode) {
            command.arg("changing");
        }
        let upstream = Process::start(&mut command, "opc.tcp://")?;
        self.trust("--server", &pki.join(certificate))?;
        Ok(upstream)
    }

    /// The gateways share one key, so only one may run at a time.
    pub(crate) fn gateway(&self, upstream: &Process, security: Security) -> Fallible<Process> {
        let mut command = Command::new(GATEWAY);
        command.args(["--upstream", &upstream.url, "--cluster", "bench", "--namespace", "press"]);
        command.args(["--listen", "127.0.0.1:0", "--log-level", "error", "--pki"]).arg(self.path("gateway"));
        command.args(["--upstream-security", if matches!(security, Security::None) { "none" } else { "encrypt" }]);
        Process::start(command.envs(self.access.clone()), "opc.tcp://")
    }

    pub(crate) async fn connect_through(&self, gateway: &Process, security: Security) -> Fallible<Client> {
        self.connect(gateway, security, IdentityToken::new_user_name("olga", self.password.as_str())).await
    }

    pub(crate) async fn connect_directly(&self, upstream: &Process, security: Security) -> Fallible<Client> {
        self.connect(upstream, security, IdentityToken::Anonymous).await
    }

    async fn connect(&self, server: &Process, security: Security, identity: IdentityToken) -> Fallible<Client> {
        let application = Client::application(&self.path("client"))?;
        self.trust("--client", &self.path("client/own/cert.der"))?;
        let mode = match security {
            Security::None => MessageSecurityMode::None,
            Security::Encrypt => MessageSecurityMode::SignAndEncrypt,
        };
        Client::connect(application, &server.url, mode, identity).await
    }
}
