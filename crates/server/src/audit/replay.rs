//! Moves the spool into the database. Signed writes go first, so they are not held up by a backlog.

use std::time::Duration;

use super::{
    metrics::Metrics,
    records::batch_weight,
    sink::Sink,
    spool::{Claimed, Priority},
};

const PAUSE: Duration = Duration::from_millis(250);

pub(super) async fn replay_for_ever(sink: Sink, metrics: Metrics) {
    let replay = |priority| Replay { sink: sink.clone(), metrics: metrics.clone(), priority, file: None };
    let (mut high, mut normal) = (replay(Priority::High), replay(Priority::Normal));
    loop {
        // A trickle of signed writes takes turns with the other records. A backlog of them goes before all of those.
        let moved = match high.step().await {
            Step::Part => true,
            Step::Failed => false,
            first => matches!(normal.step().await, Step::Part | Step::WholeFile) || first == Step::WholeFile,
        };
        if !moved {
            tokio::time::sleep(PAUSE).await;
        }
    }
}

/// What one transaction of a replay moved.
#[derive(PartialEq, Eq)]
enum Step {
    Nothing,
    /// A part of a file, which may be its last.
    Part,
    WholeFile,
    /// The failure has been counted and logged.
    Failed,
}

struct Replay {
    sink: Sink,
    metrics: Metrics,
    priority: Priority,
    /// The file that is being replayed, and how many of its batches the database has.
    file: Option<(Claimed, usize)>,
}

impl Replay {
    async fn step(&mut self) -> Step {
        let (Sink { appender, spooler }, priority) = (&self.sink, self.priority);
        let (claimed, done) = match self.file.take() {
            Some(file) => file,
            None => match spooler.run(move |spool| spool.claim(priority)).await {
                Ok(Some(claimed)) => (claimed, 0),
                Ok(None) | Err(_) => return Step::Nothing,
            },
        };
        let (rest, mut bytes) = (claimed.contents.batches.get(done..).unwrap_or_default(), 0);
        let (turn, budget) = (appender.turn().await, appender.budget());
        let fitting = rest.iter().take_while(|batch| {
            let is_first = bytes == 0;
            bytes += batch_weight(batch);
            is_first || bytes <= budget
        });
        let (piece, later) = rest.split_at(fitting.count());
        if turn.append(piece, priority).await.is_err() {
            self.file = Some((claimed, done));
            return Step::Failed;
        }
        if !later.is_empty() {
            let done = done + piece.len();
            self.file = Some((claimed, done));
            return Step::Part;
        }
        let lost = claimed.contents.lost;
        if spooler.run(move |_| claimed.remove()).await.is_err() {
            return Step::Nothing;
        }
        if lost > 0 {
            self.metrics.dropped.inc_by(lost);
            tracing::error!(lost, "part of the audit spool was damaged; a gap record marks the place");
        }
        if done == 0 { Step::WholeFile } else { Step::Part }
    }
}
