//! Several bases for users, and the names that a policy gives to users and groups.

use super::*;
use crate::{BASE, server};

#[tokio::test]
async fn users_are_found_under_each_base_and_once_under_two() {
    let server = server();
    server.add_user("outsider");
    let (people, contractors) = (format!("ou=people,{BASE}"), format!("ou=contractors,{BASE}"));
    let rdn = format!("{}=outsider", crate::USER_RDN);
    server.apply(&format!(
        "dn: {rdn},{people}\nchangetype: moddn\nnewrdn: {rdn}\ndeleteoldrdn: 1\nnewsuperior: {contractors}\n"
    ));
    assert!(is_refused(&open(&server.settings()), "outsider", PASSWORD).await);
    for bases in [vec![people.as_str(), &contractors], vec![&contractors, BASE, &people]] {
        let directory = open(&server.settings().replace(&format!("= {people:?}"), &format!("= {bases:?}")));
        for user in ["alice", "outsider"] {
            let identity = sign_in(&directory, user).await;
            assert!(matches!(refresh(&directory, &identity).await, Refreshed::Current(again) if again == identity));
        }
        assert_eq!(members(&directory, "admins").await, ["bob"]);
    }
}

#[tokio::test]
async fn suggests_the_accounts_own_name() {
    let server = server();
    let directory = open(&server.settings());
    for (written, meant) in [
        (r"CORP\alice", Some("alice")),
        ("alice@corp.example.test", Some("alice")),
        ("alcie", Some("alice")),
        (r"CORP\malory", Some("mallory")),
        ("zebedee", None),
        (r"CORP\", None),
        ("*", None),
    ] {
        let written = written.parse().unwrap();
        assert!(!directory.lookup().user_names(std::slice::from_ref(&written)).await.unwrap().contains(&written));
        assert_eq!(directory.suggest_user(&written).await.unwrap().as_ref().map(|it| it.as_str()), meant, "{written}");
    }
    assert_eq!(directory.suggest_group(&r"CORP\operators".parse().unwrap()).await, Some(group("operators")));
    assert_eq!(directory.suggest_group(&r"CORP\nothing".parse().unwrap()).await, None);
}
