//! Runs `docs/tutorial.md` in one shell, and holds what each step prints against what the page shows.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use tagward_testbed::{Run, Site, lasting_port};

use crate::manual;

const NEXT: &str = "--- next step";

/// Whether `printed` has each line of `shown` in order, where `…` stands for anything.
fn has(printed: &str, shown: &str) -> bool {
    shown.split(['\n', '…']).try_fold(printed, |rest, piece| Some(rest.split_once(piece)?.1)).is_some()
}

#[test]
fn it_leads_from_nothing_to_a_policy_on_postgresql_and_ldap() {
    let [database, directory, service] = [(); 3].map(|()| lasting_port().to_string());
    let ports = [("5544", &*database), ("3890", &directory), ("8470", &service)];
    let page = manual::adapted(&manual::read("docs/tutorial.md"), &ports);
    // What comes before installs the programs.
    let page = page.split_once("\n## 1.").unwrap().1;
    let mut steps: Vec<(&str, &str)> = Vec::new();
    for (language, text) in manual::blocks(page) {
        match language {
            "sh" => steps.push((text, "")),
            _ => steps.last_mut().unwrap().1 = text,
        }
    }
    let script: String = steps.iter().map(|(commands, _)| format!("{commands}echo '{NEXT}'\n")).collect();
    // The last step stops the servers, which must happen after a failure too.
    let script =
        format!("exec 2>&1\nstop() {{ set +e\n{}}}\ntrap '[ $? = 0 ] || stop' EXIT\n{script}", steps.last().unwrap().0);

    // PostgreSQL refuses to run as root, and another user may not see into the checkout.
    let home = tempfile::tempdir().unwrap();
    fs::set_permissions(&home, PermissionsExt::from_mode(0o777)).unwrap();
    let mut copy = Command::new("install");
    Run::of(copy.arg(Site::binary().get_program()).arg(home.path()), "").ok();
    let mut shell = Command::new("setpriv");
    if rustix::process::geteuid().is_root() {
        shell.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
    }
    shell.args(["bash", "-eo", "pipefail", "-c", &script]).current_dir(&home).env_clear();
    let run =
        Run::of(shell.env("HOME", home.path()).env("PATH", format!("{}:/usr/bin:/bin", home.path().display())), "");

    let printed: Vec<&str> = run.out.split(NEXT).collect();
    assert!(run.code == 0 && printed.len() == steps.len() + 1, "{}{}", run.out, run.err);
    for ((commands, shown), printed) in steps.iter().zip(printed) {
        assert!(has(printed, shown), "{commands}printed{printed}and not\n{shown}");
    }
}
