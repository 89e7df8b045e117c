//! What is new in the audit trail, beside programs that know none of it.

use serde_json::{Value, json};
use tagward_client::{Client, Code, Mirror, OpenSession, Operation::Write, Session, SignedBy, WriteRequest};
use tagward_testbed::{PASSWORD, Postgres, Replica, eventually};
use tokio::runtime::Runtime;

use crate::{
    plant::{LEVEL, SECURED, await_reason, await_records, policy, sign},
    programs::{Version, printed, run},
    replicas::side_by_side,
};

async fn connect(replica: &Replica, key: &str) -> (Mirror, Session) {
    let client = Client::builder([replica.url()], key).timeout(std::time::Duration::from_secs(60)).build().unwrap();
    let mirror = Mirror::connect(client, "plant".parse().unwrap()).await.unwrap();
    let session = mirror.open(OpenSession::with_password(mirror.cluster().clone(), "alice", PASSWORD)).await.unwrap();
    (mirror, session)
}

#[test]
fn the_old_service_records_a_write_without_its_value_and_refuses_to_sign_one() {
    let site = Version::Old.site(None);
    let (key, old) = (site.key("mirror", "--role gateway --mirror"), site.start());
    old.admin.install(&policy("brewing"));
    Runtime::new().unwrap().block_on(async {
        let (mirror, session) = connect(&old, &key).await;
        let (level, secured) = (LEVEL.parse().unwrap(), SECURED.parse().unwrap());
        let pending = session.authorize_write(WriteRequest::new(Write, &level, 72.5)).unwrap();
        mirror.flush().await.unwrap();
        pending.finish(0);
        mirror.flush().await.unwrap();
        let (write, signature) = (WriteRequest::new(Write, &secured, true), SignedBy::new("alice", PASSWORD));
        let refusal = session.authorize_signed_write(write, signature, None).await.unwrap_err();
        assert_eq!(refusal.error().unwrap().code(), Some(Code::Malformed));
    });
    let record = await_records(&old, "kind=decision", 1).remove(0);
    assert_eq!(json!([record["user"], record["scope"], record["verdict"]]), json!(["alice", LEVEL, "Allow"]));
    assert_eq!(await_records(&old, "kind=gap", 1)[0]["count"], 1, "the outcome is counted as lost");
}

#[test]
fn an_old_replica_s_install_has_one_record_and_its_lost_records_are_noticed() {
    let database = Postgres::empty();
    let mut site = Version::Old.site(Some(&database));
    let [old, new] = side_by_side(&mut site);
    old.admin.install(&policy("brewing"));
    database
        .sql("INSERT INTO generations (cluster) VALUES ('depot'); SELECT publish_generation(max(id)) FROM generations");
    run(&site, &new, "audit verify").ok();
    let published = await_records(&old, "cluster=depot", 1);
    assert_eq!((&published[0]["gateway"], await_records(&old, "cluster=plant", 1).len()), (&json!("SQL (tagward)"), 1));

    let sessions = [&old, &new].map(|replica| replica.gateway.sign_in("alice"));
    await_records(&old, "kind=sign_in", 2);
    await_reason(&new.gateway, &sessions[1], LEVEL, "granted");
    eventually("both have a heartbeat", || database.sql("SELECT count(*) FROM replicas") == "2");
    let backup = database.dump();
    sign(&old.gateway, &sessions[0], "old");
    sign(&new.gateway, &sessions[1], "new");
    await_records(&old, &format!("scope={SECURED}"), 2);
    run(&site, &new, "audit verify").ok();
    database.restore(&backup);
    eventually("the new replica adds its own again", || database.sql("SELECT signer_comment FROM audit") == "new");
    site.program = Version::Old.tagward();
    run(&site, &old, "audit verify").ok();
    let verified = run(&site, &new, "audit verify");
    let fault = format!(":{}: the database has lost at least 1 of the records", old.port());
    assert!(verified.code == 1 && verified.err.contains(&fault), "{verified:?}");
}

#[test]
fn old_replicas_and_the_old_command_line_read_and_verify_records_with_values() {
    let database = Postgres::empty();
    let mut site = Version::Old.site(Some(&database));
    let key = site.key("mirror", "--role gateway --mirror");
    let [old, new] = side_by_side(&mut site);
    new.admin.install(&policy("brewing"));
    Runtime::new().unwrap().block_on(async {
        let (mirror, session) = connect(&new, &key).await;
        let (secured, mut signature) = (SECURED.parse().unwrap(), SignedBy::new("alice", PASSWORD));
        signature.meaning = Some("Approved".into());
        let write = WriteRequest::new(Write, &secured, "open\t\"wide\"");
        session.authorize_signed_write(write, signature, None).await.unwrap().finish(0x803C_0000);
        mirror.flush().await.unwrap();
    });
    let on_new = await_records(&new, "kind=decision", 2);
    assert_eq!(json!([on_new[0]["value"], on_new[1]["upstream_status"]]), json!(["open\t\"wide\"", 0x803C_0000u32]));
    let detail = await_records(&old, "kind=decision", 2)[0]["detail"].as_str().unwrap().parse::<Value>().unwrap();
    assert_eq!(json!([detail["value"], detail["signer_meaning"]]), json!([on_new[0]["value"], "Approved"]));

    for version in [Version::Old, Version::New] {
        site.program = version.tagward();
        for replica in [&old, &new] {
            assert_eq!(printed(&site, replica, "audit --kind decision --verdict Allow").len(), 1);
            for command in ["audit", "audit --format csv"] {
                assert!(run(&site, replica, command).ok().contains("outcome"));
            }
            run(&site, replica, "audit verify").ok();
        }
    }
}
