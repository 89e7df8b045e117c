//! What a decision on a prepared scope costs from C and from .NET, beside the Rust mirror. `run.sh` runs it.
//!
//! Each language has a process and a mirror of its own. `languages.c` and the .NET program do what `turn` does here:
//! for each line of input they take one turn, and print its figures.

use std::{
    env,
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use rustix::time::{ClockId, clock_gettime};
use tagward_bench::{
    Fallible,
    table::{self, Target},
    timing::by_turns,
    workload::{Asked, USER, USUAL_ROWS, Workload},
};
use tagward_client::{Client, Mirror, OpenSession, Operation, Session};
use tagward_testbed::{PASSWORD, Site};

const ROUNDS: usize = 31;
/// Turns that do not count, in which .NET compiles the loop with optimisation.
const WARM_UP: usize = 5;
/// With writes, a turn has so many questions, so that its audit records fit the mirror's preallocated queue.
const MIXED: usize = 5000;
/// So few questions stay in the caches. A decision is then at its cheapest, and the call into the library weighs most.
const FEW: usize = 10;

/// The figures of one turn's timed pass.
struct Turn {
    seconds_each: f64,
    allowed: usize,
    /// Calls of the allocator in C, and bytes on the managed heap in .NET.
    allocated: u64,
}

fn thread_seconds() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// A pass asks the questions `repeats` times. Two take the caches over from the contestant before; the third is timed.
fn turn(session: &Session, questions: &[Asked], repeats: usize) -> Turn {
    let once = |_| questions.iter().filter(|(operation, scope)| session.authorize(*operation, scope).allows()).count();
    let pass = || (0..repeats).map(once).sum();
    (0..2).for_each(|_| _ = std::hint::black_box(pass()));
    let began = thread_seconds();
    let allowed = pass();
    Turn { seconds_each: (thread_seconds() - began) / (repeats * questions.len()) as f64, allowed, allocated: 0 }
}

/// A contestant in another language. It ends when its input does.
struct Program(Child, BufReader<ChildStdout>);

impl Program {
    fn start(command: &mut Command) -> Fallible<Self> {
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(process.stdout.take().ok_or("no output")?);
        Ok(Self(process, output))
    }

    /// A turn of the questions on these lines of the file.
    fn turn(&mut self, first: usize, count: usize, repeats: usize) -> Fallible<Turn> {
        writeln!(self.0.stdin.as_ref().ok_or("no input")?, "{first} {count} {repeats}")?;
        let mut line = String::new();
        self.1.read_line(&mut line)?;
        let [nanoseconds, allowed, allocated] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(format!("a contestant answered {line:?}").into());
        };
        let seconds_each = nanoseconds.parse::<f64>()? / 1e9 / (repeats * count) as f64;
        Ok(Turn { seconds_each, allowed: allowed.parse()?, allocated: allocated.parse()? })
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

fn main() -> Fallible {
    let named = |name: &str| env::var(name).map_err(|_| format!("{name} is not set: run `make bench-libtagward`"));
    let (workload, site) =
        (Workload::new(USUAL_ROWS)?, Site::set_up_by(named("SERVICE")?.into(), "sessions.max_staleness = '1h'"));
    site.add_user(USER, &workload.groups.iter().map(String::as_str).collect::<Vec<_>>());
    let (key, replica) = (site.key("mirror", "--role gateway --mirror"), site.start());
    replica.admin.install(&serde_json::to_string(&workload.document)?);

    let reads = workload.questions.iter().map(|(_, scope)| (Operation::Read, scope.clone()));
    let questions: Vec<Asked> = workload.questions.iter().take(MIXED).cloned().chain(reads).collect();
    let (mixed, reads) = questions.split_at(MIXED);
    site.write(
        "questions",
        &questions.iter().map(|(operation, scope)| format!("{operation} {scope}\n")).collect::<String>(),
    );
    let start = |command: &mut Command| {
        command.arg(site.path("questions")).args([replica.url(), USER, PASSWORD]).env("TAGWARD_KEY", &key);
        Program::start(command)
    };
    let mut c = start(&mut Command::new(named("C_PROGRAM")?))?;
    let mut dotnet = start(Command::new(named("DOTNET")?).arg(named("DOTNET_PROGRAM")?))?;

    let (runtime, cluster) = (tokio::runtime::Runtime::new()?, workload.document.cluster.clone());
    let mirror = runtime.block_on(Mirror::connect(Client::builder([replica.url()], &key).build()?, cluster.clone()))?;
    let session = runtime.block_on(mirror.open(OpenSession::with_password(cluster, USER, PASSWORD)))?;

    table::head();
    let (mut allocated, mut decisions) = ([0; 2], 0);
    for (what, first, questions, repeats) in [
        ("reads", MIXED, reads, 1),
        ("one write in ten", 0, mixed, 1),
        ("ten reads over and over", MIXED, reads.split_at(FEW).0, reads.len() / FEW),
    ] {
        let mut rust = || {
            let turn = turn(&session, questions, repeats);
            runtime.block_on(mirror.flush())?;
            Ok(turn)
        };
        let count = questions.len();
        let (mut c, mut dotnet) = (|| c.turn(first, count, repeats), || dotnet.turn(first, count, repeats));
        let [rust, in_c, in_dotnet] = by_turns(WARM_UP + ROUNDS, [&mut rust, &mut c, &mut dotnet])?;
        decisions += ROUNDS * repeats * count;
        let times = |turns: &[Turn]| turns.iter().skip(WARM_UP).map(|turn| turn.seconds_each).collect::<Vec<_>>();
        for ((name, turns, most), allocated) in [("C", in_c, 1.2), (".NET", in_dotnet, 2.0)].iter().zip(&mut allocated)
        {
            if turns.iter().zip(&rust).any(|(theirs, ours)| theirs.allowed != ours.allowed) {
                return Err(format!("{name} does not allow as many questions as the Rust mirror").into());
            }
            *allocated += turns.iter().skip(WARM_UP).map(|turn| turn.allocated).sum::<u64>();
            let row = format!("A decision from {name} ÷ the Rust mirror, {what}");
            table::times(&row, &times(turns), &times(&rust), Target::AtMost(*most));
        }
    }
    let [in_c, in_dotnet] = allocated;
    println!(
        "\nIn {decisions} timed decisions each, C allocated {in_c} times and .NET {in_dotnet} managed bytes (target: 0)."
    );
    Ok(())
}
