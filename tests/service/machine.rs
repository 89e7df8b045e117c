//! The machine that a replica runs on, with a wall clock that can step and a disk that can fill.

use std::{fs, path::PathBuf, process::Command};

use tagward_testbed::{Run, Site};
use tempfile::TempDir;

pub(crate) struct Machine {
    dir: TempDir,
    disk: PathBuf,
    faketime: String,
}

impl Machine {
    /// Its disk holds the site's folder `data_dir`.
    pub(crate) fn new(site: &Site, data_dir: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut compile = Command::new("cc");
        compile.args(["-shared", "-fPIC", "-xc", "-", "-o"]).arg(dir.path().join("full_disk.so"));
        Run::of(&mut compile, include_str!("full_disk.c")).ok();
        let faketime = Run::of(Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]), "").ok();
        let machine = Self { dir, disk: site.path("").canonicalize().unwrap().join(data_dir), faketime };
        machine.set_clock("+0");
        machine
    }

    /// The command, to be run on this machine.
    pub(crate) fn host(&self, mut command: Command) -> Command {
        let file = |name| self.dir.path().join(name);
        command.env("LD_PRELOAD", format!("{} {}", self.faketime.trim(), file("full_disk.so").display()));
        command.env("FAKETIME_TIMESTAMP_FILE", file("clock"));
        command.envs(["NO_CACHE", "DONT_FAKE_MONOTONIC", "DISABLE_SHM"].map(|name| (format!("FAKETIME_{name}"), "1")));
        command.env("FULL_DISK_DIR", &self.disk).env("FULL_DISK_FLAG", file("full"));
        command
    }

    /// Steps the wall clock to an offset from the true time, such as `-1h`.
    pub(crate) fn set_clock(&self, offset: &str) {
        fs::write(self.dir.path().join("next"), offset).unwrap();
        fs::rename(self.dir.path().join("next"), self.dir.path().join("clock")).unwrap();
    }

    pub(crate) fn fill_disk(&self) {
        fs::write(self.dir.path().join("full"), "").unwrap();
    }

    pub(crate) fn free_disk(&self) {
        let _ = fs::remove_file(self.dir.path().join("full"));
    }
}
