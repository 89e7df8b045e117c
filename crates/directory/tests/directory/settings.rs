//! A wrong setting is named, and the documented examples are right.

use tagward_directory::{Directory, LdapSettings};

const GOOD: &str = "flavor = 'openldap'\nurls = ['ldap://127.0.0.1']\nallow_cleartext = true\nbind_dn = 'cn=svc,o=x'\n\
                    bind_password = 'hunter2'\nuser_base = 'ou=people,o=x'\ngroup_base = 'ou=groups,o=x'";

fn error_with(change: &str) -> String {
    let mut table: toml::Table = GOOD.parse().unwrap();
    table.extend(change.parse::<toml::Table>().unwrap());
    match table.try_into::<LdapSettings>() {
        Ok(settings) => Directory::ldap(&settings).unwrap_err().to_string(),
        Err(error) => error.to_string(),
    }
}

#[test]
fn each_fault_names_its_setting() {
    for (change, expected) in [
        ("urls = []", "ldap.urls: give at least one"),
        ("urls = ['ldap://a', 'https://b']", "ldap.urls[1]: must be ldaps://HOST[:PORT] or ldap://HOST[:PORT]"),
        ("urls = ['dc1']", "ldap.urls[0]: must be ldaps://"),
        ("urls = ['ldap:///']", "ldap.urls[0]: must be ldaps://"),
        (
            "urls = ['ldap://a/dc=x']",
            "ldap.urls[0]: must be ldaps://HOST[:PORT] or ldap://HOST[:PORT], with nothing after",
        ),
        ("urls = ['ldap://svc:hunter2@a']", "ldap.urls[0]: must hold no user or password"),
        ("urls = ['ldaps://[::1]']", "ldap.urls[0]: a certificate cannot be checked against an IPv6 address"),
        ("allow_cleartext = false\nca_file = 'absent.pem'", "ldap.ca_file: cannot read absent.pem"),
        ("allow_cleartext = false\nca_file = 'Cargo.toml'", "ldap.ca_file: Cargo.toml holds no certificate"),
        ("bind_dn = ''", "ldap.bind_dn: must name the service account"),
        ("anonymous_bind = true", "ldap.anonymous_bind: uses no account"),
        ("certificate_fingerprints = ['ab']", "ldap.certificate_fingerprints: has no effect without TLS"),
        (
            "allow_cleartext = false\ncertificate_fingerprints = ['ab']",
            "ldap.certificate_fingerprints[0]: must be a SHA-256",
        ),
        ("ignored_referrals = ['ldap://far']", "ldap.ignored_referrals[0]: must be a URL with a DN"),
        ("flavor = 'active-directory'\nignored_referrals = ['o=x']", "ldap.ignored_referrals: has no effect"),
        ("bind_password = ''", "ldap.bind_password: a password must be 1 to 1,024 bytes long"),
        ("bind_password = 20240229", "the password must be text, in quotes"),
        ("bind_password_file = 'x'", "ldap.bind_password: give either this or bind_password_file"),
        ("user_base = 'people'", "ldap.user_base: `people` is not a DN"),
        ("user_base = ['o=x', 'people']", "ldap.user_base: `people` is not a DN"),
        ("user_base = []", "ldap.user_base: give at least one DN"),
        ("user_filter = '(a=b'", "ldap.user_filter: \"(a=b\" is not an LDAP filter"),
        ("user_filter = '(uid=%s)'", "ldap.user_filter: takes no placeholder"),
        ("group_filter = '(a=b)(c=d)'", "ldap.group_filter: \"(a=b)(c=d)\" is not an LDAP filter"),
        ("group_search_base = 'ou=other,o=x'", "ldap.group_search_base: must be group_base or lie above it"),
        ("member_attributes = ['member', 'a=b']", "ldap.member_attributes[1]: \"a=b\" is not the name of an attribute"),
        ("member_attributes = []\nmember_name_attributes = []", "ldap.member_attributes: this and"),
        ("flavor = 'active-directory'\nid_attribute = 'cn'", "ldap.id_attribute: has no effect"),
        ("flavor = 'ad'", "unknown variant `ad`, expected `openldap` or `active-directory`"),
        ("timeout = '0s'", "ldap.timeout: must be above zero"),
        ("timeout = 'soon'", "\"soon\" is not a duration such as \"5s\""),
        ("pool_size = 0", "ldap.pool_size: must be from 1 to 1000"),
        ("page_size = 0", "ldap.page_size: must be from 1 to 100000"),
        ("bind_pasword = 'hunter2'", "unknown field `bind_pasword`"),
    ] {
        let error = error_with(change);
        assert!(error.starts_with(expected), "{change}: {error}");
        assert!(!error.contains("hunter2") && !error.contains("20240229"), "{error}");
    }
}

#[test]
fn a_fault_in_a_further_domain_names_its_table() {
    let first = GOOD.replace("openldap", "active-directory").replace("o=x", "dc=plant");
    let further = |name: &str| format!("\n[domains.{name}]\n{}", first.replace("dc=plant", "dc=it"));
    for (change, expected) in [
        (further("IT"), "ldap.flavor: must be \"active-directory\" when there are several domains"),
        (first.clone() + &further("IT").replace("active-directory", "openldap"), "ldap.domains.IT.flavor: must be"),
        (first.clone() + &further("IT") + "\npool_size = 0", "ldap.domains.IT.pool_size: must be from 1"),
        (first.clone() + &further("IT").replace("dc=it", "o=it"), "ldap.domains.IT.user_base: must lie in one domain"),
        (first.clone() + &further("IT").replace("dc=it", "dc=plant"), "ldap.domains.IT: another table has this name"),
        (first.clone() + &further("IT") + &further("it").replace("=it", "=hr"), "ldap.domains.it: another table has"),
        (first.clone() + &further("'it.example.example'"), "ldap.domains.it.example.example: name the table after"),
        (first.clone() + &further("''"), "ldap.domains.: name the table after"),
        (first.clone() + &further("IT") + &further("IT.domains.HR"), "ldap.domains.IT.domains: list every further"),
    ] {
        let error = error_with(&change);
        assert!(error.starts_with(expected), "{change}: {error}");
    }
}

#[test]
fn the_manual_has_valid_examples_and_every_setting() {
    let manual = include_str!("../../../../docs/directory.md");
    let authority = tagward_testbed::Authority::create();
    let examples: Vec<_> = manual.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    assert!(examples.len() >= 8);
    for example in examples {
        let mut settings = crate::both_flavors::settings(example);
        let without_files = |domain: &mut LdapSettings| {
            domain.ca_file = Some(authority.ca_file());
            domain.bind_password = domain.bind_password_file.take().map(|_| "x".into());
        };
        without_files(&mut settings);
        settings.domains.values_mut().for_each(without_files);
        Directory::ldap(&settings).unwrap();
    }
    // The error for an unknown key lists the known ones.
    for key in error_with("unknown = 1").split('`').skip(3).step_by(2) {
        assert!(manual.contains(&format!("`{key}`")), "{key}");
    }
}
