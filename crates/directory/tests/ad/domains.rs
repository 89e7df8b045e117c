//! Two forests, of which the plant's trusts the company's.

use tagward_core::{AccountId, Identity};
use tagward_directory::{Directory, Refreshed};
use tagward_testbed::{Company, PASSWORD, Proxy, Samba};

use crate::both_flavors::*;

const PATIENT: &str = "timeout = '2m'\n";

fn both() -> Directory {
    open(&format!("{}{PATIENT}{}{PATIENT}", Samba::shared().settings(), Company::shared().settings()))
}

/// With a proxy in front of the plant's domain, and one in front of the company's.
fn through_proxies() -> (Directory, Proxy, Proxy) {
    let (plant, company) = (Proxy::start(Samba::shared().port()), Company::shared().proxy());
    let tables =
        [Samba::shared().settings_through(&[plant.port()]), Company::shared().settings_through(company.port())];
    (open(&tables.map(|table| table + PATIENT).concat()), plant, company)
}

fn plant_groups(identity: &Identity) -> Vec<&str> {
    short_names(identity).into_iter().filter(|name| !name.starts_with(r"IT\")).collect()
}

#[tokio::test]
async fn equal_names_in_two_domains_are_different_people_and_groups() {
    let (directory, company) = (both(), Company::shared());
    let (ours, theirs) = (sign_in(&directory, "alice").await, sign_in(&directory, r"IT\alice").await);
    assert_eq!((ours.user.as_str(), theirs.user.as_str()), ("alice", r"IT\alice"));
    for typed in [r" it\ALICE ", r"it.example.test\alice", "Alice@IT.example.test"] {
        assert_eq!(sign_in(&directory, typed).await, theirs, "{typed}");
        assert_eq!(directory.usual_spelling(typed).to_lowercase(), r"it\alice");
    }
    for typed in [r"CORP\alice", "alice@corp.example.test"] {
        assert_eq!(sign_in(&directory, typed).await, ours, "{typed}");
    }
    for typed in [r"IT\", r"IT\CORP\alice", r"CORP\IT\alice", r"IT\alice@corp.example.test", r"IT\disabled", "alice@it"]
    {
        assert!(is_refused(&directory, typed, PASSWORD).await, "{typed}");
    }
    let at_home = [r"IT\Domain Users", r"IT\Users", r"IT\allstaff", r"IT\operators", r"IT\plant"];
    assert_eq!(short_names(&theirs), at_home);
    // Not even the SID of `BUILTIN\Users` is shared.
    for name in theirs.groups.iter().flat_map(|group| group.names()).map(ToString::to_string) {
        assert!(!holds(&ours, &name), "{name}");
        assert_eq!(check(&directory, &name).await, "holdable", "{name}");
        assert!(members(&directory, &name).await.contains(&r"IT\alice".to_owned()), "{name}");
    }
    assert!(holds(&theirs, &company.sid(&Company::group_dn("Operators"))));
    assert_eq!(check(&directory, r"IT\newsletter").await, "is a distribution list, not a security group");

    // Neither id finds an account in the other domain, or where the domain is not set up.
    assert!(matches!(refresh(&directory, &theirs).await, Refreshed::Current(again) if again == theirs));
    assert!(matches!(refresh(&open(&Samba::shared().settings()), &theirs).await, Refreshed::Gone));
    for id in [format!(r"IT\{}", ours.account), theirs.account.as_str().replace(r"IT\", "")] {
        assert!(matches!(directory.lookup().refresh(&AccountId::new(&id)).await, Ok(Refreshed::Gone)));
    }
}

#[tokio::test]
async fn the_plants_groups_hold_her_by_her_sid_and_by_the_groups_that_cross_a_trust() {
    let (plant, company) = (Samba::shared(), Company::shared());
    company.add_user("ida");
    let ida = [Company::user_dn("ida")];
    company.apply(
        &[
            Samba::group_ldif("team", &ida),
            Samba::group_ldif("division", &[Company::group_dn("team")]).replace("\n\n", "\ngroupType: -2147483640\n\n"),
            Samba::local_group_ldif("at-home", &ida),
            format!(
                "dn: CN=Administrators,CN=Builtin,{}\nchangetype: modify\nadd: member\nmember: {}\n",
                Company::BASE,
                ida[0]
            ),
        ]
        .concat(),
    );
    let sid = |group| company.sid(&Company::group_dn(group));
    let strangers = (1000..1007).map(|id| format!("S-1-5-21-1-2-3-{id}"));
    plant.apply(
        &[
            Samba::local_group_ldif("by-her-sid", &strangers.chain([company.sid(&ida[0])]).collect::<Vec<_>>()),
            Samba::local_group_ldif("by-global", &[sid("team")]),
            Samba::local_group_ldif("by-universal", &[sid("division")]),
            Samba::local_group_ldif("by-local", &[sid("at-home")]),
            Samba::local_group_ldif("nested", &[Samba::group_dn("by-global")]),
            Samba::local_group_ldif("nested-twice", &[Samba::group_dn("nested")]),
            Samba::local_group_ldif("a-list", &[sid("team")]).replace("-2147483644", "4"),
            Samba::local_group_ldif("by-a-list", &[Samba::group_dn("a-list")]),
        ]
        .concat(),
    );
    // A cycle.
    plant.apply(&format!(
        "dn: {}\nchangetype: modify\nadd: member\nmember: {}\n",
        Samba::group_dn("nested"),
        Samba::group_dn("nested-twice")
    ));
    let directory = both();
    let identity = sign_in(&directory, r"IT\ida").await;
    let held = ["by-global", "by-her-sid", "by-universal", "nested", "nested-twice"];
    assert_eq!(plant_groups(&identity), held);
    assert!(holds(&identity, r"IT\at-home") && holds(&identity, r"IT\Administrators"));
    assert!(!holds(&identity, "S-1-5-32-544") && !holds(&identity, "S-1-5-32-545"));
    for name in held {
        assert_eq!(members(&directory, name).await, [r"IT\ida"], "{name}");
    }
    for name in ["by-local", "by-a-list", "Administrators", "S-1-5-32-544"] {
        assert!(!members(&directory, name).await.contains(&r"IT\ida".to_owned()), "{name}");
    }
    // A long list of members is read in parts.
    for size in [1, 3, 4, 8] {
        let in_parts = open(&format!("{}{PATIENT}page_size = {size}{}{PATIENT}", plant.settings(), company.settings()));
        assert_eq!(members(&in_parts, "by-her-sid").await, [r"IT\ida"]);
    }

    let mut limited = settings(&format!("{}{PATIENT}{}{PATIENT}", plant.settings(), company.settings()));
    limited.max_groups = identity.groups.len() - 1;
    let error = try_sign_in(&Directory::ldap(&limited).unwrap(), r"IT\ida", PASSWORD).await.unwrap_err();
    assert_eq!(error, tagward_directory::Error::TooManyGroups(limited.max_groups));

    company.apply(&format!("dn: {}\nchangetype: modify\ndelete: member\n", Company::group_dn("team")));
    let Refreshed::Current(later) = refresh(&directory, &identity).await else { panic!() };
    assert_eq!(plant_groups(&later), ["by-her-sid"]);
    company.set("ida", "userAccountControl", "514");
    assert!(matches!(refresh(&directory, &identity).await, Refreshed::Disabled));
    company.apply(&format!("dn: {}\nchangetype: delete\n", ida[0]));
    company.add_user("ida");
    assert!(matches!(refresh(&directory, &identity).await, Refreshed::Gone));
}

#[tokio::test]
async fn a_company_group_with_a_plant_groups_sid_or_names_gives_nothing_in_the_plant() {
    let (plant, company) = (Samba::shared(), Company::shared());
    let (admins, of_her_forest) = (plant.sid(&Samba::group_dn("Admins")), "S-1-5-21-7-8-9-1200");
    company.add_user("sly");
    for (name, sid) in [("forged", admins.as_str()), ("sister", of_her_forest)] {
        let (dn, member) = (Company::group_dn(name), Company::user_dn("sly"));
        company.forge(&format!(
            "dn: {dn}\nobjectClass: group\nsAMAccountName: {name}\nobjectSid: {sid}\nmember: {member}\n"
        ));
    }
    let looks_like_a_dn = Samba::group_dn("Admins").replace(',', r"\,").replace('=', r"\=").replace("corp", "CORP");
    company.apply(&format!(
        "dn: {}\nobjectClass: group\nsAMAccountName: {admins}\nmember: {}\n",
        Company::group_dn(&looks_like_a_dn),
        Company::user_dn("sly")
    ));
    plant.apply(&Samba::local_group_ldif("by-sister", &[of_her_forest.to_owned()]));
    let sly = sign_in(&both(), r"IT\sly").await;
    assert!(holds(&sly, r"IT\forged") && holds(&sly, of_her_forest));
    assert!(!holds(&sly, &admins) && !holds(&sly, &Samba::group_dn("Admins")));
    assert_eq!(plant_groups(&sly), ["by-sister"]);
}

#[tokio::test]
async fn a_plant_group_that_is_hidden_is_an_error_where_the_link_to_it_shows() {
    let (plant, company) = (Samba::shared(), Company::shared());
    company.add_user("hal");
    let sid = company.sid(&Company::user_dn("hal"));
    plant.apply(&Samba::local_group_ldif("secret", std::slice::from_ref(&sid)));
    plant.reveal_foreign(&sid);
    let directory = both();
    assert_eq!(plant_groups(&sign_in(&directory, r"IT\hal").await), ["secret"]);
    plant.hide(&Samba::group_dn("secret"));
    let error = try_sign_in(&directory, r"IT\hal", PASSWORD).await.unwrap_err().to_string();
    assert!(error.contains("CN=secret,") && error.contains("check that the service account may read it"), "{error}");
}

#[tokio::test]
async fn a_principal_name_that_both_domains_have_is_nobodys() {
    let (plant, company) = (Samba::shared(), Company::shared());
    for (user, ours, theirs) in [
        ("pat", "pat@shared.test", "pat@shared.test"),
        ("quin", "quin@plant-only.test", "quin@shared.test"),
        ("rex", "rex@it.example.test", "bob@corp.example.test"),
        ("sue", "sue.plant@it.example.test", "sue@company-only.test"),
    ] {
        plant.add_user(user);
        plant.set(user, "userPrincipalName", ours);
        company.add_user(user);
        company.set(user, "userPrincipalName", theirs);
    }
    let (directory, _to_plant, to_company) = through_proxies();
    for (typed, account) in [
        ("quin@shared.test", Some(r"IT\quin")),
        ("pat@shared.test", None),
        ("quin@plant-only.test", Some("quin")),
        ("sue@company-only.test", Some(r"IT\sue")),
        ("sue.plant@it.example.test", Some("sue")),
        ("rex@it.example.test", None),
        ("bob@corp.example.test", Some("bob")),
        ("nobody@shared.test", None),
    ] {
        let found = directory.lookup().find(typed).await.unwrap();
        assert_eq!(found.as_ref().map(|it| it.name.as_str()), account, "{typed}");
    }
    to_company.cut();
    assert_eq!(sign_in(&directory, "quin@plant-only.test").await.user.as_str(), "quin");
    for typed in ["pat@shared.test", "rex@it.example.test", "nobody@new.test"] {
        assert!(directory.lookup().find(typed).await.is_err(), "{typed}");
    }
}

#[tokio::test]
async fn a_password_goes_only_home_and_an_outage_is_an_error_only_for_those_who_need_the_domain() {
    let (directory, to_plant, to_company) = through_proxies();
    let (ours, theirs) = (sign_in(&directory, "bob").await, sign_in(&directory, r"IT\bob").await);
    let (our_account, their_account) = (find(&directory, "bob").await, find(&directory, "bob@it.example.test").await);
    for (account, elsewhere) in [(&their_account, &to_plant), (&our_account, &to_company)] {
        let sent = elsewhere.bytes_to_server();
        assert_eq!(directory.lookup().verify(account, &PASSWORD.into()).await, Ok(Ok(())));
        assert_eq!(elsewhere.bytes_to_server(), sent);
    }

    // A request to a frozen domain would outlast the test.
    to_company.freeze();
    for typed in ["bob", r"CORP\bob", "bob@corp.example.test"] {
        assert_eq!(sign_in(&directory, typed).await, ours);
    }
    assert_eq!(members(&directory, "admins").await, ["bob"]);
    to_company.cut();
    assert!(directory.lookup().refresh(&theirs.account).await.is_err());
    assert!(directory.lookup().members(&group(r"IT\admins")).await.is_err());
    assert!(directory.is_down_for(&theirs.account) && !directory.is_down_for(&ours.account));

    to_company.restore();
    eventually(async || directory.lookup().refresh(&theirs.account).await.is_ok()).await;
    to_plant.cut();
    assert!(directory.lookup().refresh(&theirs.account).await.is_err());
    assert!(try_sign_in(&directory, r"IT\bob", PASSWORD).await.is_err());
}

#[tokio::test]
async fn servers_of_another_domain_than_the_settings_name_are_not_used() {
    let (plant, company) = (Samba::shared().settings() + PATIENT, Company::shared().settings() + PATIENT);
    let directory = open(&(plant + &company.replace("domains.IT", "domains.HR")));
    let error = try_sign_in(&directory, r"HR\alice", PASSWORD).await.unwrap_err().to_string();
    assert!(error.contains(r#"name the domain HR, it.example.test, but its servers are those of "IT""#), "{error}");
    assert!(directory.diagnose_trusts().await[0].trusted.is_err());
    assert_eq!(both().diagnose_trusts().await[0].trusted, Ok(true));
    // The trust goes one way.
    let as_further = Samba::shared().settings().replace("[ldap]", "[ldap.domains.CORP]") + PATIENT;
    let reversed = open(&(company.replace("ldap.domains.IT", "ldap") + &as_further));
    assert_eq!(reversed.diagnose_trusts().await[0].trusted, Ok(false));
}
