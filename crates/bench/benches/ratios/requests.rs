//! What a request costs a replica on one core: beside bare axum and Cerbos, with its audit record, and in a batch.
//!
//! Every server is on one core. The load and PostgreSQL are on the other.

use std::time::Duration;

use axum::{Json, Router, routing::post, serve::ListenerExt};
use serde_json::{Value, json};
use tagward_api::{Answer, Authorize};
use tagward_bench::{
    Fallible,
    table::{self, Target, Unit},
    timing::by_turns,
    workload::{Asked, USER, USUAL_ROWS, Workload},
};
use tagward_core::{Operation, Reason};
use tagward_testbed::Replica;

use crate::{
    cerbos::Cerbos,
    load::{Load, Spell},
    machine,
    rig::Rig,
};

pub(crate) const CONNECTIONS: usize = 32;
const BATCH: usize = 1000;
const SPELL: Duration = Duration::from_millis(500);

/// Serves a route that parses the same body and decides nothing, on one thread, and gives its port.
fn bare_axum() -> Fallible<u16> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let port = listener.local_addr()?.port();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let answer = async |_: Json<Authorize>| Json(Answer::from(Reason::Granted));
    let serve = async move {
        let listener = tokio::net::TcpListener::from_std(listener)?.tap_io(|stream| _ = stream.set_nodelay(true));
        axum::serve(listener, Router::new().route("/v1/authorize", post(answer))).await
    };
    std::thread::spawn(move || runtime.block_on(serve));
    Ok(port)
}

/// The bodies that ask these questions for a new session of the user.
pub(crate) fn bodies<'a>(replica: &Replica, questions: &'a [Asked]) -> impl Iterator<Item = Value> + Clone + use<'a> {
    let session = replica.gateway.sign_in(USER);
    questions.iter().map(move |(operation, scope)| json!({"session": session, "operation": operation, "scope": scope}))
}

/// The pause lets a server finish what it has put off, which would otherwise slow the next.
fn spell(load: &mut Load) -> impl FnMut() -> Fallible<Spell> {
    || load.saturate(SPELL).inspect(|_| std::thread::sleep(SPELL / 5))
}

fn rates(spells: &[Spell], decisions: usize) -> Vec<f64> {
    spells.iter().map(|spell| spell.per_second * decisions as f64).collect()
}

pub(crate) fn run() -> Fallible {
    let workload = Workload::new(USUAL_ROWS)?;
    let [serving, asking] = machine::cores()?;
    let rig = machine::on_core(asking, || Ok(Rig::new(&workload)))?;
    let (shipped, bare, cerbos) = machine::on_core(serving, || Ok((rig.start("a"), bare_axum()?, Cerbos::start()?)))?;
    shipped.admin.install(&serde_json::to_string(&workload.document)?);
    let (key, questions) = (rig.site.gateway.as_str(), workload.questions.as_slice());
    let singles = |port, bodies| Load::new((port, key, "/v1/authorize"), CONNECTIONS, bodies);

    let allowed = |answer: &Value| answer.get("verdict").is_some_and(|verdict| verdict == "Allow");
    let mut mixed = singles(shipped.port(), bodies(&shipped, questions))?;
    workload.agrees("/v1/authorize", mixed.answers(questions.len())?.iter().map(allowed))?;
    let reads: Vec<Asked> = questions.iter().map(|(_, scope)| (Operation::Read, scope.clone())).collect();
    let session = shipped.gateway.sign_in(USER);
    let batches = reads.chunks(BATCH).map(|chunk| {
        json!({"session": session, "operation": "Read", "scopes": Vec::from_iter(chunk.iter().map(|(_, it)| it))})
    });
    let mut batches = Load::new((shipped.port(), key, "/v1/authorize/batch"), 4, batches)?;
    let answers = batches.answers(questions.len())?;
    let results = answers.iter().filter_map(|answer| answer.get("results")?.as_array()).flatten();
    Workload { questions: reads.clone(), ..workload.clone() }.agrees("a batch", results.map(allowed))?;

    let mut cerbos = cerbos.load(&workload, CONNECTIONS)?;
    let mut bare = singles(bare, bodies(&shipped, questions))?;
    let mut reading = singles(shipped.port(), bodies(&shipped, &reads))?;
    let [bare, mixed, reading, batches, cerbos] = machine::on_core(asking, || {
        let [mut a, mut b, mut c, mut d, mut e] =
            [&mut bare, &mut mixed, &mut reading, &mut batches, &mut cerbos].map(spell);
        by_turns(15, [&mut a, &mut b, &mut c, &mut d, &mut e])
    })?;
    let compare = |what, ours: &[Spell], decisions, theirs: &[Spell], least| {
        table::row(what, Unit::PerSecond, &rates(ours, decisions), &rates(theirs, 1), Target::AtLeast(least));
    };
    let p99 = |spells: &[Spell]| Vec::from_iter(spells.iter().map(|spell| spell.p99));
    compare("`/v1/authorize` ÷ bare axum", &mixed, 1, &bare, 0.85);
    table::times("Its p99 ÷ bare axum's", &p99(&mixed), &p99(&bare), Target::AtMost(1.5));
    compare("`/v1/authorize`, reads only ÷ bare axum", &reading, 1, &bare, 0.85);
    table::times("Its p99 ÷ bare axum's", &p99(&reading), &p99(&bare), Target::AtMost(1.5));
    compare("`/v1/authorize` ÷ Cerbos", &mixed, 1, &cerbos, 20.0);
    compare("Decisions in batches of 1,000 ÷ in single requests", &batches, BATCH, &reading, 40.0);
    queueing(&rig, &workload, &shipped, &reads)
}

/// Allowed reads, on a replica that records them and on one that does not.
fn queueing(rig: &Rig, workload: &Workload, shipped: &Replica, reads: &[Asked]) -> Fallible {
    let (policy, [serving, asking]) = (workload.compile()?, machine::cores()?);
    let settings = [("DATA_DIR", "b"), ("AUDIT__ALLOWED_READS", "true")];
    let recording = machine::on_core(serving, || Ok(rig.site.start_with(&settings)))?;
    let allowed: Vec<Asked> = reads.iter().filter(|asked| policy.allows(asked)).cloned().collect();
    let load = |replica: &Replica| {
        Load::new((replica.port(), &rig.site.gateway, "/v1/authorize"), CONNECTIONS, bodies(replica, &allowed))
    };
    let (mut with, mut without) = (load(&recording)?, load(shipped)?);
    // Most spells this short fall between the writer's turns, so the median is the cost of queueing alone.
    let time = |load: &mut Load| Ok(1.0 / load.saturate(Duration::from_millis(2))?.per_second);
    let [with, without] =
        machine::on_core(asking, || by_turns(1500, [&mut || time(&mut with), &mut || time(&mut without)]))?;
    table::times("A request that queues an audit record ÷ one that does not", &with, &without, Target::AtMost(1.15));
    Ok(())
}
