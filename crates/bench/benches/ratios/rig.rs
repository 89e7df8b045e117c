//! The real binary on PostgreSQL, with a workload's policy and user.

use tagward_bench::{
    Fallible,
    workload::{USER, Workload},
};
use tagward_core::{Document, Grant, Path, Permissions};
use tagward_testbed::{Postgres, Replica, Site};

pub(crate) struct Rig {
    pub(crate) site: Site,
    pub(crate) database: Postgres,
}

impl Rig {
    /// No policy is installed yet. The server is its own, so that nothing is left over from another section.
    pub(crate) fn new(workload: &Workload) -> Self {
        let database = Postgres::private();
        let site = Site::on(&database, "sessions.max_staleness = '1h'");
        site.add_user(USER, &workload.groups.iter().map(String::as_str).collect::<Vec<_>>());
        Self { site, database }
    }

    /// A replica with a data directory of its own.
    pub(crate) fn start(&self, name: &str) -> Replica {
        self.site.start_with(&[("DATA_DIR", name)])
    }
}

/// The seconds that these `\copy` commands take in psql, without its start.
pub(crate) fn copy(database: &Postgres, commands: &str) -> Fallible<f64> {
    Ok(timings(&database.sql(&format!("\\timing on\n{commands}")))?.into_iter().sum())
}

/// The seconds that psql reports for each command.
pub(crate) fn timings(output: &str) -> Fallible<Vec<f64>> {
    let times = output.lines().filter_map(|line| line.strip_prefix("Time: ")?.split(' ').next());
    times.map(|milliseconds| Ok(milliseconds.parse::<f64>()? / 1e3)).collect()
}

/// The document in JSON, with and without one more row, which lets the user AddNode anywhere.
pub(crate) fn with_and_without_a_right(document: &Document) -> Fallible<[String; 2]> {
    let mut more = document.clone();
    more.grants.push(Grant::allow(format!("user:{USER}").parse()?, Path::root(), Permissions::AddNode));
    Ok([serde_json::to_string(&more)?, serde_json::to_string(document)?])
}
