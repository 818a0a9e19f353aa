//! Someone removes or replaces the log's files under the running server.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use shardkeep_testkit::{Server, Signal, Value, dataset, wait_until};

use super::assert_keys;
use crate::support::data::{write, write_sample};
use crate::support::load::{audit, open_accounts, transfer};
use crate::support::log_files::{self, Segment, aof_dir, entries};
use crate::support::{Shards, WITH_AOF, shut_down, stdout};

on_1_and_4_shards!(
    each_kind_of_loss_is_noticed_and_a_new_log_is_written,
    a_stop_right_after_the_loss_writes_the_new_log_first,
);

type Mishap = fn(&Server);

fn copy_log(from: &Path, to: &Path) {
    stdout(Command::new("cp").arg("-r").arg(from.join(".")).arg(to));
}

fn each_kind_of_loss_is_noticed_and_a_new_log_is_written(shards: Shards) {
    let mishaps: [(&str, Mishap); 8] = [
        ("the directory", |it| fs::remove_dir_all(aof_dir(it)).unwrap()),
        ("dir itself", |it| fs::rename(it.dir(), it.dir().with_file_name("moved")).unwrap()),
        ("the manifest", |it| {
            fs::remove_file(aof_dir(it).join("appendonly.aof.manifest")).unwrap()
        }),
        ("the base", |it| fs::remove_file(log_files::base(it)).unwrap()),
        ("a segment", |it| fs::remove_file(Segment::newest(it, 0).path).unwrap()),
        ("a segment's bytes", |it| drop(File::create(Segment::newest(it, 0).path).unwrap())),
        ("a copy in its place", |it| {
            let moved = it.dir().with_file_name("original");
            fs::rename(aof_dir(it), &moved).unwrap();
            copy_log(&moved, &aof_dir(it));
        }),
        ("another server's log", |it| {
            let other = Shards(2).start(WITH_AOF);
            other.client().ok("SET foreign 1");
            copy_log(&aof_dir(&other), &aof_dir(it));
        }),
    ];
    let mut server = shards.start(WITH_AOF);
    open_accounts(&mut server.client());
    for (number, (what, mishap)) in mishaps.into_iter().enumerate() {
        let mut client = server.client();
        write_sample(&mut client, what);
        mishap(&server);
        wait_until(what, || server.log().contains("A new log holds all the data again"));
        assert!(server.log().contains("The log's files are lost"), "{what}");
        assert_ne!(client.info_number("aof_files_lost"), 0, "{what}");
        wait_until("writes resume", || client.call("SET resumed 1") == Value::ok());
        transfer(&mut client, number, 1).unwrap();
        let expected = dataset(&mut client);
        server.restart();
        dataset(&mut server.client()).assert_same(&expected);
    }
    assert_eq!(audit(&mut server.client()), 80);
}

fn a_stop_right_after_the_loss_writes_the_new_log_first(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    server.client().ok("SET a 1");
    fs::remove_dir_all(aof_dir(&server)).unwrap();
    shut_down(&mut server, "SHUTDOWN NOSAVE");
    server.restart();
    assert_keys(&server, &["a"]);
}

#[test]
fn until_a_new_log_can_be_written_writes_and_a_stop_are_refused() {
    let mut server = Shards(4).start(WITH_AOF);
    let mut client = server.client();
    client.ok("SET a 1");
    fs::rename(aof_dir(&server), server.dir().with_file_name("moved")).unwrap();
    fs::write(aof_dir(&server), "in the way").unwrap();
    client.wait_for_info("aof_last_write_status", "err");
    assert_eq!(client.call("SET b 1").error_code(), Some("MISCONF"));
    assert_eq!(client.call("GET a"), Value::bulk("1"));
    assert_eq!(client.call("SHUTDOWN NOSAVE").error_code(), Some("ERR"));

    fs::remove_file(aof_dir(&server)).unwrap();
    wait_until("writes resume", || client.call("SET c 1") == Value::ok());
    server.restart();
    assert_keys(&server, &["a", "c"]);
}

#[test]
fn a_directory_that_another_server_has_taken_meanwhile_is_left_to_it() {
    let mut first = Shards(2).start(WITH_AOF);
    first.client().ok("SET first 1");
    first.freeze();
    fs::remove_dir_all(first.dir()).unwrap();
    fs::create_dir(first.dir()).unwrap();
    let mut second =
        Shards(2).start(&[WITH_AOF, &["--dir", first.dir().to_str().unwrap()]].concat());
    write(&mut second.client(), ["SET second 1"]);
    first.signal(Signal::CONT);
    wait_until("it has tried", || first.log().contains("is locked by another server"));
    assert!(entries(&aof_dir(&first), "displaced-", "").is_empty());
    first.kill9();
    second.restart();
    assert_keys(&second, &["second"]);
}
