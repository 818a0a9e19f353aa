//! The data disk and the backups.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::sys::statvfs::statvfs;
use shardkeep_config::{AppendFsync, Config};

use super::{Finding, Findings, size_text};
use crate::backup::future_problem;
use crate::{Backups, now_ms, time_text};

const MOST_SYNCS: usize = 21;
const MEASURING_TIME: Duration = Duration::from_secs(2);
/// From here on a client that waits for each sync gets under 100 writes a second.
const SLOW_FOR_ALWAYS: Duration = Duration::from_millis(10);
const TOO_SLOW_FOR_EVERYSEC: Duration = Duration::from_secs(1);
/// The most that a shard holds ahead of its log.
const RESERVE_BYTES: u64 = 8 << 20;
/// An idle server takes a snapshot in every hour.
const OLDEST_BACKUP_MS: i64 = 2 * 3_600_000;

pub(super) fn examine(config: &Config) -> Findings {
    let mut findings = Vec::new();
    if config.appendonly || !config.save.is_empty() || config.backup_dir.is_some() {
        findings.push(("disk-sync", disk_sync(config)));
        findings.push(("disk-space", disk_space(config)));
        findings.push(("backups", backups(config)));
    } else {
        findings
            .push(("disk-sync", Finding::fine("not measured, since this config saves nothing")));
    }
    findings
}

fn disk_sync(config: &Config) -> Finding {
    let dir = config.dir.display();
    if statfs(&config.dir).is_ok_and(|it| it.filesystem_type() == TMPFS_MAGIC) {
        let found = format!("{dir} is in memory (tmpfs), so a reboot loses the data");
        return Finding::problem(found, "Set `dir` to a directory on a disk");
    }
    match time_syncs(&config.dir) {
        Ok(times) => judge_syncs(config, &times),
        Err(error) => Finding::problem(
            format!("cannot write in {dir}: {error}"),
            "Run this as the server's user, who must be able to write in `dir`",
        ),
    }
}

/// Appends and syncs as the log does. The times are sorted, and there is at least one.
fn time_syncs(dir: &Path) -> io::Result<Vec<Duration>> {
    let (mut file, mut times, began) = (tempfile::tempfile_in(dir)?, Vec::new(), Instant::now());
    while times.is_empty() || (times.len() < MOST_SYNCS && began.elapsed() < MEASURING_TIME) {
        file.write_all(&[b'#'; 4096])?;
        let start = Instant::now();
        file.sync_data()?;
        times.push(start.elapsed());
    }
    times.sort_unstable();
    Ok(times)
}

fn judge_syncs(config: &Config, times: &[Duration]) -> Finding {
    let (median, worst) = (times[times.len() / 2], times[times.len() - 1]);
    let found = format!(
        "fdatasync in {}: median {:.2} ms, worst {:.2} ms, of {}",
        config.dir.display(),
        median.as_secs_f64() * 1e3,
        worst.as_secs_f64() * 1e3,
        times.len()
    );
    match config.appendonly.then_some(config.appendfsync) {
        Some(AppendFsync::Always) if median >= SLOW_FOR_ALWAYS => Finding::advice(
            found,
            "Every write waits that long: use a faster disk, or `appendfsync everysec`",
        ),
        Some(AppendFsync::Everysec) if median >= TOO_SLOW_FOR_EVERYSEC => {
            Finding::problem(found, "Use a faster disk: a power cut would lose more than a second")
        }
        _ => Finding::fine(found),
    }
}

fn disk_space(config: &Config) -> Finding {
    let free = match statvfs(&config.dir) {
        Ok(it) => it.blocks_available().saturating_mul(it.fragment_size()),
        Err(error) => return Finding::problem(format!("unknown: {error}"), "Check `dir`"),
    };
    // A new dump or base is written beside the old one, and is seldom larger than what it replaces.
    let dump = config.dir.join(&config.dbfilename).metadata().map_or(0, |it| it.len());
    let needed = if config.appendonly {
        let log = bytes_of_files_in(&config.dir.join(&config.appenddirname));
        dump.max(log) + RESERVE_BYTES * config.shards as u64
    } else {
        dump
    };
    let found =
        format!("{} free; the next snapshot may need {}", size_text(free), size_text(needed));
    if free <= needed {
        Finding::problem(found, "Free some space: on a full disk, writes are refused")
    } else if free < config.maxmemory_bytes.max(2 * needed) {
        Finding::advice(found, "Add space: there is little room for the data to grow")
    } else {
        Finding::fine(found)
    }
}

fn bytes_of_files_in(dir: &Path) -> u64 {
    let entries = dir.read_dir().into_iter().flatten().flatten();
    entries.flat_map(|entry| entry.metadata()).filter(|it| it.is_file()).map(|it| it.len()).sum()
}

fn backups(config: &Config) -> Finding {
    let Some(dir) = config.backup_dir.as_ref().map(|path| config.dir.join(path)) else {
        return Finding::advice(
            "none are kept",
            "Set `backup-dir`, on another disk if there is one",
        );
    };
    let change = "See backup_last_error in INFO persistence, and whether the server is running";
    let sources = match Backups::local(config).list() {
        Ok(sources) => sources,
        Err(error) => return Finding::problem(error.to_string(), "Check `backup-dir`"),
    };
    let lines = sources.catalogue.lines();
    if let Some(doubt) = sources.marks.doubt(&lines) {
        return Finding::problem(doubt.to_string(), "See whether `dir` has lost its files");
    } else if let Some(problem) = future_problem(&lines) {
        return Finding::problem(problem, "Set the clock, or remove the files of that date");
    }
    match lines.last().map(|line| line.last_ms()) {
        Some(ms) => {
            let age_ms = now_ms().saturating_sub(ms).max(0);
            let found =
                format!("the newest is from {}, {} min ago", time_text(ms), age_ms / 60_000);
            if age_ms > OLDEST_BACKUP_MS {
                Finding::problem(found, change)
            } else {
                Finding::fine(found)
            }
        }
        None => {
            let found = format!("{} holds nothing that can be restored", dir.display());
            let names = [&config.dbfilename, &config.appenddirname];
            if names.iter().any(|name| config.dir.join(name).exists()) {
                Finding::problem(found, change)
            } else {
                Finding::advice(found, "Start the server, which has no data yet either")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Verdict::{Advice, Fine, Problem};
    use super::*;

    #[test]
    fn a_slow_disk_is_judged_by_what_the_policy_promises() {
        for (appendonly, appendfsync, median_ms, verdict) in [
            (true, AppendFsync::Always, 1, Fine),
            (true, AppendFsync::Always, 20, Advice),
            (true, AppendFsync::Everysec, 20, Fine),
            (true, AppendFsync::Everysec, 1500, Problem),
            (false, AppendFsync::Everysec, 1500, Fine),
        ] {
            let config = Config { appendonly, appendfsync, ..Config::default() };
            let finding = judge_syncs(&config, &[0, median_ms, 5000].map(Duration::from_millis));
            assert_eq!(finding.verdict, verdict, "{finding:?}");
        }
    }
}
