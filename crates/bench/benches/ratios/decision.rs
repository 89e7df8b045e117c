//! What one decision costs in process: with the model's features, in the mirror, and in a plain hash trie.

use std::{
    collections::{HashMap, HashSet},
    hint::black_box,
    time::{Duration, Instant},
};

use tagward_client::Session;
use tagward_core::{Document, Operation, Path, Permissions, Question, Scope};

use crate::{
    Fallible, Target, row,
    workload::{Workload, with_features},
};

const ROUNDS: usize = 15;
const SLICE: usize = 250;

/// The obvious design: a hash map of children at each node, and grants that go by the group's name.
#[derive(Default)]
struct HashTrie {
    children: HashMap<String, HashTrie>,
    grants: Vec<(String, Permissions, Permissions)>,
}

impl HashTrie {
    fn new(document: &Document) -> Self {
        let mut root = Self::default();
        for grant in &document.grants {
            let segments = grant.at.iter().flat_map(Path::segments);
            let node = segments.fold(&mut root, |node, segment| node.children.entry(segment.key().into()).or_default());
            let (allow, deny) = (grant.allow.unwrap_or_default(), grant.deny.unwrap_or_default());
            node.grants.extend(grant.to.iter().map(|to| (to.to_string(), allow, deny)));
        }
        root
    }

    fn allows(&self, groups: &HashSet<String>, needed: Permissions, path: &Path) -> bool {
        let (mut node, mut allowed, mut denied) = (self, Permissions::empty(), Permissions::empty());
        for segment in path.segments() {
            let Some(child) = node.children.get(segment.key()) else { break };
            for (_, allow, deny) in child.grants.iter().filter(|(to, ..)| groups.contains(to)) {
                (allowed, denied) = (allowed | *allow, denied | *deny);
            }
            node = child;
        }
        allowed.contains(needed) && !denied.intersects(needed)
    }
}

/// Asks every question once, and keeps in `best` the shortest time yet for each slice of them.
///
/// A slice is much shorter than a turn on the processor, so other work on the machine hardly shows in its best time.
fn pass(questions: &[(Operation, Scope)], best: &mut [Duration], allows: impl Fn(Operation, &Scope) -> bool) {
    for (slice, best) in questions.chunks(SLICE).zip(best) {
        let start = Instant::now();
        black_box(black_box(slice).iter().filter(|(operation, scope)| allows(*operation, scope)).count());
        *best = start.elapsed().min(*best);
    }
}

/// `mirrored` is the user's session in a mirror of the workload's policy.
pub(crate) fn run(workload: &Workload, mirrored: &Session) -> Fallible<()> {
    let Workload { document, groups, questions } = workload;
    let (trie, held) = (HashTrie::new(document), groups.iter().map(|name| format!("group:{name}")).collect());
    let plain = |operation: Operation, scope: &Scope| {
        scope.path().is_some_and(|path| trie.allows(&held, operation.needs(None), path))
    };
    let ours = |document: &Document| -> Fallible<_> {
        let (policy, who) = workload.compile(document)?;
        Ok(move |operation, scope: &Scope| policy.decide(&who, &Question::new(operation, scope)).allows())
    };
    let bare = ours(document)?;
    let elsewhere = ours(&with_features(document.clone(), "galaxy")?)?;
    let in_play = ours(&with_features(document.clone(), "uns")?)?;
    let mirror = |operation, scope: &Scope| mirrored.authorize(operation, scope).allows();
    let agreed = |(operation, scope): &(Operation, Scope)| {
        let answers = [&bare, &elsewhere, &in_play].map(|allows| allows(*operation, scope));
        answers.into_iter().chain([mirror(*operation, scope)]).all(|answer| answer == plain(*operation, scope))
    };
    if !questions.iter().all(agreed) {
        return Err("the contestants do not give the same answers".into());
    }
    // The mirror reports refusals and writes, and an allowed read is what a subscription asks all day.
    let reads: Vec<_> =
        questions.iter().filter(|(op, scope)| *op == Operation::Read && bare(*op, scope)).cloned().collect();

    let sizes = [questions.len(); 5].into_iter().chain([reads.len(); 2]);
    let mut best: Vec<_> = sizes.clone().map(|size| vec![Duration::MAX; size.div_ceil(SLICE)]).collect();
    for _ in 0..ROUNDS {
        let [a, b, c, d, e, f, g] = best.as_mut_slice() else { break };
        pass(questions, a, &bare);
        pass(questions, b, &elsewhere);
        pass(questions, c, &in_play);
        pass(questions, d, plain);
        pass(questions, e, mirror);
        pass(&reads, f, &bare);
        pass(&reads, g, mirror);
    }
    let each = |(slices, size): (&Vec<Duration>, usize)| slices.iter().sum::<Duration>().as_secs_f64() / size as f64;
    let [bare_time, elsewhere, in_play, plain, mirror, bare_read, mirror_read] =
        <[f64; 7]>::try_from(best.iter().zip(sizes).map(each).collect::<Vec<_>>()).map_err(|_| "seven passes")?;
    row("roles and declarations elsewhere / none", elsewhere, bare_time, Target::AtMost(1.1));
    row("roles and declarations on the path / none", in_play, bare_time, Target::None);
    row("a plain hash trie / the evaluator", plain, bare_time, Target::None);
    row("the mirror / the evaluator, allowed reads", mirror_read, bare_read, Target::AtMost(1.5));
    row("the mirror / the evaluator, all questions", mirror, bare_time, Target::AtMost(1.5));
    Ok(())
}
