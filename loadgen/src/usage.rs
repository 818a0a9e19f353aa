//! The CPU time and memory of a process, as the kernel counts them. The children that a server
//! forks to save are part of its cost, so they are counted with it.

use std::fs;

use anyhow::{Context, Result};
use rustix::param::clock_ticks_per_second;
use rustix::time::{ClockId, clock_gettime};

pub fn own_cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// User and system time of all its threads, io_uring's workers included, and of its children.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let own = Stat::read(pid).context("the server is gone")?.cpu_ticks;
    let forked: u64 = children(pid).map(|(_, stat)| stat.cpu_ticks).sum();
    Ok((own + forked) as f64 / clock_ticks_per_second() as f64)
}

/// Its resident memory, and the pages of its children that they no longer share with it.
pub fn resident_bytes(pid: u32) -> Result<f64> {
    let own = memory_field(pid, "status", "VmRSS:").context("the server is gone")?;
    let unshared = |(child, _)| memory_field(child, "smaps_rollup", "Private_Dirty:");
    Ok(own + children(pid).filter_map(unshared).sum::<f64>())
}

/// The most resident memory that the process itself has had. What its children had is not in it.
pub fn peak_resident_bytes(pid: u32) -> Result<f64> {
    memory_field(pid, "status", "VmHWM:").context("the server is gone")
}

/// The whole machine's.
pub fn page_cache_bytes() -> Result<f64> {
    bytes_in("/proc/meminfo", "Cached:").context("the size of the page cache is unknown")
}

fn memory_field(pid: u32, file: &str, name: &str) -> Option<f64> {
    bytes_in(&format!("/proc/{pid}/{file}"), name)
}

fn bytes_in(path: &str, name: &str) -> Option<f64> {
    let text = fs::read_to_string(path).ok()?;
    let kib = text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?;
    Some(kib.parse::<f64>().ok()? * 1024.0)
}

fn children(parent: u32) -> impl Iterator<Item = (u32, Stat)> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter_map(|pid| Some((pid, Stat::read(pid)?)))
        .filter(move |(_, stat)| stat.parent == u64::from(parent))
}

struct Stat {
    parent: u64,
    /// Includes children that have ended.
    cpu_ticks: u64,
}

impl Stat {
    fn read(pid: u32) -> Option<Self> {
        let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // The second field is the program's name in brackets, which may hold spaces.
        let from_third: Vec<_> = text.rsplit_once(')')?.1.split_whitespace().collect();
        let field = |number: usize| from_third.get(number - 3)?.parse::<u64>().ok();
        Some(Self { parent: field(4)?, cpu_ticks: (14..=17).map(field).sum::<Option<u64>>()? })
    }
}
