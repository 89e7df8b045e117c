//! What one decision costs in process: at each size, beside a plain hash trie, and on two threads.

use tagward_bench::{
    Fallible,
    table::{self, Target, Unit},
    timing::{by_turns, each, pass, seconds},
    workload::{Compiled, MILLION, USUAL_ROWS, Workload},
};

use crate::{
    hash_trie::{self, HashTrie},
    machine,
};

const ROUNDS: usize = 21;
/// For each thread in a round, so that starting it does not count.
const PASSES: usize = 20;

pub(crate) fn run() -> Fallible {
    let sized = |rows| -> Fallible<(Compiled, String)> {
        let workload = Workload::new(rows)?;
        hash_trie::check(&workload)?;
        let (policy, all) = (workload.compile()?, workload.questions.len());
        let allowed = workload.questions.iter().filter(|asked| policy.allows(asked)).count();
        Ok((policy, format!("{}% allowed", allowed * 100 / all)))
    };
    let ((small, few), (usual, some), (large, many)) = (sized(100)?, sized(USUAL_ROWS)?, sized(MILLION)?);
    let Workload { document, groups, questions } = &Workload::new(USUAL_ROWS)?;
    let (trie, groups) = (HashTrie::new(document), groups.iter().cloned().collect());
    let [small, ordinary, large, plain] = by_turns(
        ROUNDS,
        [
            &mut each(questions, |asked| small.allows(asked)),
            &mut each(questions, |asked| usual.allows(asked)),
            &mut each(questions, |asked| large.allows(asked)),
            &mut each(questions, |asked| trie.allows(&groups, asked)),
        ],
    )?;
    table::times("A plain hash trie ÷ a decision", &plain, &ordinary, Target::None);
    table::times(&format!("At 100 rows ({few}) ÷ at 10,000 ({some})"), &small, &ordinary, Target::None);
    table::times(&format!("At 1,000,000 rows ({many}) ÷ at 10,000"), &large, &ordinary, Target::AtMost(3.0));

    let cores = machine::cores()?;
    let rate = |cores: &[usize]| {
        let work = |core: usize| {
            let pinned = machine::pin(None, &[core]);
            (0..PASSES).for_each(|_| pass(questions, &|asked| usual.allows(asked)));
            pinned
        };
        let took = seconds(|| {
            std::thread::scope(|threads| {
                let running: Vec<_> = cores.iter().map(|core| threads.spawn(|| work(*core))).collect();
                running.into_iter().try_for_each(|thread| Ok(thread.join().map_err(|_| "a thread failed")??))
            })
        })?;
        Ok((cores.len() * PASSES * questions.len()) as f64 / took)
    };
    let [two, one] = by_turns(ROUNDS, [&mut || rate(&cores), &mut || rate(&[cores[0]])])?;
    table::row("Decisions on two threads ÷ on one", Unit::PerSecond, &two, &one, Target::AtLeast(1.8));
    Ok(())
}
