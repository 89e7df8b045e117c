//! The old command line and the old client work against the new service, and the new client against the old one.

use serde_json::json;
use tagward_testbed::{Replica, Site, eventually, is_kept};

use crate::{
    plant::{LEVEL, SECURED, await_records, policy, sign},
    programs::{Version, printed, run},
};

#[test]
fn the_old_command_line_manages_the_new_service() {
    let mut site = Version::New.site(None);
    let new = site.start();
    site.program = Version::Old.tagward();
    ["brewing", "packing"].iter().for_each(|area| site.write(&format!("{area}.yaml"), &policy(area)));
    let says = |command: &str, expected: &str| {
        let text = run(&site, &new, command).ok();
        assert!(text.contains(expected), "`tagward {command}` did not print {expected:?}:\n{text}");
    };
    run(&site, &new, "ready").ok();
    run(&site, &new, "apply brewing.yaml --yes").ok();
    let alice = new.gateway.sign_in("alice");
    sign(&new.gateway, &alice, "topping-up");
    says("plan packing.yaml", "uns/packing");
    run(&site, &new, "apply packing.yaml --yes --message moved").ok();
    assert_eq!(new.gateway.reason(&alice, "Read", LEVEL), "no_grant");
    run(&site, &new, "rollback --yes").ok();
    assert_eq!(new.gateway.reason(&alice, "Read", LEVEL), "granted");
    says("generations", "moved");
    says("export", "uns/brewing");
    says(&format!("who-can Write {LEVEL} --people"), "alice");
    says("what-can alice", "uns/brewing");
    says("sessions", &alice);
    says("doctor", "the embedded store answers");
    says("keys list", "gateway");
    says("users list", "alice");
    says("audit --user alice", "signed by alice (topping-up)");
    says("audit --all --format csv", "topping-up");
    says("audit verify", "admin");
    run(&site, &new, "sessions close --user alice --yes").ok();
    assert_eq!(new.gateway.reason(&alice, "Read", LEVEL), "unknown_session");
    site.write("faulty.yaml", &policy("brewing").replace("Read,", "Raed,"));
    let refused = run(&site, &new, "apply faulty.yaml --yes");
    assert!(refused.code != 0 && refused.err.contains("Raed"), "{refused:?}");

    // A script that reads the old command line's JSON can read the new one's.
    let commands = ["generations", "export", "what-can alice", "audit --kind admin", "plan packing.yaml"];
    let before = commands.map(|command| json!(printed(&site, &new, command)));
    site.program = Version::New.tagward();
    for (command, before) in commands.iter().zip(before) {
        let after = json!(printed(&site, &new, command));
        assert!(is_kept(&before, &after), "{command} printed {after} and not {before}");
    }
}

fn mirror_follows_and_reports(client: Version, site: &Site) {
    let key = site.key("mirror", "--role gateway --mirror");
    let service: Replica = site.start();
    service.admin.install(&policy("brewing"));
    let mut gateway = client.mirror_gateway(&service, &key);
    assert_eq!(gateway.ask(&format!("Write {LEVEL}")), "granted");
    assert_eq!(gateway.ask(&format!("Call {LEVEL}")), "no_grant");
    assert_eq!(gateway.ask(&format!("sign {SECURED}")), "granted");
    assert_eq!(gateway.ask("flush"), "flushed");
    let records = await_records(&service, "kind=decision&user=alice", 3);
    for (operation, scope, verdict) in
        [("Write", LEVEL, "Allow"), ("Call", LEVEL, "NotGranted"), ("Write", SECURED, "Allow")]
    {
        let expected = json!({ "gateway": "mirror", "operation": operation, "scope": scope, "verdict": verdict });
        assert!(records.iter().any(|record| is_kept(&expected, record)), "{expected} is not in {records:#?}");
    }

    service.admin.install(&policy("packing"));
    eventually("the mirror has the new generation", || gateway.ask("generation") == "2");
    assert_eq!(gateway.ask(&format!("Read {LEVEL}")), "no_grant");
    assert_eq!(gateway.ask("Read uns/packing"), "granted");
    run(site, &service, "sessions close --user alice --yes").ok();
    eventually("the mirror hears of the close", || gateway.ask("Read uns/packing") == "unknown_session");
}

#[test]
fn the_old_mirror_works_against_the_new_service() {
    mirror_follows_and_reports(Version::Old, &Version::New.site(None));
}

#[test]
fn the_new_mirror_works_against_the_old_service() {
    mirror_follows_and_reports(Version::New, &Version::Old.site(None));
}
