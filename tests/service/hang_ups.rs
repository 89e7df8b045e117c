//! Callers that hang up: work that has begun finishes, and its real outcome is counted and recorded.

use std::{io::Write, net::TcpStream};

use serde_json::json;
use tagward_testbed::{PASSWORD, Replica, eventually};

use crate::rig::{LEVEL, Rig, await_generation, await_records, plant, records, sign, signed};

/// Sends a request without reading its answer. Dropping the result hangs up.
fn send(replica: &Replica, key: &str, line: &str, body: impl ToString) -> TcpStream {
    let (mut stream, body) = (TcpStream::connect(("127.0.0.1", replica.port())).unwrap(), body.to_string());
    let head = format!("{line} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {key}\r\ncontent-length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
    stream
}

/// Starts `count` sign-ins, which wait for a silent directory. That must be the replica's `limits.waiting_requests`:
/// one more is sent, and its 503 shows that all the others have begun.
fn begin_sign_ins(
    rig: &Rig,
    replica: &Replica,
    count: usize,
    credentials: impl Fn(usize) -> [String; 2],
) -> Vec<TcpStream> {
    rig.to_ldap.freeze();
    let sign_in = |[user, password]: [String; 2]| json!({ "cluster": "plant", "user": user, "password": password });
    let callers = (0..=count).map(|n| send(replica, &rig.site.gateway, "POST /v1/sessions", sign_in(credentials(n))));
    let callers = callers.collect();
    eventually("all have begun", || replica.metric("tagward_sign_ins_total", &[]) == 0.0 && shed(replica) == 1.0);
    callers
}

fn shed(replica: &Replica) -> f64 {
    replica.metric("tagward_requests_total", &["/v1/sessions", "503"])
}

#[test]
fn six_hundred_right_passwords_whose_gateway_gives_up_are_signed_in_and_throttle_nobody() {
    const PEOPLE: usize = 600;
    let rig = Rig::new("limits.failing_accounts = 1");
    rig.ldap.add_operators(PEOPLE + 1);
    let replica = rig.start("a", &[("LIMITS__WAITING_REQUESTS", "600"), ("LDAP__TIMEOUT", "90s")]);
    replica.admin.install(&plant("brewing"));
    let mut callers = begin_sign_ins(&rig, &replica, PEOPLE, |n| [format!("u{n}"), PASSWORD.into()]);
    rig.to_ldap.restore();
    // They hang up a few at a time, so at every stage of a sign-in.
    eventually("all have hung up", || {
        callers.truncate(callers.len().saturating_sub(12));
        callers.is_empty()
    });
    eventually("all are accepted", || replica.metric("tagward_sign_ins_total", &["accepted"]) == PEOPLE as f64);
    await_records(&replica.admin, "kind=sign_in", PEOPLE);
    assert_eq!(rig.count("sessions"), PEOPLE as u64);
    let session = replica.gateway.sign_in("alice");
    assert_eq!(sign(&replica.gateway, &session, "after the rush").expect(200)["verdict"], "Allow");
}

#[test]
fn hanging_up_gives_no_free_guess() {
    let rig = Rig::new("limits.waiting_requests = 5");
    let replica = rig.start("a", &[]);
    drop(begin_sign_ins(&rig, &replica, 5, |n| ["bob".into(), format!("guess {n}")]));
    rig.to_ldap.restore();
    eventually("all are counted", || replica.metric("tagward_sign_ins_total", &["invalid_credentials"]) == 5.0);
    let failed = await_records(&replica.admin, "kind=sign_in_failed", 6);
    assert_eq!(failed.iter().filter(|record| record["reason"] == "invalid_credentials").count(), 5);
    replica.gateway.try_sign_in("bob", PASSWORD).problem(429, "throttled");
}

#[test]
fn a_hang_up_during_a_commit_leaves_nothing_half_done() {
    let rig = Rig::new("database.poll_interval = '1h'");
    let replica = rig.start("a", &[]);
    replica.admin.install(&plant("brewing"));
    let (gateway, admin, signer) = (&rig.site.gateway, &rig.site.admin, replica.gateway.sign_in("alice"));
    rig.database.sql(
        "CREATE TABLE held (name text);
         CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             WHILE EXISTS (SELECT FROM held WHERE name = TG_TABLE_NAME) LOOP PERFORM pg_sleep(0.05); END LOOP;
             RETURN NULL;
         END $$",
    );
    for table in ["sessions", "generations", "audit"] {
        rig.database.sql(&format!(
            "CREATE CONSTRAINT TRIGGER hold AFTER INSERT OR UPDATE ON {table} INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION hold()"
        ));
    }
    let hang_up_at_commit = |table: &str, key: &str, line: &str, body: String| {
        // Reading the trail writes what is queued for it, so that the commit which is held is this request's.
        records(&replica.admin, "");
        rig.database.sql(&format!("INSERT INTO held VALUES ('{table}')"));
        let caller = send(&replica, key, line, body);
        let sleeping = "pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
        eventually("the commit is under way", || rig.count(sleeping) > 0);
        drop(caller);
        replica.with_key("").get("/healthz").expect(200);
        rig.database.sql("DELETE FROM held");
    };
    let answered = |route: &str, status: &str, count: f64| {
        eventually("the request ends", || replica.metric("tagward_requests_total", &[route, status]) == count);
    };

    let sign_in = json!({ "cluster": "plant", "id": "7", "user": "alice", "password": PASSWORD });
    hang_up_at_commit("sessions", gateway, "POST /v1/sessions", sign_in.to_string());
    assert_eq!(await_records(&replica.admin, "kind=sign_in", 2)[1]["session"], "7");

    hang_up_at_commit("audit", gateway, "POST /v1/authorize", signed(&signer, "unheard").to_string());
    answered("/v1/authorize", "200", 1.0);
    assert_eq!(replica.metric("tagward_decisions_total", &["granted"]), 1.0);
    assert_eq!(await_records(&replica.admin, "verdict=Allow", 1)[0]["signer"]["comment"], "unheard");

    hang_up_at_commit("sessions", admin, "DELETE /v1/clusters/plant/sessions/gateway/7", String::new());
    answered("/v1/clusters/{cluster}/sessions/", "204", 1.0);
    assert_eq!(replica.gateway.reason("7", "Read", LEVEL), "unknown_session");

    hang_up_at_commit("generations", admin, "POST /v1/clusters/plant/generations", plant("packing"));
    answered("/generations", "201", 2.0);
    await_generation(&replica, 2);
    assert_eq!(replica.gateway.reason(&signer, "Read", LEVEL), "no_grant");
}
