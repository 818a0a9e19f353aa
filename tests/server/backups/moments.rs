//! A restore by time gives that moment's data or an error, whatever the log and the clock did.

use std::process::Command;
use std::time::Duration;

use shardkeep_testkit::{Client, dataset};

use super::{Site, admin, moment, refused_restore, restored, restored_keys};
use crate::support::clock::{server_with_own_clock, set_clock};
use crate::support::data::write;
use crate::support::{project_file, shut_down, stdout};

/// A time with no write in its millisecond or in the next few.
fn quiet_moment(client: &mut Client) -> String {
    std::thread::sleep(Duration::from_millis(20));
    let (time, _) = moment(client);
    std::thread::sleep(Duration::from_millis(20));
    time
}

fn to(site: &Site, time: &str) -> Command {
    let mut command = site.admin("restore");
    command.args(["--to", time]).arg("--dir").arg(site.server.dir());
    command
}

#[track_caller]
fn assert_not_covered(site: &Site, time: &str) {
    let text = refused_restore(&mut to(site, time));
    assert!(text.contains("is not covered"), "{text}");
}

#[test]
fn no_time_is_covered_while_the_log_is_off() {
    let mut site = Site::start(&[]);
    let mut client = site.server.client();
    client.ok("SET a 1");
    let logged = quiet_moment(&mut client);
    write(&mut client, ["CONFIG SET appendonly no", "SET unlogged 1"]);
    let unlogged = quiet_moment(&mut client);
    assert_eq!(restored_keys(&mut to(&site, &logged)), ["a"]);
    assert_not_covered(&site, &unlogged);

    // The old log is loaded again, and goes on as though nothing had been in between.
    site.restart(4, &[]);
    site.server.client().ok("SET b 1");
    site.settle();
    assert_not_covered(&site, &unlogged);
    assert_eq!(restored_keys(&mut to(&site, "now")), ["a", "b"]);
}

#[test]
fn no_time_is_covered_in_a_run_without_the_log() {
    let mut site = Site::start(&[]);
    site.server.client().ok("SET a 1");
    site.server.kill9();
    assert_eq!(restored_keys(&mut to(&site, "now")), ["a"]);
    site.restart(4, &["--appendonly", "no"]);
    site.server.client().ok("SET unlogged 1");
    let unlogged = quiet_moment(&mut site.server.client());
    assert_not_covered(&site, &unlogged);
    site.restart(4, &[]);
    site.server.client().ok("SET b 1");
    site.settle();
    assert_not_covered(&site, &unlogged);
}

#[test]
fn an_old_copy_of_dir_is_not_taken_for_what_the_server_had() {
    let mut site = Site::start(&[]);
    let copy = tempfile::tempdir().unwrap();
    site.server.client().ok("SET a 1");
    shut_down(&mut site.server, "SHUTDOWN");
    stdout(Command::new("cp").arg("-r").arg(site.server.dir().join(".")).arg(copy.path()));
    site.restart(4, &[]);
    site.server.client().ok("SET b 1");
    site.settle();
    let time = quiet_moment(&mut site.server.client());
    site.restart(4, &["--dir", copy.path().to_str().unwrap()]);
    site.server.client().ok("SET c 1");
    site.settle();
    let text = refused_restore(site.admin("restore").args(["--to", &time]));
    assert!(text.contains("is not covered"), "{text}");
}

#[test]
fn times_stay_true_across_a_clock_that_was_wrong_for_a_moment() {
    for offset in ["+365d", "-365d", "+30"] {
        let site = Site::start_on(server_with_own_clock(), &[]);
        let (mut client, mut moments) = (site.server.client(), Vec::new());
        for (step, key) in [(None, "a"), (Some(offset), "b"), (None, "c"), (Some("+0"), "d")] {
            step.inspect(|offset| set_clock(&site.server, offset));
            // The server notices a step with its next ticket.
            client.ok(format!("SET {key} 1"));
            write(&mut client, ["FLUSHDB", &format!("SET {key} 2")]);
            moments.push((quiet_moment(&mut client), dataset(&mut client)));
        }
        site.settle();
        for (time, expected) in &moments {
            restored(&mut to(&site, time)).0.assert_same(expected);
        }
        assert_eq!(restored_keys(&mut to(&site, "now")), ["d"], "{offset}");
        assert_eq!(restored_keys(&mut site.admin("restore")), ["d"], "{offset}");
        assert_eq!(restored_keys(&mut site.admin("restore --before-last FLUSHDB")), ["c", "d"]);
    }
}

#[test]
fn a_start_under_a_wrong_clock_leaves_a_gap_and_the_rest_true() {
    for offset in ["+365d", "-365d"] {
        let mut site =
            Site::start_on(server_with_own_clock(), &["--backup-keep-log-hours", "100000"]);
        site.server.client().ok("SET a 1");
        let before = quiet_moment(&mut site.server.client());
        site.server.client().ok("SET b 1");
        site.server.kill9();
        set_clock(&site.server, offset);
        site.restart(4, &["--backup-keep-log-hours", "100000"]);
        site.server.client().ok("SET c 1");
        let during = quiet_moment(&mut site.server.client());
        set_clock(&site.server, "+0");
        site.server.client().ok("SET d 1");
        site.settle();
        assert_eq!(restored_keys(&mut to(&site, &before)), ["a"], "{offset}");
        assert_not_covered(&site, &during);
        assert_eq!(restored_keys(&mut to(&site, "now")), ["a", "b", "c", "d"], "{offset}");
    }
}

#[test]
fn the_first_format_of_clock_steps_and_marks_is_understood() {
    let on_fixture = |words: &str| {
        let mut command = admin(words);
        command.args(["--backup-dir", &project_file("tests/fixtures/marks-1")]);
        command
    };
    let (data, text) = restored(&mut on_fixture("restore"));
    assert!(text.contains("Taking the data from before"), "{text}");
    assert_eq!(data.len(), 3);
    assert_eq!(
        restored_keys(&mut on_fixture("restore --to 2026-12-21T06:25:43.774Z")),
        ["before", "during"]
    );
}
