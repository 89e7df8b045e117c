//! The allocator, and having it hand free memory back.

use std::{hint::black_box, io, thread, time::Duration};

/// A request makes many small allocations, and a large trie is read faster from the huge pages that this one asks for.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Loading a policy takes several times the memory that is kept. The allocator returns the rest only when something
/// large is next freed, which in a quiet replica is never. So this frees something large every second.
pub(crate) fn keep_returning_memory() -> io::Result<()> {
    let prompt = || {
        loop {
            thread::sleep(Duration::from_secs(1));
            drop(black_box(Vec::<u8>::with_capacity(1 << 20)));
        }
    };
    thread::Builder::new().name("allocator".into()).spawn(prompt).map(drop)
}
