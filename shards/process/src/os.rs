//! Signals, limits, and what the kernel says about this process.

use std::collections::BTreeSet;
use std::time::Duration;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::time::TimeValLike;
use nix::unistd::Pid;

pub use super::exit::{exit, exit_unannounced, remove_at_exit, remove_litter, write_pid_file};

/// Keeps signals from all threads started after this, and returns those to wait for.
pub fn block_signals() -> nix::Result<SigSet> {
    let stopping = Signal::SIGINT | Signal::SIGTERM;
    // A closed terminal or a file size limit must not kill the server; the write fails instead.
    (stopping | Signal::SIGHUP | Signal::SIGXFSZ).thread_block()?;
    SigSet::from(super::exit::END_THREAD).thread_unblock()?;
    Ok(stopping)
}

/// Raises the limit on open files as far as it goes, and returns it.
pub fn raise_file_limit() -> nix::Result<u64> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard))
}

/// System and user time.
pub fn cpu_times() -> [Duration; 2] {
    let times =
        getrusage(UsageWho::RUSAGE_SELF).map(|usage| [usage.system_time(), usage.user_time()]);
    times.map_or_else(
        |_| Default::default(),
        |times| times.map(|time| Duration::from_micros(time.num_microseconds() as u64)),
    )
}

pub fn resident_bytes() -> Option<usize> {
    kibibytes_in("/proc/self/status", "VmRSS:")
}

pub fn system_memory_bytes() -> Option<usize> {
    kibibytes_in("/proc/meminfo", "MemTotal:")
}

pub fn swap_bytes() -> Option<usize> {
    kibibytes_in("/proc/meminfo", "SwapTotal:")
}

/// Keeps this thread, and all that it starts, on those of `cpus` that the process may use.
pub fn confine_to(cpus: &BTreeSet<usize>) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.range(..CpuSet::count()).try_for_each(|cpu| set.set(*cpu))?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

/// The CPUs to pin the cores to: all that the process may run on, or none if a quota gives it less
/// time than they have. Every container with a quota would otherwise take the host's first ones.
pub fn cpus_to_pin_to() -> Vec<usize> {
    let allowed = core_affinity::get_core_ids().unwrap_or_default();
    if std::thread::available_parallelism().is_ok_and(|usable| usable.get() < allowed.len()) {
        return Vec::new();
    }
    allowed.into_iter().map(|cpu| cpu.id).collect()
}

fn kibibytes_in(file: &str, label: &str) -> Option<usize> {
    let text = std::fs::read_to_string(file).ok()?;
    let figure =
        text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?;
    Some(figure.parse::<usize>().ok()? * 1024)
}

pub fn description() -> String {
    nix::sys::utsname::uname().map_or_else(
        |_| "Linux".to_owned(),
        |name| {
            [name.sysname(), name.release(), name.machine()]
                .map(|part| part.to_string_lossy())
                .join(" ")
        },
    )
}
