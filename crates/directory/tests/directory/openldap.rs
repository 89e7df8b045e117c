//! What only OpenLDAP can show.

use tagward_directory::Refusal;
use tagward_directory::{AccountStatus, Error, Refreshed};
use tagward_testbed::{Authority, PASSWORD, Slapd};

use crate::BASE;
use crate::both_flavors::*;

fn set(slapd: &Slapd, rdns: &str, attribute: &str, value: &str) {
    slapd.apply(&format!("dn: {rdns},{BASE}\nchangetype: modify\nreplace: {attribute}\n{attribute}: {value}\n"));
}

fn add_person(slapd: &Slapd, rdns: &str, more: &str) {
    slapd.apply(&format!("dn: {rdns},{BASE}\nobjectClass: inetOrgPerson\nsn: x\nuserPassword: {PASSWORD}\n{more}\n"));
}

#[tokio::test]
async fn commas_and_parentheses_in_a_dn_do_not_break_the_group_search() {
    let slapd = Slapd::start();
    add_person(&slapd, r"cn=Doe\, John (Ops)*,ou=people", "uid: jdoe");
    let inner = format!(r"cn=Süd \+ (West),ou=groups,{BASE}");
    slapd.add_group(&inner, &[&format!(r"cn=Doe\, John (Ops)*,ou=people,{BASE}")]);
    slapd.add_member(r"Ops\, Night", &inner);
    let directory = open(&slapd.settings());
    let jdoe = sign_in(&directory, "jdoe").await;
    assert_eq!(short_names(&jdoe), ["Ops, Night", "Süd + (West)"]);
    assert!(holds(&jdoe, &format!(r"CN=ops\, night,OU=groups,{BASE}")));
    assert_eq!(members(&directory, "Ops, Night").await, ["alice", "jdoe"]);
    assert_eq!(check(&directory, &inner).await, "holdable");
}

#[tokio::test]
async fn all_three_kinds_of_group_count_and_nest() {
    let slapd = Slapd::start();
    add_person(
        &slapd,
        "uid=pat,ou=people",
        "cn: pat\nobjectClass: posixAccount\nuidNumber: 1\ngidNumber: 7\nhomeDirectory: /",
    );
    slapd.apply(&format!(
        "dn: cn=primary,ou=groups,{BASE}\nobjectClass: posixGroup\ngidNumber: 7\n\n\
         dn: cn=posix,ou=groups,{BASE}\nobjectClass: posixGroup\ngidNumber: 8\nmemberUid: pat\n\n\
         dn: cn=unique,ou=groups,{BASE}\nobjectClass: groupOfUniqueNames\nuniqueMember: cn=posix,ou=groups,{BASE}\n\
         uniqueMember: uid=bob,ou=people,{BASE}\n"
    ));
    slapd.add_member("plant", &format!("cn=unique,ou=groups,{BASE}"));
    let directory = open(&slapd.settings());
    assert_eq!(short_names(&sign_in(&directory, "pat").await), ["plant", "posix", "primary", "unique"]);
    assert_eq!(members(&directory, "primary").await, ["pat"]);
    // Without `locked`, who is in it too.
    assert_eq!(members(&directory, "plant").await, ["alice", "bob", "pat"]);
}

#[tokio::test]
async fn other_attribute_names_and_filters() {
    let slapd = Slapd::start();
    add_person(&slapd, "cn=Kim,ou=people", "mail: kim@example.test\nemployeeNumber: 41");
    slapd.apply(&format!(
        "dn: ou=foreman,ou=groups,{BASE}\nobjectClass: organizationalRole\ncn: x\nroleOccupant: cn=Kim,ou=people,{BASE}\n"
    ));
    let directory = open(
        &(slapd.settings()
            + "user_name_attribute = 'mail'\nid_attribute = 'employeeNumber'\ngroup_name_attribute = 'ou'\n\
               group_filter = '(objectClass=organizationalRole)'\nmember_attributes = ['roleoccupant']\n\
               member_name_attributes = []"),
    );
    let kim = sign_in(&directory, "KIM@example.test").await;
    assert_eq!(
        (kim.account.as_str(), kim.user.as_str(), short_names(&kim)),
        ("41", "kim@example.test", vec!["foreman"])
    );
    assert_eq!(members(&directory, "foreman").await, ["kim@example.test"]);
}

#[tokio::test]
async fn an_account_has_one_name_and_a_shared_name_has_no_account() {
    let slapd = Slapd::start();
    add_person(&slapd, "uid=robert,ou=people", "cn: x\nuid: bert\nuid: robert");
    add_person(&slapd, "cn=Other Alice,ou=people", "uid: alice");
    let directory = open(&slapd.settings());
    assert_eq!(sign_in(&directory, "bert").await.user.as_str(), "robert");
    assert!(is_refused(&directory, "alice", PASSWORD).await);
}

#[tokio::test]
async fn a_renamed_account_keeps_its_session() {
    let slapd = Slapd::start();
    let directory = open(&slapd.settings());
    let alice = sign_in(&directory, "alice").await;
    slapd.apply(&format!("dn: uid=alice,ou=people,{BASE}\nchangetype: modrdn\nnewrdn: uid=alicia\ndeleteoldrdn: 1\n"));
    let Refreshed::Current(renamed) = refresh(&directory, &alice).await else { panic!() };
    assert_eq!((renamed.user.as_str(), short_names(&renamed)), ("alicia", short_names(&alice)));
}

#[tokio::test]
async fn expiry_disables_an_account() {
    let slapd = Slapd::start();
    let directory = open(&slapd.settings());
    for (index, (attribute, status)) in [
        ("shadowExpire: 1", AccountStatus::Disabled),
        ("shadowExpire: -1", AccountStatus::Active),
        ("shadowExpire: 999999", AccountStatus::Active),
        ("pwdEndTime: 20010101000000Z", AccountStatus::Disabled),
        ("pwdEndTime: 29990101000000Z", AccountStatus::Active),
        ("pwdStartTime: 29990101000000Z", AccountStatus::Disabled),
    ]
    .into_iter()
    .enumerate()
    {
        let user = format!("user{index}");
        add_person(
            &slapd,
            &format!("uid={user},ou=people"),
            &format!("cn: x\nobjectClass: shadowAccount\n{attribute}"),
        );
        assert_eq!(find(&directory, &user).await.status, status, "{attribute}");
        assert_eq!(is_refused(&directory, &user, PASSWORD).await, status == AccountStatus::Disabled, "{attribute}");
    }
}

#[tokio::test]
async fn a_lock_out_that_has_run_out_is_over() {
    let slapd = Slapd::start();
    let directory = open(&slapd.settings());
    set(&slapd, "uid=alice,ou=people", "pwdAccountLockedTime", "20200101000000Z");
    assert_eq!(find(&directory, "alice").await.status, AccountStatus::LockedOut);
    set(&slapd, "cn=default,ou=policies", "pwdLockoutDuration", "2000000000");
    assert_eq!(find(&directory, "alice").await.status, AccountStatus::LockedOut);
    set(&slapd, "cn=default,ou=policies", "pwdLockoutDuration", "600");
    assert_eq!(find(&directory, "alice").await.status, AccountStatus::Active);
    sign_in(&directory, "alice").await;
}

#[tokio::test]
async fn pages_add_up_and_a_size_limit_is_an_error() {
    let slapd = Slapd::start_with(&["sizelimit 5"]);
    let directory = open(&(slapd.settings() + "page_size = 2"));
    (0..3).for_each(|number| slapd.add_group(&format!("extra-{number}"), &["alice"]));
    assert_eq!(sign_in(&directory, "alice").await.groups.len(), 6);

    slapd.add_group("one-too-many", &["alice"]);
    assert_eq!(
        try_sign_in(&directory, "alice", PASSWORD).await.unwrap_err(),
        Error::Limit(format!(
            "the search under \"{BASE}\" hit the server's size limit (LDAP result 4): raise that limit for the service account"
        ))
    );
    // One user's trouble is not the server's.
    assert_eq!(directory.health()[0].failure, None);
    sign_in(&directory, "bob").await;
}

#[tokio::test]
async fn a_user_in_1500_groups_signs_in_whole() {
    let slapd = Slapd::start_with(&["limits users size.prtotal=unlimited"]);
    let group =
        |n| format!("dn: cn=g{n},ou=groups,{BASE}\nobjectClass: groupOfNames\nmember: uid=svc,ou=people,{BASE}\n\n");
    slapd.apply(&(0..1500).map(group).collect::<String>());
    slapd.add_member("admins", &format!("cn=g1499,ou=groups,{BASE}"));
    let svc = sign_in(&open(&slapd.settings()), "svc").await;
    assert!(svc.groups.len() == 1501 && holds(&svc, "admins"));
}

#[tokio::test]
async fn the_password_policy_control_refuses_what_the_entry_does_not_show() {
    let slapd = Slapd::start_with(&["access to attrs=pwdReset by * none"]);
    let directory = open(&slapd.settings());
    let verify = async |user, password: &str| {
        directory.lookup().verify(&find(&directory, user).await, &password.into()).await.unwrap()
    };
    set(&slapd, "cn=default,ou=policies", "pwdMustChange", "TRUE");
    slapd.set("alice", "pwdReset", "TRUE");
    assert_eq!(verify("alice", PASSWORD).await, Err(Refusal::MustChangePassword));
    assert_eq!(verify("alice", "wrong").await, Err(Refusal::WrongPassword));
    assert_eq!(verify("bob", PASSWORD).await, Ok(()));

    set(&slapd, "cn=default,ou=policies", "pwdGraceAuthNLimit", "1");
    set(&slapd, "cn=default,ou=policies", "pwdMaxAge", "1");
    slapd.add_user("carol");
    eventually(async || verify("carol", PASSWORD).await.is_err()).await;
    assert_eq!(verify("carol", PASSWORD).await, Err(Refusal::PasswordExpired));
    assert_eq!(verify("carol", "wrong").await, Err(Refusal::WrongPassword));
}

#[tokio::test]
async fn says_why_a_deny_would_match_nobody() {
    let slapd = Slapd::start();
    let temps = format!("cn=temps,ou=contractors,{BASE}");
    slapd.add_group(&temps, &["mallory"]);
    let directory = open(&slapd.settings());
    for (name, expected) in [
        ("OPERATORS", "holdable"),
        ("admins", "holdable"),
        (&temps, "holdable"),
        ("opertors", "is not in the directory"),
        ("ｏperators", "is not in the directory"),
        ("op*", "is not in the directory"),
        ("temps", &format!("is not directly under ldap.group_base: name it by its DN, \"{temps}\"")),
        (&format!("cn=temps,ou=groups,{BASE}"), "is not in the directory"),
        (&format!("uid=alice,ou=people,{BASE}"), "is in the directory, but is not a group"),
        ("cn=temps,dc=other", &format!("is not under \"{BASE}\", where groups are searched")),
        ("S-1-5-32-545", "is a SID, which only Active Directory has"),
    ] {
        assert_eq!(check(&directory, name).await, expected, "{name}");
    }
    assert!(members(&directory, "temps").await.is_empty());

    let narrow = open(&format!("{}group_search_base = 'ou=groups,{BASE}'", slapd.settings()));
    assert!(sign_in(&narrow, "mallory").await.groups.is_empty());
    assert_eq!(check(&narrow, &temps).await, format!("is not under \"ou=groups,{BASE}\", where groups are searched"));
}

#[tokio::test]
async fn clear_text_is_used_only_when_asked_for() {
    let slapd = Slapd::start();
    let stranger = Authority::create();
    let mut settings = settings(&slapd.settings());
    settings.urls = vec![format!("ldap://127.0.0.1:{}", slapd.plain_port())];
    settings.ca_file = Some(stranger.ca_file());
    let error =
        try_sign_in(&tagward_directory::Directory::ldap(&settings).unwrap(), "alice", PASSWORD).await.unwrap_err();
    assert!(error.to_string().contains("cannot set up TLS: invalid peer certificate"), "{error}");

    settings.allow_cleartext = true;
    let directory = tagward_directory::Directory::ldap(&settings).unwrap();
    sign_in(&directory, "alice").await;
    assert!(!directory.diagnose().await[0].encrypted);
}

#[tokio::test]
async fn the_service_password_can_come_from_a_file() {
    let slapd = Slapd::start();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{PASSWORD}\r\n")).unwrap();
    let from_file = format!("bind_password_file = {:?}", file.path());
    let directory = open(&slapd.settings().replace(&format!("bind_password = {PASSWORD:?}"), &from_file));
    assert_eq!(sign_in(&directory, "alice").await.user.as_str(), "alice");
}

#[tokio::test]
async fn a_misspelt_group_base_is_an_error_not_groups_without_names() {
    let slapd = Slapd::start();
    let directory = open(&slapd.settings().replace("ou=groups", "ou=gruops"));
    assert_eq!(
        try_sign_in(&directory, "alice", PASSWORD).await.unwrap_err().to_string(),
        format!("the directory is unavailable: ldap.group_base: there is no entry \"ou=gruops,{BASE}\"")
    );
}

#[tokio::test]
async fn a_name_under_two_bases_signs_nobody_in() {
    let server = Slapd::start();
    let (people, contractors) = (format!("ou=people,{BASE}"), format!("ou=contractors,{BASE}"));
    server.apply(&format!(
        "dn: uid=bob,{contractors}\nobjectClass: inetOrgPerson\ncn: b\nsn: b\nuserPassword: {PASSWORD}\n"
    ));
    sign_in(&open(&server.settings()), "bob").await;
    let directory =
        open(&server.settings().replace(&format!("= {people:?}"), &format!("= {:?}", [&people, &contractors])));
    assert!(is_refused(&directory, "bob", PASSWORD).await);
}
