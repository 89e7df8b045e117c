//! Reads the checkout's files, and runs the commands that the manual prints.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use tagward_testbed::{Run, Site};

pub(crate) fn path(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(file)
}

pub(crate) fn read(file: &str) -> String {
    std::fs::read_to_string(path(file)).unwrap()
}

/// Each code block of a page, as its language and its text.
pub(crate) fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

/// The one shell block of a page that holds `marker`.
#[track_caller]
pub(crate) fn commands(file: &str, marker: &str) -> String {
    let page = read(file);
    let found: Vec<_> = blocks(&page).filter(|(language, text)| *language == "sh" && text.contains(marker)).collect();
    assert_eq!(found.len(), 1, "blocks of {file} with {marker:?}");
    found[0].1.to_owned()
}

/// Puts a test's own addresses and paths in the place of an example's, each of which must be there.
#[track_caller]
pub(crate) fn adapted(example: &str, changes: &[(&str, &str)]) -> String {
    changes.iter().fold(example.to_owned(), |text, (from, to)| {
        assert!(text.contains(from), "{from:?} is not in {text}");
        text.replace(from, to)
    })
}

/// Runs a script in the site's folder, with `tagward` on its path. Every command must succeed.
#[track_caller]
pub(crate) fn run(site: &Site, variables: &[(&str, String)], script: &str) -> String {
    let (tagward, mut bash) = (site.command(&[]), Command::new("bash"));
    for (name, value) in tagward.get_envs() {
        match value {
            Some(value) => bash.env(name, value),
            None => bash.env_remove(name),
        };
    }
    let folder = Path::new(tagward.get_program()).parent().unwrap();
    bash.env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH").unwrap())).envs(variables.to_vec());
    Run::of(bash.args(["-euo", "pipefail", "-c", script]).current_dir(site.path("")), "").ok()
}
