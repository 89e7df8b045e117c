//! The second Samba forest that `scripts/test-ad.sh` starts, and the links between the two.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use crate::tool::{self, change};
use crate::{Proxy, Samba};

const ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
/// The security descriptor `O:BAG:BAD:P(A;;GA;;;BA)`: only administrators may read the entry.
const HIDDEN: &str =
    "AQAEkBQAAAAkAAAAAAAAADQAAAABAgAAAAAABSAAAAAgAgAAAQIAAAAAAAUgAAAAIAIAAAQAIAABAAAAAAAYAAAAABABAgAAAAAABSAAAAAgAgAA";
/// `O:BAG:BAD:P(A;;GA;;;WD)`: everyone may read all of it.
const READABLE: &str =
    "AQAEkBQAAAAkAAAAAAAAADQAAAABAgAAAAAABSAAAAAgAgAAAQIAAAAAAAUgAAAAIAIAAAQAHAABAAAAAAAUAAAAABABAQAAAAAAAQAAAAA=";

/// The forest `IT`, or `it.example.test`, which [`Samba`]'s trusts. It starts with users and groups of the same names.
pub struct Company {
    home: PathBuf,
}

impl Company {
    /// The naming context.
    pub const BASE: &str = "DC=it,DC=example,DC=test";

    /// The running domain controller. Fails the test outside `make test-ad`.
    pub fn shared() -> Self {
        Self { home: Samba::home("it") }
    }

    fn ca_file(&self) -> PathBuf {
        self.home.join("tls/ca.pem")
    }

    /// A proxy in front of its LDAPS port.
    pub fn proxy(&self) -> Proxy {
        Proxy::start_for(ADDRESS, 636)
    }

    /// The table `[ldap.domains.IT]`. More of its keys can be appended.
    pub fn settings(&self) -> String {
        self.settings_through(636).replace("127.0.0.1", &ADDRESS.to_string())
    }

    /// The same with the port of a [`Self::proxy`].
    pub fn settings_through(&self, port: u16) -> String {
        tool::ldap_table("active-directory", &[port], &self.ca_file(), &Self::user_dn("svc"), Self::BASE)
            .replace("[ldap]", "\n[ldap.domains.IT]")
    }

    /// The DN of a user in `OU=People`.
    pub fn user_dn(name: &str) -> String {
        format!("CN={name},OU=People,{}", Self::BASE)
    }

    /// The DN of a group in `OU=Groups`.
    pub fn group_dn(name: &str) -> String {
        format!("CN={name},OU=Groups,{}", Self::BASE)
    }

    /// Applies LDIF as the administrator. Entries of the other forest are moved to this one.
    pub fn apply(&self, ldif: &str) {
        let ldif = ldif.replace(Samba::BASE, Self::BASE);
        tool::apply_ldif(&format!("ldaps://{ADDRESS}"), &self.ca_file(), "Administrator@it.example.test", &ldif);
    }

    /// Adds entries straight to its database, where a forest's owner can give them any SID.
    pub fn forge(&self, ldif: &str) {
        const PROGRAM: &str = "import sys, samba.auth, samba.param, samba.samdb\n\
            settings = samba.param.LoadParm()\n\
            settings.load(sys.argv[1])\n\
            database = samba.samdb.SamDB(settings.samdb_url(), lp=settings, session_info=samba.auth.system_session())\n\
            database.add_ldif(sys.stdin.read(), ['relax:0'])";
        let mut python = Command::new("/usr/bin/python3");
        tool::run(python.args(["-c", PROGRAM]).arg(self.home.join("etc/smb.conf")), ldif, "samba-ad-dc");
    }

    /// Adds an enabled user.
    pub fn add_user(&self, name: &str) {
        self.apply(&Samba::user_ldif(name));
    }

    /// Replaces one attribute of a user.
    pub fn set(&self, user: &str, attribute: &str, value: &str) {
        self.apply(&change(&Self::user_dn(user), "replace", attribute, value));
    }

    /// The SID of the entry with this DN.
    pub fn sid(&self, dn: &str) -> String {
        tool::read_sid(&format!("ldaps://{ADDRESS}"), &self.ca_file(), "Administrator@it.example.test", dn)
    }
}

impl Samba {
    /// The LDIF of a domain-local security group. A member is a DN, or the SID of a user or group of another forest.
    pub fn local_group_ldif(name: &str, members: &[String]) -> String {
        let member = |it: &String| if it.starts_with("S-1-") { format!("<SID={it}>") } else { it.clone() };
        Self::group_ldif(name, &members.iter().map(member).collect::<Vec<_>>())
            .replace("objectClass: group\n", "objectClass: group\ngroupType: -2147483644\n")
    }

    /// Hides an entry from the service account.
    pub fn hide(&self, dn: &str) {
        self.set_descriptor(dn, HIDDEN);
    }

    /// Lets the service account read `memberOf` of the entry that stands for a foreign SID, which by default it may not.
    pub fn reveal_foreign(&self, sid: &str) {
        self.set_descriptor(&format!("CN={sid},CN=ForeignSecurityPrincipals,{}", Self::BASE), READABLE);
    }

    fn set_descriptor(&self, dn: &str, descriptor: &str) {
        self.apply(&format!(
            "dn: {dn}\nchangetype: modify\nreplace: nTSecurityDescriptor\nnTSecurityDescriptor:: {descriptor}\n"
        ));
    }
}
