//! Redis's own tools and its Python client work unchanged.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use shardkeep_testkit::{Server, Value, cmd, python_with_redis, redis_benchmark, redis_cli};

use crate::support::{Shards, project_file, stdout};

on_1_and_4_shards!(
    redis_cli_works,
    redis_cli_never_runs_a_script_that_it_was_to_debug,
    redis_benchmark_works,
    redis_py_works,
);

const PASSWORD: &str = "secret";

fn start(shards: Shards) -> Server {
    shards.start(&["--appendonly", "yes", "--requirepass", PASSWORD])
}

fn tool(program: PathBuf, server: &Server, args: &str) -> Command {
    let mut command = Command::new(program);
    command.args(["-h", "127.0.0.1", "-p", &server.port().to_string(), "-a", PASSWORD]);
    command.args(args.split_whitespace());
    command
}

fn redis_cli_works(shards: Shards) {
    let server = start(shards);
    let cli = |args| tool(redis_cli(), &server, args);
    assert_eq!(stdout(&mut cli("-n 1 SADD set member")), "1\n");
    assert_eq!(stdout(&mut cli("-n 1 -3 --no-raw SMEMBERS set")), "1~ \"member\"\n");

    let input = tempfile::NamedTempFile::new().unwrap();
    let sets = (0..1000).flat_map(|n| cmd!["SET", format!("piped:{n}"), n].encode());
    fs::write(&input, sets.collect::<Vec<_>>()).unwrap();
    let report = stdout(cli("--pipe").stdin(File::open(&input).unwrap()));
    assert!(report.contains("errors: 0, replies: 1000"), "{report}");
    assert_eq!(stdout(&mut cli("--scan --pattern piped:1?")).lines().count(), 10);
    let report = stdout(&mut cli("--bigkeys"));
    assert!(report.contains("Sampled 1000 keys"), "{report}");
}

fn redis_cli_never_runs_a_script_that_it_was_to_debug(shards: Shards) {
    let script = tempfile::NamedTempFile::new().unwrap();
    fs::write(&script, "return redis.call('INCR', KEYS[1])").unwrap();
    // SCRIPT DEBUG itself fails in three ways: no debugger, no permission, no such command.
    let (plain, forbidding) = (start(shards), start(shards));
    forbidding.client().ok("ACL SETUSER default -script");
    let renaming = shards.start(&["--requirepass", PASSWORD, "--rename-command", "script", ""]);
    for server in [plain, forbidding, renaming] {
        let eval = |flag: &str| {
            let mut cli = tool(redis_cli(), &server, flag);
            stdout(cli.arg("--eval").arg(script.path()).arg("runs").stdin(Stdio::null()))
        };
        for flag in ["--ldb", "--ldb-sync-mode"] {
            let output = eval(flag);
            assert!(output.contains("ERR The script was not run"), "{output}");
        }
        assert_eq!(eval(""), "1\n");
    }
}

fn redis_benchmark_works(shards: Shards) {
    let server = start(shards);
    let args = "-n 400 -c 10 -P 4 --csv -t ping,set,get,incr,sadd,spop,mset";
    let output = tool(redis_benchmark(), &server, args).output().unwrap();
    // It only warns when it cannot read the server's settings.
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    assert_eq!(String::from_utf8(output.stdout).unwrap().lines().count(), 1 + 8);
    assert!(server.client().call("GET counter:__rand_int__").int() >= 400);
}

fn redis_py_works(shards: Shards) {
    let server = start(shards);
    let script = project_file("tests/server/scripts/redis_py.py");
    let port = server.port().to_string();
    assert_eq!(stdout(python_with_redis().args([&script, &port, PASSWORD])), "done\n");
    assert_eq!(server.client().call("GET count"), Value::bulk("20"));
}
