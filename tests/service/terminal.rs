//! What the command does for a person: questions, colour and progress on a terminal.

use std::{
    io::{Read, Write},
    process::{Command, Stdio},
};

use tagward_testbed::{Replica, Site};

use crate::{plans::DAY, policy};

/// Runs a command on a pseudo-terminal, types what `answer` gives if it asks, and gives its status and its screen.
fn on_a_terminal(
    site: &Site,
    replica: &Replica,
    arguments: &str,
    answer: impl FnOnce() -> &'static str,
) -> (i32, String) {
    let tagward = site.command(&[]);
    let mut script = Command::new("script");
    script.args(["-qec", &format!("\"$BINARY\" {arguments}"), "/dev/null"]).env("BINARY", tagward.get_program());
    script.envs(tagward.get_envs().filter_map(|(name, value)| Some((name, value?)))).env("TAGWARD_URL", replica.url());
    script.envs([("TERM", "xterm"), ("SHELL", "/bin/sh")]).env_remove("NO_COLOR").current_dir(site.path(""));
    let mut child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut keys, mut shown) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let (mut screen, mut byte) = (Vec::new(), [0]);
    while !screen.ends_with(b"[y/N] ") && shown.read(&mut byte).unwrap() == 1 {
        screen.extend(byte);
    }
    if screen.ends_with(b"[y/N] ") {
        keys.write_all(answer().as_bytes()).unwrap();
    }
    shown.read_to_end(&mut screen).unwrap();
    (child.wait().unwrap().code().unwrap(), String::from_utf8(screen).unwrap())
}

#[test]
fn apply_asks_on_a_terminal_and_never_overwrites_a_change_made_meanwhile() {
    let site = Site::embedded("");
    let replica = site.start();
    let current = || replica.admin.get("/v1/clusters").expect(200)["clusters"][0]["generation"].as_u64().unwrap();
    replica.admin.install(&policy(&[DAY]));
    site.write("p.yaml", &policy(&[]));
    // No, only Enter, and the end of input.
    for typed in ["n\n", "\n", "\x04"] {
        let (code, screen) = on_a_terminal(&site, &replica, "apply p.yaml", || typed);
        assert!(code == 1 && screen.contains("Nothing was installed.") && current() == 1, "{screen}");
        assert!(screen.contains("\x1b[31m- group:day loses"), "{screen:?}");
    }
    for (command, other) in [("apply p.yaml", "a"), ("rollback", "b")] {
        let (code, screen) = on_a_terminal(&site, &replica, command, || {
            replica.admin.install(&policy(&[DAY, &format!("to: 'user:{other}', at: uns, allow: [Read]")]));
            "y\n"
        });
        assert!(code == 2 && screen.contains("the policy changed after the plan was made"), "{screen}");
    }
    assert_eq!(current(), 3);
    let (code, screen) = on_a_terminal(&site, &replica, "apply p.yaml", || "Yes\n");
    assert!(code == 0 && screen.contains("Installed generation 4") && screen.contains(" planning ("), "{screen:?}");
    let (code, screen) = on_a_terminal(&site, &replica, "rollback --yes", || panic!("it asked"));
    assert!(code == 0 && current() == 5, "{screen}");
}
