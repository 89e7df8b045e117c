//! What only Active Directory has: domains, principal names, SIDs and kinds of group.

use tagward_directory::{AccountStatus, Refreshed};
use tagward_testbed::{PASSWORD, Samba};

use crate::both_flavors::*;
use crate::{BASE, server};

#[tokio::test]
async fn another_domain_is_nobody() {
    let directory = open(&server().settings());
    for typed in
        [r"OTHER\alice", "alice@other.test", "alice@example.test", r"\alice", r"CORP\", "@corp.example.test", "alice@"]
    {
        assert!(is_refused(&directory, typed, PASSWORD).await, "{typed}");
    }
}

#[tokio::test]
async fn a_principal_name_may_differ_from_the_account_name() {
    let samba = server();
    samba.apply(&format!(
        "dn: CN=Partitions,CN=Configuration,{BASE}\nchangetype: modify\nadd: uPNSuffixes\nuPNSuffixes: plant.test\n"
    ));
    samba.add_user("kim");
    samba.set("kim", "userPrincipalName", "kim.lee@plant.test");
    let directory = open(&samba.settings());
    for typed in ["kim.lee@plant.test", "kim@corp.example.test"] {
        assert_eq!(sign_in(&directory, typed).await.user.as_str(), "kim");
    }
    assert!(is_refused(&directory, "kim@plant.test", PASSWORD).await);
}

#[tokio::test]
async fn a_principal_name_needs_no_listed_suffix_and_never_means_another_account() {
    let samba = server();
    let directory = open(&samba.settings());
    sign_in(&directory, "alice").await;
    samba.add_user("lou");
    samba.set("lou", "userPrincipalName", "l.ou@unlisted.test");
    assert_eq!(sign_in(&directory, "L.OU@unlisted.test").await.user.as_str(), "lou");
    assert!(is_refused(&directory, "lou@unlisted.test", PASSWORD).await);
    // The part before the `@` is another account's name.
    samba.set("lou", "userPrincipalName", "alice@unlisted.test");
    assert_eq!(sign_in(&directory, "alice@unlisted.test").await.user.as_str(), "lou");
}

#[tokio::test]
async fn groups_are_those_of_the_token_under_all_three_names() {
    let directory = open(&server().settings());
    // The second has a comma and parentheses in his DN.
    for user in ["alice", "jdoe"] {
        let identity = sign_in(&directory, user).await;
        assert_eq!(short_names(&identity), ["Domain Users", "Users", "allstaff", "operators", "plant"]);
        // The bytes of this SID happen to be UTF-8.
        assert!(holds(&identity, "S-1-5-32-545") && holds(&identity, &Samba::group_dn("Plant")));
        for group in &identity.groups {
            assert_eq!(group.names().len(), 3);
            for name in group.names() {
                assert_eq!(check(&directory, &name.to_string()).await, "holdable", "{name}");
            }
        }
    }
}

#[tokio::test]
async fn a_search_from_the_root_passes_over_its_referrals_and_its_computers() {
    let mut settings = settings(&server().settings());
    (settings.user_base, settings.group_base) = (vec![BASE.to_owned()], None);
    let directory = tagward_directory::Directory::ldap(&settings).unwrap();
    assert!(holds(&sign_in(&directory, "alice").await, "plant"));
    assert!(directory.lookup().find("DC1$").await.unwrap().is_none());
}

#[tokio::test]
async fn an_expired_account_is_disabled() {
    let samba = server();
    samba.add_user("temp");
    samba.set("temp", "accountExpires", "200000000000000000");
    let directory = open(&samba.settings());
    let temp = sign_in(&directory, "temp").await;
    samba.set("temp", "accountExpires", "130000000000000000");
    assert!(matches!(refresh(&directory, &temp).await, Refreshed::Disabled));
    assert!(is_refused(&directory, "temp", PASSWORD).await);
    samba.set("temp", "accountExpires", "0");
    assert_eq!(find(&directory, "temp").await.status, AccountStatus::Active);
}

#[tokio::test]
async fn says_why_a_deny_would_match_nobody() {
    let directory = open(&server().settings());
    for (name, expected) in [
        ("Operators", "holdable"),
        ("domain users", "holdable"),
        ("admins-ext", "holdable"),
        ("opertors", "is not in the directory"),
        ("S-1-5-21-1-2-3-4", "is not a group that the service account can see"),
        // Everyone, which is in no `tokenGroups`.
        ("S-1-1-0", "is not in the directory"),
        (&Samba::group_dn("Nobody"), "is not in the directory"),
        ("CN=Plant,DC=other,DC=test", "is not in the directory"),
        ("newsletter", "is a distribution list, not a security group"),
        (&Samba::group_dn("Newsletter"), "is a distribution list, not a security group"),
        ("alice", "is in the directory, but is not a group"),
        (&Samba::user_dn("alice"), "is in the directory, but is not a group"),
        // Authenticated Users, which is in no `tokenGroups`.
        ("S-1-5-11", "is in the directory, but is not a group"),
    ] {
        assert_eq!(check(&directory, name).await, expected, "{name}");
    }
}

#[tokio::test]
async fn members_are_those_who_would_hold_the_group() {
    let directory = open(&server().settings());
    assert_eq!(members(&directory, "plant").await, ["alice", "jdoe"]);
    assert!(members(&directory, "newsletter").await.is_empty());
    assert!(members(&directory, "vianewsletter").await.is_empty());
    // Through their primary group.
    let staff = members(&directory, "allstaff").await;
    assert!(staff.contains(&"bob".to_owned()) && !staff.contains(&"disabled".to_owned()));
}

#[tokio::test]
async fn a_renamed_group_keeps_only_its_sid() {
    let samba = server();
    samba.add_user("ren");
    samba.add_group("old-name", &["ren"]);
    let directory = open(&samba.settings());
    let ren = sign_in(&directory, "ren").await;
    let sid = ren.groups.iter().find(|held| held.names().contains(&group("old-name"))).unwrap().names()[2].to_string();
    let dn = Samba::group_dn("old-name");
    samba.apply(&format!("dn: {dn}\nchangetype: modify\nreplace: sAMAccountName\nsAMAccountName: new-name\n"));
    assert_eq!(check(&directory, "old-name").await, "is not in the directory");
    assert_eq!(check(&directory, &sid).await, "holdable");
    assert!(holds(&sign_in(&directory, "ren").await, &sid));
}

#[tokio::test]
async fn a_user_in_1500_groups_signs_in_whole() {
    let samba = server();
    samba.add_user("busy");
    let member = [Samba::user_dn("busy")];
    let names: Vec<_> = (0..1500).map(|number| format!("many-{number:04}")).collect();
    samba.apply(&names.iter().map(|name| Samba::group_ldif(name, &member)).collect::<String>());
    let busy = sign_in(&open(&(samba.settings() + "page_size = 150")), "busy").await;
    assert_eq!(short_names(&busy)[..3], ["Domain Users", "Users", "allstaff"]);
    assert_eq!(short_names(&busy)[3..], names);
}

#[tokio::test]
async fn an_attribute_hidden_from_the_service_account_is_an_error() {
    let samba = server();
    let directory = open(&samba.settings());
    // Each descriptor is `O:BAG:BAD:P(OD;;RP;<the attribute>;;WD)(A;;GA;;;WD)`: everyone may read all but that.
    for (attribute, descriptor) in [
        (
            "accountExpires",
            "AQAEkBQAAAAkAAAAAAAAADQAAAABAgAAAAAABSAAAAAgAgAAAQIAAAAAAAUgAAAAIAIAAAQARAACAAAABgAoABAAAAABAAAAFXmWv+YN0BGihQCqADBJ4gEBAAAAAAABAAAAAAAAFAAAAAAQAQEAAAAAAAEAAAAA",
        ),
        (
            "tokenGroups",
            "AQAEkBQAAAAkAAAAAAAAADQAAAABAgAAAAAABSAAAAAgAgAAAQIAAAAAAAUgAAAAIAIAAAQARAACAAAABgAoABAAAAABAAAAbZ7Gt8cs0hGFTgCgyYP2CAEBAAAAAAABAAAAAAAAFAAAAAAQAQEAAAAAAAEAAAAA",
        ),
    ] {
        let user = format!("no{attribute}");
        let dn = Samba::user_dn(&user);
        samba.add_user(&user);
        samba.apply(&format!(
            "dn: {dn}\nchangetype: modify\nreplace: nTSecurityDescriptor\nnTSecurityDescriptor:: {descriptor}\n"
        ));
        let error = try_sign_in(&directory, &user, PASSWORD).await.unwrap_err().to_string();
        samba.delete_user(&user);
        assert!(
            error.ends_with(&format!("has no usable {attribute}: check that the service account may read it")),
            "{error}"
        );
    }
}
