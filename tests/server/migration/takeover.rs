//! Taking over an AOF: its odd shapes, and crashes on the way.

use std::fs;

use shardkeep_testkit::{Peer, Server, Value, cmd, dataset};

use super::*;
use crate::support::log_files::{aof_dir, contents, entries};
use crate::support::{WITH_AOF, shut_down};

const ARGS: &[&str] = &["--appendonly", "yes", "--save", "", "--shards", "4"];

#[track_caller]
fn originals(server: &Server) -> PathBuf {
    let mut found = entries(&aof_dir(server), "original-", "");
    assert_eq!(found.len(), 1, "{found:?}");
    found.remove(0)
}

#[track_caller]
fn assert_values(server: &Server, keys: &str, expected: &[Option<&str>]) {
    let expected: Vec<_> =
        expected.iter().map(|it| it.map_or(Value::NullBulk, Value::bulk)).collect();
    assert_eq!(server.client().call(format!("MGET {keys}")).into_items(), expected);
}

#[test]
fn a_single_file_with_a_preamble_is_taken_over_under_any_name_and_kept() {
    let redis = start(Peer::Redis7.path(), &[]);
    let mut client = redis.client();
    write_every_type(&mut client, "base", false);
    client.ok("SAVE");
    let commands = "SELECT 3; MULTI; MSET a 1 b 2 c 3; RENAME a d; SELECT 0; INCR n; EXEC; INCR n";
    write(&mut client, commands.split(';'));
    let bytes = [fs::read(redis.dir().join("dump.rdb")).unwrap(), resp(commands)].concat();

    let (mut server, name) = (Server::stopped(SHARDKEEP), "écrit-6379.log");
    fs::write(server.dir().join(name), &bytes).unwrap();
    assert_says(&stdout(&mut admin("check", &server.dir().join(name))), &["is whole"]);
    for _ in 0..2 {
        restart(&mut server, &[ARGS, &["--appendfilename", name]].concat());
        dataset(&mut server.client()).assert_same(&dataset(&mut client));
    }
    assert!(contents(&originals(&server))[name] == bytes);
    assert!(!server.dir().join(name).exists());
}

#[test]
fn the_scripts_of_an_old_aof_are_run() {
    let redis = start(Peer::Redis7.path(), &[]);
    let scripts = ["redis.call('INCR', 'loaded')", "redis.call('INCR', KEYS[1])"];
    let [loaded, evaluated] =
        scripts.map(|it| redis.client().call(cmd!["SCRIPT", "LOAD", it]).text());
    let mut commands = vec![cmd!["SCRIPT", "LOAD", scripts[0]], cmd!["EVAL", scripts[1], 1, "run"]];
    // More than a server of today keeps.
    commands.extend((0..600).map(|n| cmd!["EVAL", format!("return {n}"), 0]));
    commands.extend([
        cmd!["EVALSHA", loaded, 0],
        cmd!["EVALSHA", evaluated, 1, "run"],
        cmd!["EVAL", "redis.replicate_commands() redis.call('SET', 'half', 1) error('no')", 0],
        cmd!["EVAL", "redis.call('SELECT', 1) redis.call('SET', 'run', 9)", 0],
        cmd!["INCR", "run"],
    ]);
    let bytes: Vec<u8> = commands.iter().flat_map(|command| command.encode()).collect();
    let (mut server, _) = stopped_on_aof(&bytes);
    for _ in 0..2 {
        restart(&mut server, ARGS);
        assert_values(&server, "loaded run half", &[Some("1"), Some("3"), Some("1")]);
    }
}

#[test]
fn nothing_expires_during_the_replay() {
    let commands = "SET kept 1; EXPIREAT kept 5; INCR kept; PERSIST kept; SET gone 1; PEXPIREAT gone 5; INCR gone";
    let (mut server, _) = stopped_on_aof(&resp(commands));
    restart(&mut server, ARGS);
    assert_values(&server, "kept gone", &[Some("2"), None]);
}

#[test]
fn a_cut_off_tail_is_left_out_unless_that_is_forbidden() {
    let (good, block) = (resp("SET a 1"), resp("MULTI; SET a 2; SET b 2; EXEC"));
    for tail in [&block[..block.len() - 3], &resp("MULTI; SET a 2"), b"*3\r\n$3\r\nSE\0\0\0\0"] {
        let (mut server, path) = stopped_on_aof(&[&good, tail].concat());
        let line = refusal(&mut server, &[ARGS, &["--aof-load-truncated", "no"]].concat());
        let remedy = format!("shardkeep-admin check --fix {}", path.display());
        assert_says(&line, &[&format!("offset {}", good.len()), "aof-load-truncated", &remedy]);
        assert!(!aof_dir(&server).exists());
        restart(&mut server, ARGS);
        assert_values(&server, "a b", &[Some("1"), None]);
        assert_says(&log_of(&server), &["torn tail"]);
    }
}

#[test]
fn a_wrong_length_before_whole_commands_is_no_torn_tail() {
    let bytes = [resp("SET a 1"), b"*2\r\n$3\r\nDEL\r\n$900\r\na\r\n".to_vec(), resp("SET b 2")];
    let (mut server, _) = stopped_on_aof(&bytes.concat());
    assert_says(&refusal(&mut server, ARGS), &["damaged at offset 27"]);
}

#[test]
fn deleting_a_last_flushall_by_hand_brings_the_data_back() {
    let mut redis = start(Peer::Redis8.path(), &["--appendonly", "yes"]);
    write(&mut redis.client(), ["SET k precious", "FLUSHALL"]);
    shut_down(&mut redis, "SHUTDOWN");
    for deleted in ["*1\r\n$8\r\nFLUSHALL\r\n", "*1\r\n$8\r\nFLUSHALL", "FLUSHALL"] {
        let mut server = stopped_on_copy(&redis.dir());
        let path = &entries(&aof_dir(&server), "", ".incr.aof")[0];
        fs::write(path, fs::read_to_string(path).unwrap().replace(deleted, "")).unwrap();
        restart(&mut server, ARGS);
        assert_values(&server, "k", &[Some("precious")]);
    }
}

#[test]
fn an_unknown_command_stops_the_start_but_one_that_redis_fails_too_does_not() {
    let (mut server, path) = stopped_on_aof(&resp("SET a 1; JSON.SET doc . 1"));
    assert_says(&refusal(&mut server, ARGS), &["appendonly.aof", "offset 27", "JSON.SET"]);
    fs::write(path, resp("SET a 1; LPUSH a x; PING; SET b 2")).unwrap();
    restart(&mut server, ARGS);
    assert_values(&server, "a b", &[Some("1"), Some("2")]);
    assert_says(&log_of(&server), &["WRONGTYPE"]);
}

#[test]
fn a_stale_single_file_never_wins_over_our_log() {
    let (mut server, path) = stopped_on_aof(&resp("SET k old"));
    restart(&mut server, ARGS);
    server.client().ok("SET k new");
    fs::write(path, resp("SET k old")).unwrap();
    server.restart();
    assert_values(&server, "k", &[Some("new")]);
}

#[test]
fn the_originals_stay_the_source_until_our_manifest_is_live() {
    let mut redis = start(Peer::Redis8.path(), WITH_AOF);
    write(&mut redis.client(), ["SET k dumped", "SAVE", "SET k logged"]);
    shut_down(&mut redis, "SHUTDOWN");
    let (single, _) = stopped_on_aof(&resp("SET k logged"));
    fs::copy(redis.dir().join("dump.rdb"), single.dir().join("dump.rdb")).unwrap();

    for (mut server, generation) in [(stopped_on_copy(&redis.dir()), 2), (single, 1)] {
        // The base cannot get its name, which stops the takeover just before its manifest.
        let obstacle = aof_dir(&server).join(format!("appendonly.aof.{generation}.base.rdb"));
        fs::create_dir_all(&obstacle).unwrap();
        if generation == 1 {
            let manifest = "file appendonly.aof seq 1 type b\n";
            fs::write(aof_dir(&server).join("appendonly.aof.manifest"), manifest).unwrap();
        }
        assert_says(&refusal(&mut server, ARGS), &["cannot be started"]);
        fs::remove_dir(obstacle).unwrap();

        let mut back = Server::stopped(Peer::Redis8.path());
        copy_tree(&server.dir(), &back.dir());
        restart(&mut back, WITH_AOF);
        assert_values(&back, "k", &[Some("logged")]);
        restart(&mut server, ARGS);
        assert_values(&server, "k", &[Some("logged")]);
    }
}

#[test]
fn a_crash_just_after_our_manifest_loses_no_original() {
    let mut redis = start(Peer::Redis8.path(), WITH_AOF);
    redis.client().ok("SET k v");
    shut_down(&mut redis, "SHUTDOWN");
    let mut server = stopped_on_copy(&redis.dir());
    restart(&mut server, ARGS);
    server.kill9();

    let pending = aof_dir(&server).join("taking-over");
    fs::rename(originals(&server), &pending).unwrap();
    for name in contents(&pending).into_keys().filter(|name| !name.ends_with(".manifest")) {
        fs::rename(pending.join(&name), aof_dir(&server).join(&name)).unwrap();
    }
    server.restart();
    assert_values(&server, "k", &[Some("v")]);
    assert_eq!(contents(&originals(&server)), contents(&aof_dir(&redis)));
}

#[test]
fn being_killed_again_and_again_during_a_takeover_loses_nothing() {
    let bytes: Vec<u8> = (0..2000).flat_map(|n| cmd!["RPUSH", n % 50, n].encode()).collect();
    let (mut server, _) = stopped_on_aof(&bytes);
    for stage in ["appendonly.aof.manifest", "taking-over", "appendonly.aof.1.0.log"] {
        server.spawn_with(&[ARGS, OWN_FILES].concat());
        let dir = aof_dir(&server);
        let is_over = || dir.exists() && !entries(&dir, "original-", "").is_empty();
        while !(dir.join(stage).exists() || is_over()) {
            assert!(server.is_running());
            std::thread::yield_now();
        }
        server.kill9();
    }
    restart(&mut server, ARGS);
    let lengths = server.client().pipeline((0..50).map(|n| cmd!["LLEN", n]));
    assert_eq!(lengths, vec![Value::Int(40); 50]);
    assert!(contents(&originals(&server))["appendonly.aof"] == bytes);
}

#[test]
fn a_hyperloglog_turns_dense_as_it_did_in_redis() {
    let elements: Vec<_> = (0..3000).map(|number| number.to_string()).collect();
    let mut server = Server::stopped(SHARDKEEP);
    let command = format!("PFADD visitors {}", elements.join(" "));
    fs::write(server.dir().join("appendonly.aof"), resp(&command)).unwrap();
    restart(&mut server, ARGS);
    assert_eq!(server.client().call("STRLEN visitors").int(), 12_304);
}
