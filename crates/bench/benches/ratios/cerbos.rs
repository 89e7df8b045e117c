//! Cerbos on loopback, with one policy. Each request brings the user's groups and the tag's slice.

use std::{
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
};

use serde_json::{Value, json};
use tagward_bench::{
    Fallible,
    slice::slicer,
    workload::{USER, Workload},
};
use tagward_core::Operation;
use tagward_testbed::eventually;
use tempfile::TempDir;

use crate::load::Load;

/// More than it can answer in the whole run.
const QUESTIONS: usize = 20_000;
/// It has time for only so many of them beforehand.
const CHECKED: usize = 5000;

pub(crate) struct Cerbos {
    process: Child,
    port: u16,
    _folder: TempDir,
}

impl Cerbos {
    pub(crate) fn start() -> Fallible<Self> {
        let binary = std::env::var_os("CERBOS").ok_or("set CERBOS to its binary, as `make bench` does")?;
        let (folder, port) = (TempDir::new()?, TcpListener::bind("127.0.0.1:0")?.local_addr()?.port());
        let rule = |action: &str, expression: &str| {
            let condition = json!({"match": {"expr": expression}});
            json!({"actions": [action], "effect": "EFFECT_ALLOW", "roles": ["user"], "condition": condition})
        };
        let among = |list: &str| format!("hasIntersection(P.attr.groups, R.attr.{list})");
        let rules =
            [rule("Read", &among("readers")), rule("Write", &format!("{} && !{}", among("writers"), among("barred")))];
        let policy = json!({"resource": "tag", "version": "default", "rules": rules});
        let policy = json!({"apiVersion": "api.cerbos.dev/v1", "resourcePolicy": policy});
        let (policies, socket) = (folder.path().join("policies"), folder.path().join("grpc"));
        let settings = json!({
            "server": {
                "httpListenAddr": format!("127.0.0.1:{port}"),
                "grpcListenAddr": format!("unix:{}", socket.display()),
                "metricsEnabled": false,
                "apiExplorerEnabled": false,
            },
            "storage": {"driver": "disk", "disk": {"directory": policies}},
            "telemetry": {"disabled": true},
        });
        std::fs::create_dir(&policies)?;
        std::fs::write(policies.join("tag.json"), policy.to_string())?;
        std::fs::write(folder.path().join("cerbos.yaml"), settings.to_string())?;
        let mut command = Command::new(binary);
        command.args(["server", "--log-level=error", "--config=cerbos.yaml"]).current_dir(&folder);
        let process = command.env("CERBOS_NO_TELEMETRY", "1").env("GOGC", "400").stdout(Stdio::null()).spawn()?;
        let cerbos = Self { process, port, _folder: folder };
        eventually("Cerbos listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Ok(cerbos)
    }

    /// Requests for the workload's questions. It fails unless Cerbos answers them as tagward does.
    pub(crate) fn load(&self, workload: &Workload, connections: usize) -> Fallible<Load> {
        let slice = slicer(&workload.document);
        let principal = json!({"id": USER, "roles": ["user"], "attr": {"groups": workload.groups}});
        let bodies = workload.questions.iter().take(QUESTIONS).map(|(operation, scope)| {
            let attributes = match (operation, slice(scope)) {
                (Operation::Read, slice) => json!({"readers": slice.readers}),
                (_, slice) => json!({"writers": slice.writers, "barred": slice.barred}),
            };
            let resource = json!({"kind": "tag", "id": scope, "attr": attributes});
            json!({"principal": principal, "resources": [{"actions": [operation], "resource": resource}]})
        });
        let mut load = Load::new((self.port, "none", "/api/check/resources"), connections, bodies)?;
        let allows = |answer: &Value| answer.to_string().contains("EFFECT_ALLOW");
        workload.agrees("Cerbos", load.answers(CHECKED)?.iter().map(allows))?;
        Ok(load)
    }
}

impl Drop for Cerbos {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
