//! The directory's service password is rotated under running replicas.

use tagward_testbed::{PASSWORD, Proxy, Replica, Site, Slapd, eventually};

use crate::machine::Machine;

const REFUSED: &str = "tagward_directory_password_refused";

#[test]
fn replicas_restarts_and_doctor_together_do_not_lock_the_account() {
    let ldap = Slapd::start();
    ldap.set(&format!("cn=default,ou=policies,{}", Slapd::BASE), "pwdMaxFailure", "5");
    let proxies = [(); 3].map(|()| Proxy::start(ldap.port()));
    let settings = ldap.settings_through(&proxies.each_ref().map(Proxy::port));
    let site =
        Site::embedded(&settings.replace(&format!("bind_password = {PASSWORD:?}"), "bind_password_file = 'secret'"));
    let other = Site::embedded(&settings);
    site.write("secret", PASSWORD);
    let machine = Machine::new(&site, "data");
    let start = || {
        let replica = Replica::launch(machine.host(site.command(&["serve"])), &site);
        replica.wait_until_ready();
        replica
    };
    let status = |replica: &Replica| replica.gateway.try_sign_in("alice", PASSWORD).status;
    let (mut first, second) = (start(), other.start());
    for replica in [&first, &second] {
        eventually("it signs in", || status(replica) == 201);
    }

    ldap.set("svc", "userPassword", "rotated");
    for proxy in &proxies {
        proxy.cut();
        proxy.restore();
    }
    for replica in [&first, &second] {
        assert_eq!((status(replica), replica.metric(REFUSED, &[])), (503, 3.0));
        assert!(replica.log().contains("the directory refuses the service account's password"));
    }
    for _ in 0..3 {
        first.stop();
        first = start();
        assert_eq!(status(&first), 503);
        let report = site.run(&["doctor"]).out;
        assert!(report.contains("this password is not tried again before"), "{report}");
    }
    machine.set_clock("+63m");
    assert_eq!((status(&first), ldap.wrong_passwords("svc")), (503, 2));
    machine.set_clock("+70m");
    eventually("it tries once more", || first.log().contains("the directory refuses"));
    assert_eq!((status(&first), ldap.wrong_passwords("svc")), (503, 3));

    site.write("secret", "rotated");
    eventually("the new password is tried unasked", || first.metric(REFUSED, &[]) == 0.0);
    eventually("it signs in", || status(&first) == 201);

    ldap.set("svc", "userPassword", PASSWORD);
    let files = std::fs::read_dir(other.path("data")).unwrap().map(|file| file.unwrap().path());
    files
        .filter(|file| file.to_string_lossy().contains("ldap-refused-"))
        .for_each(|file| std::fs::remove_file(file).unwrap());
    eventually("the same password is tried again", || status(&second) == 201);
}
