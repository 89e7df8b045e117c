//! What the benchmarks share: the workload, the stopwatch and the table. `docs/performance.md` gives the method.

pub mod slice;
pub mod table;
pub mod timing;
pub mod workload;

/// The service's allocator, for every contestant alike.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An error ends the run.
pub type Fallible<T = ()> = Result<T, Box<dyn std::error::Error>>;
