//! The time and memory of compiling a million rows, and ten times that.

use std::time::Duration;

use tagward_bench::{
    Fallible,
    table::{self, Target, Unit},
    timing::{by_turns, seconds},
    workload::{MILLION, Workload},
};
use tagward_core::{Document, Policy};

use crate::{hash_trie::HashTrie, machine};

pub(crate) fn run() -> Fallible {
    let usual = Workload::new(MILLION)?.document;
    let bytes = bytes_per_row(&usual, 10)?;
    let [ours, plain] = by_turns(7, [&mut || compile(&usual), &mut || seconds(|| Ok(HashTrie::new(&usual)))])?;
    table::times("Compiling 1,000,000 rows ÷ building a plain hash trie", &ours, &plain, Target::AtMost(3.0));
    table::budget("A compiled row ÷ its budget", bytes, 150.0);

    let large = Workload::new(10 * MILLION)?.document;
    let [tenfold, once] = by_turns(3, [&mut || compile(&large), &mut || compile(&usual)])?;
    table::times("Compiling 10,000,000 rows ÷ 1,000,000", &tenfold, &once, Target::None);
    let tenfold = bytes_per_row(&large, 3)?;
    table::row("A compiled row among 10,000,000 ÷ among 1,000,000", Unit::Bytes, &[tenfold], &[bytes], Target::None);
    Ok(())
}

pub(crate) fn compile(document: &Document) -> Fallible<f64> {
    seconds(|| Ok(Policy::compile(document)?))
}

/// What the process grows by for each further copy that it keeps.
fn bytes_per_row(document: &Document, copies: usize) -> Fallible<f64> {
    let mut kept = Vec::new();
    let mut with = |more: usize| {
        kept.extend((0..more).map(|_| Policy::compile(document)));
        // The allocator hands free memory back after a delay.
        std::thread::sleep(Duration::from_secs(2));
        drop(std::hint::black_box(vec![0_u8; 64 << 20]));
        machine::resident(std::process::id())
    };
    let (before, after) = (with(1)?, with(copies)?);
    Ok((after - before) / (copies * document.rows()) as f64)
}
