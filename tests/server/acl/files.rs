//! Users in the ACL file and in the config file.

use std::fs;

use shardkeep_testkit::{Client, Peer, Server, cmd};

use super::{assert_denied, log_in};
use crate::support::replies::spelled;
use crate::support::{SHARDKEEP, Shards};

const WITH_FILE: &[&str] = &["--aclfile", "users.acl"];
const RULES: &str = "on >pw %R~a\"b ~c* &d +@read -keys +config|get +select|0 (+set ~e)";

fn with_file(mut server: Server, text: &str, args: &[&str]) -> Server {
    fs::write(server.dir().join("users.acl"), text).unwrap();
    server.restart_with(&[WITH_FILE, args].concat());
    server
}

#[test]
fn saved_users_load_here_and_in_redis() {
    let mut server = with_file(Server::stopped(SHARDKEEP), "", &["--shards", "1"]);
    let mut admin = server.client();
    admin.ok(cmd!["ACL", "SETUSER", "u"].args(RULES.split(' ')));
    admin.ok("ACL SAVE");
    let users = admin.call("ACL LIST");
    let text = fs::read_to_string(server.dir().join("users.acl")).unwrap();
    server.restart();
    for server in [server, with_file(Server::stopped(Peer::Redis8.path()), &text, &[])] {
        assert_eq!(server.client().call("ACL LIST"), users);
    }
}

#[test]
fn rewritten_users_load_here_and_in_redis() {
    let mut server = Server::stopped(SHARDKEEP);
    let path = server.dir().join("redis.conf");
    fs::write(&path, "user gone on\nuser default on nopass ~* &* +@all\n").unwrap();
    let args = [path.to_str().unwrap()];
    server.restart_with(&args);
    let mut admin = server.client();
    admin.ok(cmd!["ACL", "SETUSER", "u"].args(RULES.split(' ')));
    admin.pipeline(["ACL DELUSER gone", "ACL SETUSER default -flushall"]);
    admin.ok("CONFIG REWRITE");
    assert!(spelled(admin.call("ACL SAVE")).contains("not configured to use an ACL file"));
    let users = admin.call("ACL LIST");
    server.restart();
    for server in [&server, &Server::start(Peer::Redis8.path(), &args)] {
        assert_eq!(server.client().call("ACL LIST"), users);
    }
}

#[test]
fn a_load_replaces_all_users_or_none() {
    let text = "user kept on >pw +@all ~*\r\n\n# a note\nuser gone on >pw +@all\n";
    let mut server = with_file(Server::stopped(SHARDKEEP), text, &["--requirepass", "pw"]);
    let (path, mut admin) = (server.dir().join("users.acl"), server.client());
    let [mut kept, mut gone] = ["kept", "gone"].map(|user| log_in(&server, user));

    fs::write(&path, "user kept on >pw +get ~*\n").unwrap();
    gone.ok("ACL LOAD");
    assert!(gone.try_call("PING").is_err());
    assert_denied(&mut kept, "SET k v");
    assert_eq!(Client::connect(server.port()).unwrap().call("PING").error_code(), Some("NOAUTH"));

    let users = admin.call("ACL LIST");
    for line in ["user a +nothing", "user a hunter2", "user new", "user a (+get", "hunter2", "user"]
    {
        fs::write(&path, format!("user new on\n{line}\n")).unwrap();
        let error = spelled(admin.call("ACL LOAD"));
        assert!(error.contains("users.acl:2: ") && !error.contains("hunter2"), "{error}");
        assert_eq!(admin.call("ACL LIST"), users);
    }
    assert!(Shards(1).fail_to_start(&mut server, WITH_FILE).output.contains("users.acl:2: "));
    fs::remove_file(&path).unwrap();
    assert!(Shards(1).fail_to_start(&mut server, WITH_FILE).output.contains("No such file"));
}

#[test]
fn a_save_that_fails_says_why() {
    let server = with_file(Server::stopped(SHARDKEEP), "", &["--shards", "1"]);
    let path = server.dir().join("users.acl");
    fs::remove_file(&path).unwrap();
    fs::create_dir(&path).unwrap();
    assert!(spelled(server.client().call("ACL SAVE")).ends_with("users.acl': Is a directory"));
}
