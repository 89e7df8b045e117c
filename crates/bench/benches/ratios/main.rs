//! What decisions and requests cost, as ratios within one run. `make bench` runs it.

mod decision;
mod requests;
mod revocation;
mod workload;

use tagward_client::{Client, Mirror, OpenSession};
use tagward_core::Question;
use tagward_testbed::{PASSWORD, Postgres, Site};

use crate::workload::{USER, Workload};

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

enum Target {
    None,
    AtMost(f64),
    AtLeast(f64),
}

/// Prints two times in seconds, their ratio, and whether that meets its target.
fn row(what: &str, first: f64, second: f64, target: Target) {
    let ratio = first / second;
    let judged = |words: &str, bound: f64, met: bool| format!("{words} {bound}{}", if met { "" } else { "  MISSED" });
    let target = match target {
        Target::None => String::new(),
        Target::AtMost(bound) => judged("at most", bound, ratio <= bound),
        Target::AtLeast(bound) => judged("at least", bound, ratio >= bound),
    };
    let [first, second] = [first, second].map(|seconds| format!("{:.3?}", std::time::Duration::from_secs_f64(seconds)));
    println!("{what:48}{first:>12}{second:>12}{ratio:8.2}  {target}");
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied().unwrap_or_default()
}

fn main() -> Fallible<()> {
    let workload = Workload::new()?;
    let (policy, who) = workload.compile(&workload.document)?;
    let allowed = |(operation, scope): &&(_, _)| policy.decide(&who, &Question::new(*operation, scope)).allows();
    let (rows, scopes, allowed) =
        (policy.rows(), workload.questions.len(), workload.questions.iter().filter(allowed).count());
    println!("{rows} rows; a user in {} groups; {scopes} different scopes, {allowed} allowed", workload.groups.len());

    let database = Postgres::empty();
    let site = Site::on(&database, "sessions.max_staleness = '1h'");
    site.add_user(USER, &workload.groups.iter().map(String::as_str).collect::<Vec<_>>());
    let (key, replica) = (site.key("mirror", "--role gateway --mirror"), site.start());
    replica.admin.install(&serde_json::to_string(&workload.document)?);
    requests::run(&workload, &site)?;

    let (runtime, cluster) = (tokio::runtime::Runtime::new()?, workload.document.cluster.clone());
    let (_mirror, session) = runtime.block_on(async {
        let mirror = Mirror::connect(Client::builder([replica.url()], &key).build()?, cluster.clone()).await?;
        let session = mirror.open(OpenSession::with_password(cluster, USER, PASSWORD)).await?;
        Fallible::Ok((mirror, session))
    })?;
    revocation::run(&workload, &replica, &session, &runtime)?;
    decision::run(&workload, &session)
}
