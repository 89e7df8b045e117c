//! A site on PostgreSQL and OpenLDAP with a proxy before each, for the tests of replicas, faults and the audit trail.

use std::process::Command;

use serde_json::{Value, json};
use tagward_testbed::{Api, PASSWORD, Postgres, Proxy, Replica, Reply, Site, Slapd, eventually};

pub(crate) const LEVEL: &str = "uns/brewing/line-1/kettle/level";
pub(crate) const SECURED: &str = "uns/brewing/line-1/kettle/valve";
pub(crate) const VERIFIED: &str = "uns/brewing/line-1/kettle/drain";
pub(crate) const LOBBY: &str = "uns/lobby";

/// Alice may read and write at `area`, Bob verifies, and anyone may read the lobby.
pub(crate) fn plant(area: &str) -> String {
    let grants = crate::policy(&[
        &format!("to: 'group:operators', at: uns/{area}, allow: [Read, Write]"),
        "to: 'group:admins', at: uns, allow: [VerifyWrite]",
        "to: 'role:Anonymous', at: uns/lobby, allow: [Read]",
    ]);
    format!(
        "{grants}nodes: [{{at: {SECURED}, classification: SecuredWrite}}, \
         {{at: {VERIFIED}, classification: VerifiedWrite}}]\n"
    )
}

pub(crate) struct Rig {
    pub(crate) site: Site,
    pub(crate) to_database: Proxy,
    pub(crate) to_ldap: Proxy,
    pub(crate) ldap: Slapd,
    pub(crate) database: Postgres,
}

impl Rig {
    pub(crate) fn new(settings: &str) -> Self {
        Self::on(Postgres::empty(), settings)
    }

    pub(crate) fn on(database: Postgres, settings: &str) -> Self {
        let ldap = Slapd::start();
        let (to_database, to_ldap) = (Proxy::start(database.port()), Proxy::start(ldap.port()));
        let directory = ldap.settings_through(&[to_ldap.port()]);
        let site = Site::on(&database, &format!("{settings}\n{directory}timeout = '20s'\n"));
        Self { site, to_database, to_ldap, ldap, database }
    }

    /// `serve` with the data directory `name`, through both proxies unless `overrides` say otherwise.
    pub(crate) fn serve(&self, name: &str, overrides: &[(&str, &str)]) -> Command {
        let mut command = self.site.command(&["serve"]);
        command.env("TAGWARD_DATA_DIR", self.site.path(name));
        command.env("TAGWARD_DATABASE_URL", self.database.url_via(self.to_database.port()));
        command.envs(overrides.iter().map(|(key, value)| (format!("TAGWARD_{key}"), value)));
        command
    }

    pub(crate) fn launch(&self, name: &str, overrides: &[(&str, &str)]) -> Replica {
        Replica::launch(self.serve(name, overrides), &self.site)
    }

    pub(crate) fn start(&self, name: &str, overrides: &[(&str, &str)]) -> Replica {
        self.run(self.serve(name, overrides))
    }

    /// A replica that the database's proxy cannot cut off.
    pub(crate) fn start_direct(&self, name: &str) -> Replica {
        self.start(name, &[("DATABASE_URL", &self.database.url())])
    }

    pub(crate) fn run(&self, serve: Command) -> Replica {
        let replica = Replica::launch(serve, &self.site);
        replica.wait_until_ready();
        replica
    }

    /// Cuts the database off, and waits until `replica` knows.
    pub(crate) fn cut_database(&self, replica: &Replica) {
        self.to_database.cut();
        await_database(replica, false);
    }

    pub(crate) fn count(&self, rows: &str) -> u64 {
        self.database.sql(&format!("SELECT count(*) FROM {rows}")).parse().unwrap()
    }
}

#[track_caller]
pub(crate) fn await_database(replica: &Replica, up: bool) {
    eventually("tagward_database_up changes", || (replica.metric("tagward_database_up", &[]) == 1.0) == up);
}

#[track_caller]
pub(crate) fn await_generation(replica: &Replica, number: u64) {
    eventually("the generation is enforced", || replica.metric("tagward_generation", &[]) == number as f64);
}

#[track_caller]
pub(crate) fn await_log(replica: &Replica, text: &str) {
    eventually(&format!("the log says {text:?}"), || replica.log().contains(text));
}

/// How many such calls to the database have ended.
pub(crate) fn calls(replica: &Replica, call: &str) -> f64 {
    replica.metric("tagward_database_duration_seconds_count", &[&format!("call=\"{call}\"")])
}

pub(crate) fn anonymous(gateway: &Api) -> String {
    gateway.open(json!({ "cluster": "plant" }))
}

/// The request for a write to [`SECURED`] that Alice signs.
pub(crate) fn signed(session: &str, comment: &str) -> Value {
    let signature = json!({ "user": "alice", "password": PASSWORD, "comment": comment });
    json!({ "session": session, "operation": "Write", "scope": SECURED, "signature": signature })
}

pub(crate) fn sign(gateway: &Api, session: &str, comment: &str) -> Reply {
    gateway.post("/v1/authorize", signed(session, comment))
}

/// The audit records that a query finds, the oldest first.
#[track_caller]
pub(crate) fn records(admin: &Api, query: &str) -> Vec<Value> {
    let page = admin.get(&format!("/v1/audit?limit=10000&{query}")).expect(200);
    page["records"].as_array().unwrap().iter().rev().cloned().collect()
}

/// Those records, once they are so many.
#[track_caller]
pub(crate) fn await_records(admin: &Api, query: &str, count: usize) -> Vec<Value> {
    eventually(&format!("{count} records match {query}"), || records(admin, query).len() >= count);
    let found = records(admin, query);
    assert_eq!(found.len(), count, "{found:#?}");
    found
}

/// How often the test's load is multiplied.
pub(crate) fn soak() -> usize {
    std::env::var("TAGWARD_SOAK").map_or(1, |factor| factor.parse().unwrap())
}
