//! One replica, with its own machine and its own ways to the servers.

use std::time::Duration;

use tagward_testbed::{Proxy, Replica};

use super::{load::Load, servers::Servers};
use crate::{machine::Machine, rig::Rig};

pub(super) struct Host {
    pub(super) name: &'static str,
    replica: Option<Replica>,
    pub(super) machine: Machine,
    /// The two hosts of its `database_url`.
    to_database: [Proxy; 2],
    /// Whether both lead to a server that is not the primary.
    astray: bool,
    pub(super) to_ldap: Proxy,
}

impl Host {
    pub(super) fn new(rig: &Rig, servers: &Servers, name: &'static str) -> Self {
        let (to_database, to_ldap) = (servers.ports().map(Proxy::start), Proxy::start(rig.ldap.port()));
        Self { name, replica: None, machine: Machine::new(&rig.site, name), to_database, astray: false, to_ldap }
    }

    pub(super) fn replica(&self) -> &Replica {
        self.replica.as_ref().unwrap()
    }

    /// Kills the replica, if it runs, and starts another.
    pub(super) fn restart(&mut self, rig: &Rig, load: &Load) {
        load.remove(self.name);
        self.replica = None;
        let [first, second] = self.to_database.each_ref().map(Proxy::port);
        let hosts = format!(":{first},127.0.0.1:{second}/");
        let database = rig.database.url().replace(&format!(":{}/", rig.database.port()), &hosts);
        let ldap = format!("[\"ldaps://127.0.0.1:{}\"]", self.to_ldap.port());
        let overrides =
            [("DATABASE_URL", &*database), ("DATABASE__TIMEOUT", "2s"), ("LDAP__URLS", &ldap), ("LDAP__TIMEOUT", "2s")];
        let replica = Replica::launch(self.machine.host(rig.serve(self.name, &overrides)), &rig.site);
        load.add(self.name, self.replica.insert(replica));
    }

    /// Does something to its link to the database servers.
    pub(super) fn link(&self, fault: impl Fn(&Proxy)) {
        self.to_database.iter().for_each(fault);
    }

    /// Makes each name in its URL lead to this port, over a sound link.
    pub(super) fn lead_astray(&mut self, port: u16) {
        self.astray = true;
        self.link(|proxy| proxy.point_at(port));
        self.link(Proxy::cut);
        self.mend_link();
    }

    /// Makes the names lead to the present servers, for new connections.
    pub(super) fn learn(&self, servers: &Servers) {
        if !self.astray {
            self.to_database.iter().zip(servers.ports()).for_each(|(proxy, port)| proxy.point_at(port));
        }
    }

    fn mend_link(&self) {
        self.link(|proxy| proxy.set_delay(Duration::ZERO));
        self.link(|proxy| proxy.set_bandwidth(None));
        self.link(Proxy::restore);
    }

    pub(super) fn mend(&mut self, servers: &Servers) {
        self.astray = false;
        self.learn(servers);
        self.mend_link();
        self.to_ldap.restore();
        self.machine.free_disk();
    }
}
