//! Which I/O back end a start takes. All other tests run on whichever `auto` gives.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use shardkeep_testkit::{Server, Signal, dataset, wait_until};

use super::launch::{self, usual_backend};
use crate::support::data::{write_ballast, write_sample};
use crate::support::{Shards, WITH_AOF, bgsave, rewrite, without_io_uring};

/// The log and INFO must name the same back end and reason.
#[track_caller]
fn assert_backend(server: &Server, name: &str, reason: &str) {
    let mut client = server.client();
    assert_eq!(client.info_field("multiplexing_api"), name);
    let given = client.info_field("io_backend_reason");
    assert!(given.contains(reason), "{given}");
    assert!(server.log().contains(&format!("Using {name} for I/O, because {given}")));
}

fn start_through(prefix: &str, flags: &[&str]) -> Server {
    let mut server = launch::through(prefix, &[WITH_AOF, &["--shards", "2"], flags].concat());
    server.wait_until_loaded();
    server
}

#[track_caller]
fn assert_it_persists(server: &mut Server) {
    let mut client = server.client();
    write_ballast(&mut client);
    bgsave(&mut client);
    rewrite(&mut client);
    write_sample(&mut client, "logged");
    let written = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&written);
}

#[test]
fn auto_takes_io_uring_where_it_works() {
    assert_backend(&Shards(2).start(&[]), usual_backend(), "");
}

#[test]
fn it_serves_and_persists_however_io_uring_is_denied() {
    for (denial, reason) in [
        ("EPERM", "is blocked: Operation not permitted"),
        ("ENOSYS", "not in this kernel"),
        ("EINVAL", "too old"),
        ("ENOMEM", "locked memory"),
        ("--only enter EPERM", "io_uring is"),
        ("--only register EPERM", "io_uring is"),
    ] {
        let mut server = start_through(&format!("exec {}", without_io_uring(denial)), &[]);
        assert_backend(&server, "epoll", reason);
        assert_it_persists(&mut server);
    }
}

#[test]
fn a_back_end_that_is_asked_for_is_taken_or_the_start_fails_with_one_clear_line() {
    assert_backend(&Shards(2).start(&["--io-backend", "epoll"]), "epoll", "io-backend");

    let prefix = format!("exec {}", without_io_uring("EPERM"));
    let mut server = launch::through(&prefix, &["--io-backend", "io_uring"]);
    assert_eq!(server.wait().code(), Some(1));
    let log = server.log();
    let last_line = log.lines().last().unwrap();
    assert!(last_line.contains("seccomp.json") && last_line.contains("io-backend auto"), "{log}");
}

#[test]
fn files_of_one_back_end_load_on_the_other() {
    let epoll = [WITH_AOF, &["--io-backend", "epoll"]].concat();
    let mut server = Shards(2).start(WITH_AOF);
    write_ballast(&mut server.client());
    for (label, next_flags) in [("first", &epoll[..]), ("second", WITH_AOF)] {
        let mut client = server.client();
        rewrite(&mut client);
        write_sample(&mut client, label);
        let written = dataset(&mut client);
        Shards(3).restart(&mut server, next_flags);
        dataset(&mut server.client()).assert_same(&written);
    }
}

#[test]
fn it_serves_and_persists_without_locked_memory() {
    // Root is exempt from the limit until it drops that right.
    let is_root = fs::metadata("/proc/self").unwrap().uid() == 0;
    let unprivileged = if is_root { "setpriv --bounding-set -ipc_lock" } else { "" };
    for kibibytes in [0, 64, 100] {
        let mut server = start_through(&format!("ulimit -l {kibibytes}; exec {unprivileged}"), &[]);
        assert_it_persists(&mut server);
        assert!(server.stop(Signal::TERM).success());
    }
}

#[test]
fn saves_and_rewrites_leave_no_file_open() {
    let server = Shards(2).start(WITH_AOF);
    let mut client = server.client();
    write_ballast(&mut client);
    for _ in 0..3 {
        bgsave(&mut client);
        rewrite(&mut client);
    }
    wait_until("they are closed", || {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap();
        let mut targets = descriptors.flat_map(|entry| fs::read_link(entry?.path()));
        !targets
            .any(|it| ["(deleted)", ".rdb"].iter().any(|end| it.to_string_lossy().ends_with(end)))
    });
}

#[test]
fn an_idle_server_does_not_count_as_waiting_for_a_disk() {
    const SHARDS: usize = 48;
    let server = Shards(SHARDS).start(WITH_AOF);
    write_sample(&mut server.client(), "sample");
    // The kernel reckons iowait from this count. It is the host's, so other tests add a few to it.
    let waiting_threads = |_| {
        std::thread::sleep(Duration::from_millis(50));
        let text = fs::read_to_string("/proc/stat").unwrap();
        let count = text.lines().find_map(|line| line.strip_prefix("procs_blocked "));
        count.unwrap().parse::<usize>().unwrap()
    };
    let mut counts: Vec<_> = (0..21).map(waiting_threads).collect();
    counts.sort_unstable();
    assert!(counts[10] < SHARDS / 2, "{counts:?}");
}
