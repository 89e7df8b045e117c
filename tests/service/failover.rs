//! A standby, a promotion, a former primary that comes back, and what a database's URL and encoding may be.

use tagward_testbed::{Postgres, Proxy, Replica, Run, Site, eventually};

use crate::rig::{LEVEL, await_database, await_generation, await_log, plant};

fn doctor(site: &Site, url: &str) -> Run {
    Run::of(site.command(&["doctor"]).env("TAGWARD_DATABASE_URL", url), "")
}

fn both(first: &Postgres, second: &Postgres) -> String {
    let hosts = format!(":{},127.0.0.1:{}/", first.port(), second.port());
    first.url().replace(&format!(":{}/", first.port()), &hosts) + "?target_session_attrs=read-write"
}

fn status(replica: &Replica, key: &str) -> u16 {
    replica.with_key(key).get("/v1/sessions").status
}

/// The digest of the generation that it enforces.
fn enforced(replica: &Replica) -> serde_json::Value {
    replica.admin.get("/v1/clusters").json["clusters"][0]["digest"].clone()
}

#[test]
fn a_standby_that_has_stopped_replicating_confirms_nothing() {
    let primary = Postgres::private();
    let site = Site::on(&primary, "policy.max_staleness = '2s'\ndatabase.poll_interval = '200ms'");
    let (proxy, direct) = (Proxy::start(primary.port()), site.start_with(&[("DATA_DIR", "direct")]));
    site.add_user("alice", &["operators"]);
    direct.admin.install(&plant("brewing"));
    let replica = site.start_with(&[("DATABASE_URL", &primary.url_via(proxy.port()))]);
    let session = replica.gateway.sign_in("alice");
    eventually("the write is allowed", || replica.gateway.reason(&session, "Write", LEVEL) == "granted");

    let standby = primary.standby();
    standby.stop_replicating();
    proxy.point_at(standby.port());
    proxy.cut();
    proxy.restore();
    direct.admin.install(&plant("packing"));
    eventually("the policy is stale", || replica.gateway.reason(&session, "Write", LEVEL) == "policy_stale");
    assert_eq!(replica.metric("tagward_database_up", &[]), 0.0);
    assert_eq!(replica.admin.get("/readyz").status, 503);
    let refused = replica.admin.get("/v1/clusters").expect(503);
    assert!(refused["detail"].as_str().unwrap().contains("the server is a standby"), "{refused}");

    let checkup = doctor(&site, &standby.url());
    let named = format!("127.0.0.1:{}: the server is a standby", standby.port());
    assert!(checkup.code != 0 && checkup.out.contains(&named), "{checkup:?}");
    let listed = Run::of(site.command(&["keys", "list"]).env("TAGWARD_DATABASE_URL", standby.url()), "");
    assert!(listed.code != 0 && listed.err.contains("standby"), "{listed:?}");

    standby.replicate_from(&primary);
    standby.promote();
    eventually("the revocation holds", || replica.gateway.reason(&session, "Write", LEVEL) == "no_grant");
    assert_eq!(replica.metric("tagward_database_rewinds_total", &[]), 0.0);
}

#[test]
fn what_a_failover_loses_is_put_back_and_the_former_primary_is_never_followed() {
    let old = Postgres::private();
    let site = Site::on(&old, "database.timeout = '3s'\ndatabase.poll_interval = '200ms'");
    let (new, leaver) = (old.standby(), site.key("leaver", "--role gateway"));
    let url = both(&old, &new);
    let start = |name| site.start_with(&[("DATABASE_URL", &url), ("DATA_DIR", name)]);
    let replica = start("data");
    site.add_user("alice", &["operators"]);
    replica.admin.install(&plant("brewing"));
    let (session, closed) = (replica.gateway.sign_in("alice"), replica.gateway.sign_in("alice"));
    let checkup = doctor(&site, &url).ok();
    assert!(checkup.contains(" is the primary") && checkup.contains(" is a standby"), "{checkup}");
    new.catch_up_with(&old);
    new.stop_replicating();

    replica.admin.install(&plant("milling"));
    replica.admin.install(&plant("packing"));
    replica.gateway.delete(&format!("/v1/sessions/{closed}")).expect(204);
    site.run(&["keys", "revoke", "leaver"]).ok();
    eventually("the key is revoked", || status(&replica, &leaver) == 401);
    old.kill();
    await_database(&replica, false);
    new.promote();
    eventually("the lost generation is published again", || {
        assert_eq!(status(&replica, &leaver), 401);
        assert_ne!(replica.gateway.reason(&session, "Write", LEVEL), "granted");
        replica.metric("tagward_generation", &[]) == 2.0
    });
    assert!(replica.metric("tagward_database_rewinds_total", &[]) > 0.0);
    let repairs =
        "SELECT operation, split_part(detail, ', first', 1) FROM audit WHERE key_name = '(repair)' ORDER BY seq";
    assert_eq!(new.sql(repairs), "revoke_key|leaver\ninstall|generation 3, which a failover had lost");
    eventually("the session is closed again", || new.sql("SELECT count(closed_at) FROM sessions") == "1");

    // A replica that knows nothing of all this is given the old primary first.
    old.start();
    let fresh = start("fresh");
    await_generation(&fresh, 2);
    assert_eq!(status(&fresh, &leaver), 401);
    assert_eq!(fresh.gateway.reason(&session, "Write", LEVEL), "no_grant");
    assert!(doctor(&site, &url).out.contains("the server is a former primary"));

    // With only the old primary left, a restarted replica serves its snapshot, and a command refuses to run.
    replica.stop();
    new.kill();
    let restarted = start("data");
    await_log(&restarted, "host 1: the server is a former primary");
    assert_eq!(["tagward_database_up", "tagward_generation"].map(|name| restarted.metric(name, &[])), [0.0, 2.0]);
    assert!(site.run(&["keys", "revoke", "gateway"]).err.contains("former primary"));
    drop(restarted);
    std::fs::remove_file(site.path("data/seen.json")).unwrap();
    await_generation(&start("data"), 3);
}

#[test]
fn the_latest_lost_generation_is_put_back_whichever_replica_arrives_first() {
    let old = Postgres::private();
    let (site, new) = (Site::on(&old, "database.poll_interval = '200ms'"), old.standby());
    let hosts = ["a", "b", "c"].map(|name| {
        let proxy = Proxy::start(old.port());
        (site.start_with(&[("DATABASE_URL", &old.url_via(proxy.port())), ("DATA_DIR", name)]), proxy)
    });
    hosts[0].0.admin.install(&plant("milling"));
    new.catch_up_with(&old);
    new.stop_replicating();
    let mut digests = Vec::new();
    for ((replica, proxy), area) in hosts.iter().zip(["brewing", "filling", "packing"]) {
        digests.push(replica.admin.try_install(&plant(area)).expect(201)["digest"].clone());
        proxy.cut();
    }
    old.kill();
    new.promote();

    // The first has generation 2, the last has 4, and the one between them has 3.
    for (index, number, latest) in [(0, 2, 0), (2, 3, 2), (1, 3, 2)] {
        let (replica, proxy) = &hosts[index];
        await_database(replica, false);
        proxy.point_at(new.port());
        proxy.restore();
        await_database(replica, true);
        assert_eq!(new.sql("SELECT max(number) FROM generations"), number.to_string());
        eventually("the latest is enforced", || enforced(replica) == digests[latest]);
    }
    eventually("the first follows", || enforced(&hosts[0].0) == digests[2]);
}

#[test]
fn an_install_on_the_new_primary_stands_against_a_replica_that_stayed_with_the_former_one() {
    let old = Postgres::private();
    let (site, new) = (Site::on(&old, "database.poll_interval = '200ms'"), old.standby());
    let on = |server: &Postgres, name| site.start_with(&[("DATABASE_URL", &server.url()), ("DATA_DIR", name)]);
    new.catch_up_with(&old);
    new.stop_replicating();
    let installer = on(&old, "installer");
    ["milling", "brewing"].iter().for_each(|area| _ = installer.admin.install(&plant(area)));
    new.promote();
    let latest = on(&new, "new").admin.try_install(&plant("packing")).expect(201)["digest"].clone();

    // The former primary confirms its generation 2 after that install.
    on(&old, "late").stop();
    let late = on(&new, "late");
    await_database(&late, true);
    assert_eq!(new.sql("SELECT author FROM generations"), "admin");
    eventually("it follows", || enforced(&late) == latest);
}

#[test]
fn a_parameter_that_is_not_honoured_is_named_in_the_log_and_by_doctor() {
    let database = Postgres::empty();
    let (site, url) = (Site::on(&database, ""), database.url() + "?channel_binding=require&sslpassword=hunter2");
    let (log, checkup) = (site.start_with(&[("DATABASE_URL", &url)]).log(), doctor(&site, &url).ok());
    for text in [log, checkup] {
        assert!(text.contains("channel_binding is ignored") && !text.contains("hunter2"), "{text}");
    }
}

#[test]
fn sql_ascii_is_refused_unless_it_is_in_use_already() {
    let database = Postgres::with_encoding("SQL_ASCII");
    let refused = Run::of(Site::binary().arg("migrate").env("TAGWARD_DATABASE_URL", database.url()), "");
    assert!(refused.code != 0 && refused.err.contains("SQL_ASCII") && refused.err.contains("createdb"), "{refused:?}");

    database.sql(include_str!("../../crates/store/migrations/postgres/0001_initial.sql"));
    let site = Site::on(&database, "");
    for run in [site.run(&["migrate"]), site.run(&["doctor"])] {
        assert!(run.code == 0 && (run.out + &run.err).contains("pg_dump"));
    }
    let replica = site.start();
    site.add_user("Ölmann", &["operators"]);
    let install = |cluster: &str| {
        site.write("policy.yaml", &plant("brewing").replace("cluster: plant", &format!("cluster: {cluster}")));
        site.run_at(&replica, &["apply", "policy.yaml"])
    };
    install("plant").ok();
    install("Köln").ok();
    assert_eq!(replica.gateway.reason(&replica.gateway.sign_in("Ölmann"), "Write", LEVEL), "granted");
    let refused = install("Ölwerk");
    assert!(refused.err.contains("`Ölwerk`") && refused.err.contains("SQL_ASCII"), "{refused:?}");

    let moved = Postgres::empty();
    moved.sql(&database.dump().replace("client_encoding = 'SQL_ASCII'", "client_encoding = 'UTF8'"));
    let replica = site.start_with(&[("DATABASE_URL", &moved.url()), ("DATA_DIR", "moved")]);
    site.run_at(&replica, &["apply", "policy.yaml"]).ok();
    site.run_at(&replica, &["audit", "verify"]).ok();
}
