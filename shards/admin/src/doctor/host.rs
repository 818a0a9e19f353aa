//! The kernel, its settings, and this process's limits.

use std::fs;
use std::path::Path;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use shardkeep_config::{Config, IoBackend};
use shardkeep_process::huge_pages::SETTING as HUGE_PAGES;
use shardkeep_process::{LockedMemory, os};
use shardkeep_runtime::{Choice, io_uring_advice, own_files, try_backend};

use super::{Finding, Findings, size_text};

const MOST_SWAPPINESS: u64 = 10;

/// A check whose facts this host does not show is left out.
pub(super) fn examine(config: &Config) -> Findings {
    let release = nix::sys::utsname::uname().ok();
    let release = release.map(|name| name.release().to_string_lossy().into_owned());
    let file_limit = getrlimit(Resource::RLIMIT_NOFILE).ok().map(|(_, hard)| hard);
    let lock_limit = LockedMemory::hard_limit_bytes().ok();
    let swapping = os::swap_bytes().zip(number_in("/proc/sys/vm/swappiness"));
    [
        ("kernel", release.map(|release| Finding::fine(format!("Linux {release}")))),
        ("io_uring", Some(backend(config.io_backend))),
        ("open-files", file_limit.map(|limit| open_files(config, limit))),
        ("locked-memory", lock_limit.map(|limit| locked_memory(config, limit))),
        ("cores", Some(cores(config.shards, Config::default().shards))),
        ("accept-queue", number_in("/proc/sys/net/core/somaxconn").map(|it| backlog(config, it))),
        ("memory", memory_limit_bytes().map(|limit| memory(config.maxmemory_bytes, limit))),
        ("huge-pages", Some(huge_pages(&fs::read_to_string(HUGE_PAGES).unwrap_or_default()))),
        ("overcommit", number_in("/proc/sys/vm/overcommit_memory").map(overcommit)),
        ("swap", swapping.map(|(bytes, swappiness)| swap(bytes as u64, swappiness))),
    ]
    .into_iter()
    .filter_map(|(name, finding)| Some((name, finding?)))
    .collect()
}

fn number_in(path: impl AsRef<Path>) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

fn backend(wanted: IoBackend) -> Finding {
    let choice = match try_backend(wanted) {
        Ok(choice) => choice,
        Err(error) if wanted == IoBackend::IoUring => {
            let change = format!("{}. Or set `io-backend auto`", io_uring_advice(&error));
            return Finding::problem(format!("it cannot be used: {error}"), change);
        }
        Err(error) => {
            return Finding::problem(format!("epoll cannot be used: {error}"), "Raise `ulimit -n`");
        }
    };
    let found = format!("{} will be used, because {}", choice.name(), choice.reason());
    match choice {
        Choice::Fallback(error) => Finding::advice(
            found,
            format!("io_uring is a little faster. {}", io_uring_advice(&error)),
        ),
        _ => Finding::fine(found),
    }
}

fn open_files(config: &Config, limit: u64) -> Finding {
    let own = own_files(config.shards);
    let wanted = own + config.maxclients as u64;
    let change = format!("Raise `ulimit -Hn` or LimitNOFILE to {wanted}");
    match limit.saturating_sub(own) {
        0 => Finding::problem(format!("{limit}, too few for {} shards", config.shards), change),
        room if limit < wanted => {
            Finding::advice(format!("{limit}, which lowers maxclients to {room}"), change)
        }
        _ => Finding::fine(format!("{limit}, and {wanted} are needed")),
    }
}

fn locked_memory(config: &Config, limit: u64) -> Finding {
    if config.io_backend == IoBackend::Epoll {
        return Finding::fine("epoll needs none");
    }
    if limit == RLIM_INFINITY {
        return Finding::fine("no limit");
    }
    let needed = LockedMemory::needed_bytes(config.shards);
    let found = format!("{}, and io_uring needs up to {}", size_text(limit), size_text(needed));
    if limit >= needed {
        return Finding::fine(found);
    }
    let change = format!("Raise `ulimit -Hl` or LimitMEMLOCK to {} KiB", needed >> 10);
    match config.io_backend {
        IoBackend::IoUring => Finding::problem(found, change),
        _ => Finding::advice(found, change + ", or the server may use epoll"),
    }
}

fn cores(shards: usize, usable: usize) -> Finding {
    let found = format!("{usable} usable, for `shards {shards}`");
    if shards <= usable {
        return Finding::fine(found);
    }
    Finding::advice(found, format!("Set `shards {usable}`: shards that share a core wait in turn"))
}

fn backlog(config: &Config, somaxconn: u64) -> Finding {
    let wanted = u64::from(config.tcp_backlog);
    let found = format!("net.core.somaxconn is {somaxconn}, and tcp-backlog {wanted}");
    if somaxconn >= wanted {
        return Finding::fine(found);
    }
    Finding::advice(found, format!("sysctl net.core.somaxconn={wanted}"))
}

/// The machine's memory, or the lowest limit of a control group that this process is in.
fn memory_limit_bytes() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = group_memory_limits(&groups, Path::new("/sys/fs/cgroup"));
    limits.into_iter().chain(os::system_memory_bytes().map(|bytes| bytes as u64)).min()
}

fn group_memory_limits(groups: &str, mount: &Path) -> Vec<u64> {
    let mut limits = Vec::new();
    for line in groups.lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => (mount.to_owned(), "memory.max", group),
            [_, "memory", group] => (mount.join("memory"), "memory.limit_in_bytes", group),
            _ => continue,
        };
        let parents = Path::new(group.trim_start_matches('/')).ancestors();
        limits.extend(parents.filter_map(|group| number_in(root.join(group).join(file))));
    }
    limits
}

fn memory(maxmemory: u64, available: u64) -> Finding {
    let change = format!(
        "Set `maxmemory {}mb` or less, so that the server refuses or evicts before it is killed",
        (available / 4 * 3) >> 20
    );
    let found = format!("{}, and maxmemory is ", size_text(available));
    match maxmemory {
        0 => Finding::advice(found + "not set", change),
        _ if maxmemory >= available => Finding::problem(found + &size_text(maxmemory), change),
        _ => Finding::fine(found + &size_text(maxmemory)),
    }
}

fn huge_pages(choices: &str) -> Finding {
    match choices.split(['[', ']']).nth(1) {
        Some(mode @ ("always" | "madvise")) => Finding::fine(format!("transparent: {mode}")),
        Some(mode) => Finding::advice(
            format!("transparent: {mode}"),
            format!("Write madvise to {HUGE_PAGES}: they harm only a server that forks"),
        ),
        None => Finding::fine("this kernel shows no transparent ones"),
    }
}

fn overcommit(mode: u64) -> Finding {
    let found = format!("vm.overcommit_memory is {mode}");
    if mode != 2 {
        return Finding::fine(found + ", which will do without fork");
    }
    Finding::advice(found, "sysctl vm.overcommit_memory=0: a refused allocation ends the server")
}

fn swap(bytes: u64, swappiness: u64) -> Finding {
    let found = format!("{}, and vm.swappiness is {swappiness}", size_text(bytes));
    match bytes {
        0 => Finding::fine("none"),
        _ if swappiness <= MOST_SWAPPINESS => Finding::fine(found),
        _ => Finding::advice(found, "sysctl vm.swappiness=1: a swapped page stalls its shard"),
    }
}

#[cfg(test)]
mod tests {
    use super::super::Verdict::{Advice, Fine};
    use super::*;

    #[test]
    fn settings_that_a_test_cannot_change_are_judged() {
        for (finding, verdict) in [
            (huge_pages("always madvise [never]\n"), Advice),
            (huge_pages("[always] madvise never\n"), Fine),
            (huge_pages(""), Fine),
            (overcommit(0), Fine),
            (overcommit(2), Advice),
            (swap(0, 60), Fine),
            (swap(1 << 30, 60), Advice),
            (swap(1 << 30, 1), Fine),
        ] {
            assert_eq!(finding.verdict, verdict, "{finding:?}");
        }
    }

    #[test]
    fn memory_limits_of_parent_groups_count_in_both_layouts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "100\n"),
            ("memory/memory.limit_in_bytes", "200\n"),
        ] {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        assert_eq!(group_memory_limits("0::/a/b\n", mount.path()), [100]);
        assert_eq!(group_memory_limits("5:cpu:/a\n4:memory:/docker/x\n", mount.path()), [200]);
    }
}
