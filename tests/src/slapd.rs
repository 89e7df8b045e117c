//! A throw-away OpenLDAP, or 389 Directory Server, for one test.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::tool::{self, change};
use crate::{Authority, Certificate, PASSWORD};

const ADMINISTRATOR: &str = "cn=admin,dc=example,dc=test";

/// An OpenLDAP server on free loopback ports, removed on drop. Every password is [`PASSWORD`].
///
/// | User | Groups, nested ones included |
/// |---|---|
/// | `alice` | `operators`, `plant` (through `operators`), `Ops, Night` |
/// | `bob` | `admins`, `cycle-a`, `cycle-b` (each a member of the other) |
/// | `mallory` | `cn=admins,ou=contractors`, which is outside `group_base` |
/// | `locked` | `operators`, `plant`; locked by an administrator |
/// | `svc` | none: the service account |
///
/// Three wrong passwords lock an account out. Calls take a user's or group's short name, or any whole DN.
pub struct Slapd {
    script: Child,
    ports: [u16; 2],
    authority: Authority,
    _home: TempDir,
}

impl Slapd {
    /// The naming context.
    pub const BASE: &str = "dc=example,dc=test";

    /// Starts a server with the users and groups above.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// The same, with more lines in the database's part of `slapd.conf`, such as `sizelimit 5`.
    pub fn start_with(configuration: &[&str]) -> Self {
        Self::start_showing(None, configuration)
    }

    /// The same, with this certificate in place of one from [`Self::ca_file`].
    pub fn start_showing(certificate: Option<&Certificate>, configuration: &[&str]) -> Self {
        let slapd = Self::launch("slapd.sh", certificate, configuration);
        slapd.apply(&(seed() + &password_policy()));
        slapd
    }

    /// An empty OpenLDAP that answers every bind with result 53.
    pub fn start_refusing_binds() -> Self {
        Self::launch("slapd.sh", None, &["restrict bind"])
    }

    /// 389 Directory Server with the same users and groups, of which none is locked. It has no password policy.
    pub fn start_389() -> Self {
        let server = Self::launch("ds389.sh", None, &[]);
        let readers = format!("userdn = \"ldap:///{}\"", user_dn("svc"));
        let rule = format!(
            "(targetattr != \"userPassword\")(version 3.0; acl \"tagward\"; allow (read, search, compare) {readers};)"
        );
        server.apply(&(seed() + &change(Self::BASE, "add", "aci", &rule)));
        server
    }

    fn launch(script: &str, certificate: Option<&Certificate>, configuration: &[&str]) -> Self {
        let home = TempDir::with_prefix("tagward-slapd-").expect("a temporary directory");
        let authority = Authority::create();
        let certificate = certificate.cloned().unwrap_or_else(|| authority.issue("localhost"));
        // A port can be taken between our look and the server's bind: the script then says so, and we pick again.
        let (script, ports) = loop {
            let ports = free_ports();
            let mut script = Command::new("bash")
                .arg(format!("{}/scripts/{script}", env!("CARGO_MANIFEST_DIR")))
                .arg(home.path())
                .args(ports.map(|port| port.to_string()))
                .args([&certificate.cert_file, &certificate.key_file])
                .args(configuration)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .expect("bash");
            let mut said = String::new();
            BufReader::new(script.stdout.take().expect("a pipe")).read_line(&mut said).expect("the script's answer");
            if said.trim() == "ready" {
                break (script, ports);
            }
            script.wait().expect("the script's end");
            assert!(said.trim() == "taken", "the LDAP server did not start: {said}");
        };
        let slapd = Self { script, ports, authority, _home: home };
        // It has bound its ports by now, but listens a moment later.
        let listening = (0..6000).any(|_| {
            std::thread::sleep(Duration::from_millis(5));
            ports.iter().all(|&port| TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok())
        });
        assert!(listening, "the LDAP server started but does not listen");
        slapd
    }

    /// The LDAPS port: the one to put a [`crate::Proxy`] in front of.
    pub fn port(&self) -> u16 {
        self.ports[1]
    }

    /// The port for StartTLS and clear text.
    pub fn plain_port(&self) -> u16 {
        self.ports[0]
    }

    /// The authority that signed the server's certificate.
    pub fn ca_file(&self) -> PathBuf {
        self.authority.ca_file()
    }

    /// The `[ldap]` table for this server. More keys of that table can be appended.
    pub fn settings(&self) -> String {
        self.settings_through(&[self.port()])
    }

    /// The `[ldap]` table with one LDAPS URL for each of these ports.
    pub fn settings_through(&self, ports: &[u16]) -> String {
        tool::ldap_table("openldap", ports, &self.ca_file(), &user_dn("svc"), Self::BASE)
    }

    /// Applies LDIF as the administrator. A record without a `changetype` is added.
    pub fn apply(&self, ldif: &str) {
        tool::apply_ldif(&self.plain_url(), &self.ca_file(), ADMINISTRATOR, ldif);
    }

    fn plain_url(&self) -> String {
        format!("ldap://127.0.0.1:{}", self.plain_port())
    }

    /// How many wrong passwords OpenLDAP has counted for a user since the last right one.
    pub fn wrong_passwords(&self, user: &str) -> usize {
        let mut search = Command::new("ldapsearch");
        search.args(["-xLLL", "-H", &self.plain_url(), "-D", ADMINISTRATOR, "-w", PASSWORD]);
        search.args(["-b", &user_dn(user), "pwdFailureTime"]);
        tool::run(&mut search, "", "ldap-utils").matches("pwdFailureTime:").count()
    }

    /// Adds a user who is in no group.
    pub fn add_user(&self, name: &str) {
        self.apply(&user(name));
    }

    /// Adds the users `u0`, `u1` and so on. They are operators, through groups of 50 such as `shift-0`.
    pub fn add_operators(&self, count: usize) {
        let names: Vec<String> = (0..count).map(|n| format!("u{n}")).collect();
        let shifts = names.chunks(50).enumerate().map(|(n, names)| {
            let (shift, names) = (format!("shift-{n}"), Vec::from_iter(names.iter().map(String::as_str)));
            format!(
                "{}\n{}\n",
                group(&shift, &names),
                change(&group_dn("operators"), "add", "member", &group_dn(&shift))
            )
        });
        self.apply(&names.iter().map(|name| user(name)).chain(shifts).collect::<String>());
    }

    /// Deletes a user, which also takes them out of their groups.
    pub fn delete_user(&self, name: &str) {
        self.apply(&format!("dn: {}\nchangetype: delete\n", user_dn(name)));
    }

    /// Replaces one attribute of a user.
    pub fn set(&self, user: &str, attribute: &str, value: &str) {
        self.apply(&change(&user_dn(user), "replace", attribute, value));
    }

    /// Locks an account as an administrator does.
    pub fn lock_user(&self, name: &str) {
        self.apply(&lock(name, "replace"));
    }

    /// Undoes [`Self::lock_user`].
    pub fn unlock_user(&self, name: &str) {
        self.apply(&lock(name, "delete"));
    }

    /// Adds a group with these users in it.
    pub fn add_group(&self, name: &str, users: &[&str]) {
        self.apply(&group(name, users));
    }

    /// Deletes a group.
    pub fn delete_group(&self, name: &str) {
        self.apply(&format!("dn: {}\nchangetype: delete\n", group_dn(name)));
    }

    /// Puts a user in a group.
    pub fn add_member(&self, group: &str, user: &str) {
        self.apply(&change(&group_dn(group), "add", "member", &user_dn(user)));
    }

    /// Takes a user out of a group.
    pub fn remove_member(&self, group: &str, user: &str) {
        self.apply(&change(&group_dn(group), "delete", "member", &user_dn(user)));
    }
}

impl Drop for Slapd {
    fn drop(&mut self) {
        // Waiting closes the script's standard input, which is its sign to stop the server.
        let _ = self.script.wait();
    }
}

fn free_ports() -> [u16; 2] {
    let listeners = [(); 2].map(|()| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port"));
    listeners.map(|listener| listener.local_addr().expect("its address").port())
}

fn user_dn(name: &str) -> String {
    if name.contains('=') { name.to_owned() } else { format!("uid={name},ou=people,{}", Slapd::BASE) }
}

fn group_dn(name: &str) -> String {
    if name.contains('=') { name.to_owned() } else { format!("cn={name},ou=groups,{}", Slapd::BASE) }
}

fn user(name: &str) -> String {
    format!("dn: {}\nobjectClass: inetOrgPerson\ncn: {name}\nsn: {name}\nuserPassword: {PASSWORD}\n\n", user_dn(name))
}

fn lock(name: &str, action: &str) -> String {
    change(&user_dn(name), action, "pwdAccountLockedTime", "000001010000Z")
}

/// A `groupOfNames` may not be empty, so each holds the administrator too, who is no user.
fn group(name: &str, members: &[&str]) -> String {
    let members: String = members.iter().map(|member| format!("member: {}\n", user_dn(member))).collect();
    format!("dn: {}\nobjectClass: groupOfNames\nmember: {ADMINISTRATOR}\n{members}\n", group_dn(name))
}

fn password_policy() -> String {
    format!("dn: cn=default,ou=policies,{}\nobjectClass: device\nobjectClass: pwdPolicy\n", Slapd::BASE)
        + "pwdAttribute: userPassword\npwdLockout: TRUE\npwdMaxFailure: 3\n\n"
        + &lock("locked", "replace")
}

fn seed() -> String {
    let base = Slapd::BASE;
    let units = ["people", "groups", "contractors", "policies"];
    [
        format!("dn: {base}\nobjectClass: dcObject\nobjectClass: organization\no: example\n\n"),
        units.map(|unit| format!("dn: ou={unit},{base}\nobjectClass: organizationalUnit\n\n")).concat(),
        ["svc", "alice", "bob", "mallory", "locked"].map(user).concat(),
        group("operators", &["alice", "locked"]),
        group("plant", &[&group_dn("operators")]),
        group("admins", &["bob"]),
        group(&format!("cn=admins,ou=contractors,{base}"), &["mallory"]),
        group(r"Ops\, Night", &["alice"]),
        group("cycle-a", &["bob", &group_dn("cycle-b")]),
        group("cycle-b", &[&group_dn("cycle-a")]),
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_changes_and_leaves_nothing_behind() {
        let slapd = Slapd::start();
        slapd.add_user("carol");
        slapd.add_member("operators", "carol");
        slapd.remove_member("operators", "alice");
        slapd.unlock_user("locked");
        slapd.delete_user("carol");
        let home = slapd._home.path().to_owned();
        drop(slapd);
        assert!(!home.exists());
    }
}
