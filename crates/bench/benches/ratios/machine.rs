//! Places threads on cores, and reads how much memory and time a process takes. Linux only.

use std::{fs, io};

use rustix::process::setpriority_process;
use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};
use tagward_bench::Fallible;

/// Two of the cores that this thread may use: the first and the last, which are least likely to be one in hardware.
pub(crate) fn cores() -> Fallible<[usize; 2]> {
    let allowed = sched_getaffinity(None)?;
    let mut cores = (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core));
    Ok(cores.next().zip(cores.next_back()).ok_or("the benchmark needs two cores")?.into())
}

/// Keeps a thread on these cores. Threads and processes that it starts later inherit them.
pub(crate) fn pin(thread: Option<Pid>, cores: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().for_each(|core| set.set(*core));
    Ok(sched_setaffinity(thread, &set)?)
}

/// Runs `work` with this thread on one core.
pub(crate) fn on_core<T>(core: usize, work: impl FnOnce() -> Fallible<T>) -> Fallible<T> {
    let before = sched_getaffinity(None)?;
    pin(None, &[core])?;
    let result = work();
    sched_setaffinity(None, &before)?;
    result
}

/// The bytes that a process has in memory.
pub(crate) fn resident(pid: u32) -> Fallible<f64> {
    memory(pid, "VmRSS:")
}

/// The most that it ever had.
pub(crate) fn peak(pid: u32) -> Fallible<f64> {
    memory(pid, "VmHWM:")
}

fn memory(pid: u32, name: &str) -> Fallible<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix(name)).ok_or(name)?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}

/// The seconds that the threads of a process have run.
pub(crate) fn busy(pid: u32) -> Fallible<f64> {
    let nanoseconds = |thread: io::Result<fs::DirEntry>| {
        fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()?.split(' ').next()?.parse::<f64>().ok()
    };
    Ok(fs::read_dir(format!("/proc/{pid}/task"))?.filter_map(nanoseconds).sum::<f64>() / 1e9)
}

/// Has a process make way for this one, whose delays would otherwise count as its own.
pub(crate) fn make_way(pid: u32) -> Fallible {
    for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
        setpriority_process(Pid::from_raw(thread?.file_name().to_string_lossy().parse()?), 10)?;
    }
    Ok(())
}
