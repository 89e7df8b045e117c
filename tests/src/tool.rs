//! Runs the command-line tools that set up a directory server.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

/// The password of every account in the test directories.
pub const PASSWORD: &str = "Passw0rd!";

/// Gives the command's output, or fails the test with what it said or with the package to install.
pub(crate) fn run(command: &mut Command, input: &str, package: &str) -> String {
    let program = command.get_program().to_owned();
    let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    assert!(started.is_ok(), "cannot run {program:?}: install the package {package}");
    let mut child = started.expect("checked above");
    let mut stdin = child.stdin.take().expect("a pipe");
    let output = std::thread::scope(|scope| {
        // On a thread of its own, since a long input can fill the output pipe first.
        scope.spawn(move || stdin.write_all(input.as_bytes()));
        child.wait_with_output().expect("the tool's output")
    });
    assert!(output.status.success(), "{program:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Applies LDIF over LDAPS. A record without a `changetype` is added.
pub(crate) fn apply_ldif(url: &str, ca_file: &Path, administrator: &str, ldif: &str) {
    let mut command = Command::new("ldapmodify");
    command.env("LDAPTLS_CACERT", ca_file).args(["-a", "-x", "-H", url, "-D", administrator, "-w", PASSWORD]);
    run(&mut command, ldif, "ldap-utils");
}

/// The `objectSid` of an entry, as text.
pub(crate) fn read_sid(url: &str, ca_file: &Path, administrator: &str, dn: &str) -> String {
    let (folder, mut command) = (tempfile::tempdir().expect("a temporary folder"), Command::new("ldapsearch"));
    command.env("LDAPTLS_CACERT", ca_file).args(["-x", "-H", url, "-D", administrator, "-w", PASSWORD]);
    // This writes the binary value to a file.
    run(command.args(["-tt", "-T"]).arg(folder.path()).args(["-s", "base", "-b", dn, "objectSid"]), "", "ldap-utils");
    let file = folder.path().read_dir().expect("the folder").flatten().next().expect("the entry has a SID");
    let bytes = std::fs::read(file.path()).expect("the value");
    let parts = bytes.as_chunks().0.iter().skip(2).map(|part| format!("-{}", u32::from_le_bytes(*part)));
    format!("S-1-5{}", parts.collect::<String>())
}

/// The LDIF that adds, replaces or deletes (the `action`) one value of an attribute.
pub(crate) fn change(dn: &str, action: &str, attribute: &str, value: &str) -> String {
    format!("dn: {dn}\nchangetype: modify\n{action}: {attribute}\n{attribute}: {value}\n\n")
}

/// The `[ldap]` table for a test directory, whose people and groups are in units of those names below `base`.
pub(crate) fn ldap_table(flavor: &str, ports: &[u16], ca_file: &Path, bind_dn: &str, base: &str) -> String {
    let urls: Vec<_> = ports.iter().map(|port| format!("ldaps://127.0.0.1:{port}")).collect();
    format!(
        "[ldap]\nflavor = {flavor:?}\nurls = {urls:?}\nca_file = {ca_file:?}\nbind_dn = {bind_dn:?}\n\
         bind_password = {PASSWORD:?}\nuser_base = \"ou=people,{base}\"\ngroup_base = \"ou=groups,{base}\"\n"
    )
}
