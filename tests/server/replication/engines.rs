//! The real Sentinel and twemproxy, with the configurations in tuning/.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use shardkeep_testkit::{
    Client, Server, Value, cmd, nutcracker, python_with_redis, redis_sentinel, wait_until,
};

use crate::support::data::write;
use crate::support::replicas::{assert_copy, follow};
use crate::support::replies::spelled;
use crate::support::{SHARDKEEP, Shards, project_file};

struct KilledOnDrop(Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Copies a file of tuning/ into a server's folder with some changes, and returns its path.
fn adapt(name: &str, server: &Server, changes: &[(&str, String)]) -> String {
    let mut text = fs::read_to_string(project_file(&format!("tuning/{name}"))).unwrap();
    for (old, new) in changes {
        assert!(text.contains(old), "{name} has no {old}");
        text = text.replace(old, new);
    }
    let path = server.dir().join(name);
    fs::write(&path, text).unwrap();
    path.to_str().unwrap().to_owned()
}

#[test]
fn sentinel_fails_over_and_every_confirmed_write_survives() {
    let mut servers = [4, 2, 1].map(|count| {
        let mut server = Server::stopped(SHARDKEEP);
        let config = adapt("replicated.conf", &server, &[]);
        Shards(count).restart(&mut server, &[&config]);
        server
    });
    servers[1..].iter().for_each(|replica| follow(replica, &servers[0]));
    let changes = [
        ("127.0.0.1 6379", format!("127.0.0.1 {}", servers[0].port())),
        ("shardkeep 5000", "shardkeep 3000".to_owned()),
        // A split vote is taken again after twice this.
        ("shardkeep 60000", "shardkeep 8000".to_owned()),
    ];
    let sentinels = [(); 3].map(|()| {
        let mut sentinel = Server::stopped(redis_sentinel());
        sentinel.restart_with(&[&adapt("sentinel.conf", &sentinel, &changes)]);
        sentinel
    });
    for mut client in sentinels.iter().map(Server::client) {
        wait_until("the Sentinel knows all the others", || {
            spelled(client.call("SENTINEL MASTER shardkeep"))
                .contains("num-slaves 2 num-other-sentinels 2")
        });
    }

    let mut python = python_with_redis();
    python.arg(project_file("tests/server/scripts/through_sentinel.py")).stdout(Stdio::piped());
    python.args(sentinels.iter().map(|sentinel| sentinel.port().to_string()));
    let mut application = KilledOnDrop(python.spawn().unwrap());
    let mut lines = BufReader::new(application.0.stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "under load");
    servers[0].kill9();
    assert!(application.0.wait().unwrap().success());

    let is_primary = |server: &Server| server.client().info_field("role") == "master";
    let (new, other) = if is_primary(&servers[1]) { (1, 2) } else { (2, 1) };
    assert_copy(&servers[other], &servers[new]);
    wait_until("Sentinel has had the new role written down", || {
        let config = fs::read_to_string(servers[other].dir().join("replicated.conf")).unwrap();
        config.contains(&format!("replicaof 127.0.0.1 {}", servers[new].port()))
    });
}

#[test]
fn three_servers_behind_twemproxy_take_a_load_and_return_it() {
    let servers = [1, 2, 4].map(|count| Shards(count).start(&[]));
    // These two only hold a port each.
    let [front, stats] = [(); 2].map(|()| Server::stopped(SHARDKEEP));
    let mut changes = vec![(":22121", format!(":{}", front.port()))];
    let ports = servers.iter().map(|server| format!(":{}:", server.port()));
    changes.extend([":6381:", ":6382:", ":6383:"].into_iter().zip(ports));
    let mut proxy = nutcracker();
    proxy.args(["--conf-file", &adapt("twemproxy.yml", &front, &changes)]);
    proxy.arg("--output").arg(front.dir().join("log"));
    proxy.args(["--stats-addr", "127.0.0.1", "--stats-port", &stats.port().to_string()]);
    let _proxy = KilledOnDrop(proxy.spawn().unwrap());
    wait_until("twemproxy listens", || Client::connect(front.port()).is_ok());

    let mut client = Client::connect(front.port()).unwrap();
    let keys: Vec<_> = (0..6000).map(|n| format!("{n}:key")).collect();
    write(&mut client, keys.iter().map(|key| cmd!["SET", key, key]));
    for keys in keys.chunks(500) {
        let values = client.call(cmd!["MGET"].args(keys)).into_items();
        assert_eq!(values, keys.iter().map(Value::bulk).collect::<Vec<_>>());
    }
    let counts = servers.each_ref().map(|server| server.client().call("DBSIZE").int());
    assert!(
        counts.iter().sum::<i64>() == 6000 && counts.iter().all(|count| *count > 1000),
        "{counts:?}"
    );
    write(&mut client, ["SADD {tag}a 1 2", "SADD {tag}b 2 3"]);
    assert_eq!(spelled(client.call("SINTER {tag}a {tag}b")), "2");
}
