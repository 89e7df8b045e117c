//! What outside programs are written against, kept in files so that a change shows in review.
//!
//! After a change that is meant, run the tests with `UPDATE_EXPECT=1`.

use std::process::Command;

use expect_test::expect_file;
use tagward_testbed::{Run, Site};

use crate::manual;

fn tagward(arguments: &[&str]) -> String {
    Run::of(Site::binary().args(arguments), "").ok()
}

/// A command as it is typed, with its help, and then each command below it.
fn helps(call: &str) -> Vec<(String, String)> {
    let help = tagward(&call.split(' ').skip(1).chain(["--help"]).collect::<Vec<_>>());
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help");
    let below = names.flat_map(|name| helps(&format!("{call} {name}")));
    [(call.to_owned(), help.clone())].into_iter().chain(below).collect()
}

#[test]
fn the_openapi_document_is_as_committed() {
    let site = Site::embedded("");
    expect_file![manual::path("docs/openapi.json")].assert_eq(&site.start().with_key("").get("/openapi.json").text);
}

#[test]
fn the_help_is_as_committed() {
    let pages: Vec<_> = helps("tagward").iter().map(|(call, help)| format!("$ {call} --help\n{help}")).collect();
    expect_file![manual::path("tests/snapshots/help.txt")].assert_eq(&pages.join("\n"));
}

#[test]
fn every_command_has_an_example_a_completion_and_a_manual_page() {
    let scripts = ["bash", "zsh", "fish"].map(|shell| tagward(&["completions", shell]));
    Run::of(Command::new("bash").arg("-n"), &scripts[0]).ok();
    let folder = tempfile::tempdir().unwrap();
    let pages = folder.path().join("man1");
    tagward(&["manual", pages.to_str().unwrap()]);
    let commands = helps("tagward");
    assert!(commands.len() > 21, "{commands:?}");
    for (call, help) in &commands[1..] {
        assert!(help.split_once("\nExample").is_some_and(|(_, examples)| examples.contains(call)), "{call}: {help}");
        assert!(scripts.iter().all(|script| script.contains(call.rsplit(' ').next().unwrap())), "{call}");
        let page = std::fs::read_to_string(pages.join(format!("{}.1", call.replace(' ', "-")))).unwrap();
        assert!(page.replace("\\-", "-").contains(call), "{page}");
    }
    let refused = Run::of(Site::binary().arg("manual").arg(pages.join("tagward.1")), "");
    assert!(refused.code == 2 && refused.err.contains("cannot write to"), "{refused:?}");
}
