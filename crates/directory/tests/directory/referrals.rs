//! A referral makes an answer partial, unless the settings list it.

use tagward_testbed::{PASSWORD, Proxy, Slapd};

use crate::BASE;
use crate::both_flavors::{check, group, open, short_names, sign_in, try_sign_in};

fn refer(slapd: &Slapd, dn: &str, url: &str) {
    slapd.apply(&format!("dn: {dn}\nobjectClass: referral\nobjectClass: extensibleObject\nref: {url}\n"));
}

#[tokio::test]
async fn a_referral_among_the_groups_is_an_error_until_it_is_listed_and_is_never_followed() {
    let slapd = Slapd::start();
    let elsewhere = Proxy::start(slapd.plain_port());
    let far = format!("ou=far away,ou=groups,{BASE}");
    let url = format!("ldap://127.0.0.1:{}/{}", elsewhere.port(), far.replace(' ', "%20"));
    refer(&slapd, &far, &url);
    let ignoring = |listed: &str| open(&format!("{}ignored_referrals = [{listed:?}]", slapd.settings()));
    let below = format!("cn=x,{far}");

    for directory in [open(&slapd.settings()), ignoring(BASE), ignoring(&url.replace("127.0.0.1", "localhost"))] {
        let error = try_sign_in(&directory, "alice", PASSWORD).await.unwrap_err().to_string();
        assert!(error.contains("the answer is partial") && error.contains(&url), "{error}");
        assert!(directory.lookup().check_group(&group("remote")).await.is_err());
        assert!(directory.lookup().members(&group("plant")).await.is_err());
        let failure = directory.diagnose().await.remove(0).failure.unwrap();
        assert!(failure.cause.contains(&url) && failure.remedy.contains("ldap.ignored_referrals"), "{failure:?}");
    }
    assert!(open(&slapd.settings()).lookup().check_group(&group(&below)).await.is_err());

    for listed in [format!("{url}??sub"), url, far.to_uppercase()] {
        let directory = ignoring(&listed);
        assert_eq!(short_names(&sign_in(&directory, "alice").await), ["Ops, Night", "operators", "plant"]);
        assert_eq!(check(&directory, &below).await, "is not in the directory");
        assert_eq!(directory.diagnose().await[0].failure, None);
    }
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn a_user_who_may_be_behind_a_referral_is_neither_unknown_nor_gone() {
    let slapd = Slapd::start();
    let settings = format!("{}group_search_base = 'ou=groups,{BASE}'\n", slapd.settings());
    let directory = open(&settings);
    let bob = sign_in(&directory, "bob").await;
    let far = format!("ou=far,ou=people,{BASE}");
    refer(&slapd, &far, &format!("ldap://127.0.0.1:{}/{far}", slapd.plain_port()));
    slapd.delete_user("bob");
    assert!(directory.lookup().find("bob").await.is_err() && directory.lookup().refresh(&bob.account).await.is_err());
    assert!(directory.diagnose().await.remove(0).failure.unwrap().cause.contains(&far));

    let listed = format!("{settings}ignored_referrals = ['{far}']");
    sign_in(&open(&listed), "alice").await;
    // The base itself is a referral, which is result 10.
    let moved = open(&listed.replace("user_base = \"", "user_base = \"ou=far,"));
    assert!(moved.lookup().find("alice").await.unwrap_err().to_string().contains("LDAP result 10"));
}
