//! The Active Directory that `scripts/test-ad.sh` starts.

use std::path::PathBuf;

use crate::tool::{self, change};

/// [`crate::PASSWORD`] as `unicodePwd` takes it: quoted, in UTF-16LE, in Base64.
const UNICODE_PASSWORD: &str = "IgBQAGEAcwBzAHcAMAByAGQAIQAiAA==";

/// The domain `CORP`, or `corp.example.test`. All tests share it, so one that changes an account or a group makes its
/// own. Every password is [`crate::PASSWORD`], and three wrong ones lock an account out.
///
/// | User | Groups, beside `Domain Users`, `Users` and `allstaff` |
/// |---|---|
/// | `alice` | `operators`, `plant` (through `operators`); on the distribution list `newsletter` |
/// | `jdoe` | the same security groups; the DN begins `CN=Doe\, John (Ops)` |
/// | `bob` | `admins`, `cyclea`, `cycleb` (each a member of the other) |
/// | `mallory` | `admins-ext`, which is `CN=Admins,OU=Contractors` |
/// | `disabled`, `expired` | as `jdoe` |
/// | `svc` | none: the service account |
pub struct Samba {
    ca_file: PathBuf,
}

impl Samba {
    /// The naming context.
    pub const BASE: &str = "DC=corp,DC=example,DC=test";

    /// The running domain controller. Fails the test outside `make test-ad`.
    pub fn shared() -> Self {
        Self { ca_file: Self::home("corp").join("tls/ca.pem") }
    }

    /// The folder of one forest's controller.
    pub(crate) fn home(forest: &str) -> PathBuf {
        let both = std::env::var_os("TAGWARD_TEST_SAMBA").expect("this test needs Samba: run it with `make test-ad`");
        PathBuf::from(both).join(forest)
    }

    /// The LDAPS port: the one to put a [`crate::Proxy`] in front of.
    pub fn port(&self) -> u16 {
        636
    }

    /// The port for StartTLS.
    pub fn plain_port(&self) -> u16 {
        389
    }

    /// The `[ldap]` table for this domain. More keys of that table can be appended.
    pub fn settings(&self) -> String {
        self.settings_through(&[self.port()])
    }

    /// The `[ldap]` table with one LDAPS URL for each of these ports.
    pub fn settings_through(&self, ports: &[u16]) -> String {
        tool::ldap_table("active-directory", ports, &self.ca_file, &Self::user_dn("svc"), Self::BASE)
    }

    /// The DN of a user in `OU=People`.
    pub fn user_dn(name: &str) -> String {
        format!("CN={name},OU=People,{}", Self::BASE)
    }

    /// The DN of a group in `OU=Groups`.
    pub fn group_dn(name: &str) -> String {
        format!("CN={name},OU=Groups,{}", Self::BASE)
    }

    /// The LDIF of a global security group with these DNs as its members.
    pub fn group_ldif(name: &str, members: &[String]) -> String {
        let members: String = members.iter().map(|member| format!("member: {member}\n")).collect();
        format!("dn: {}\nobjectClass: group\nsAMAccountName: {name}\n{members}\n", Self::group_dn(name))
    }

    /// Applies LDIF as the administrator. A record without a `changetype` is added.
    pub fn apply(&self, ldif: &str) {
        tool::apply_ldif("ldaps://127.0.0.1", &self.ca_file, "Administrator@corp.example.test", ldif);
    }

    /// The SID of the entry with this DN.
    pub fn sid(&self, dn: &str) -> String {
        tool::read_sid("ldaps://127.0.0.1", &self.ca_file, "Administrator@corp.example.test", dn)
    }

    pub(crate) fn user_ldif(name: &str) -> String {
        format!(
            "dn: {}\nobjectClass: user\nsAMAccountName: {name}\nunicodePwd:: {UNICODE_PASSWORD}\nuserAccountControl: 512\n",
            Self::user_dn(name)
        )
    }

    /// Adds an enabled user.
    pub fn add_user(&self, name: &str) {
        self.apply(&Self::user_ldif(name));
    }

    /// Deletes a user.
    pub fn delete_user(&self, name: &str) {
        self.apply(&format!("dn: {}\nchangetype: delete\n", Self::user_dn(name)));
    }

    /// Replaces one attribute of a user.
    pub fn set(&self, user: &str, attribute: &str, value: &str) {
        self.apply(&change(&Self::user_dn(user), "replace", attribute, value));
    }

    /// Disables an account.
    pub fn lock_user(&self, name: &str) {
        self.set(name, "userAccountControl", "514");
    }

    /// Undoes [`Self::lock_user`].
    pub fn unlock_user(&self, name: &str) {
        self.set(name, "userAccountControl", "512");
    }

    /// Adds a security group with these users in it.
    pub fn add_group(&self, name: &str, users: &[&str]) {
        self.apply(&Self::group_ldif(name, &users.iter().map(|user| Self::user_dn(user)).collect::<Vec<_>>()));
    }

    /// Puts a user in a group.
    pub fn add_member(&self, group: &str, user: &str) {
        self.apply(&change(&Self::group_dn(group), "add", "member", &Self::user_dn(user)));
    }

    /// Takes a user out of a group.
    pub fn remove_member(&self, group: &str, user: &str) {
        self.apply(&change(&Self::group_dn(group), "delete", "member", &Self::user_dn(user)));
    }
}
