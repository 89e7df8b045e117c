//! A crowd of callers.

/// Calls `each` with every number below `count`, on that many threads at once.
pub fn in_parallel(threads: usize, count: usize, each: impl Fn(usize) + Sync) {
    std::thread::scope(|scope| {
        for first in 0..threads {
            let each = &each;
            scope.spawn(move || (first..count).step_by(threads).for_each(each));
        }
    });
}
