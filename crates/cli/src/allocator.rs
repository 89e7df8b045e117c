//! The memory allocator, and a task that makes it return free memory to the system.

use std::{hint::black_box, io, thread, time::Duration};

/// mimalloc is fast for a request's many small allocations, and its huge pages make a large trie faster to read.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Loading a policy briefly needs several times the memory that is kept. The allocator returns the rest only when a
/// large block is next freed, which may never happen in an idle replica. So this frees a large block every second.
pub(crate) fn keep_returning_memory() -> io::Result<()> {
    let prompt = || {
        loop {
            thread::sleep(Duration::from_secs(1));
            drop(black_box(Vec::<u8>::with_capacity(1 << 20)));
        }
    };
    thread::Builder::new().name("allocator".into()).spawn(prompt).map(drop)
}
