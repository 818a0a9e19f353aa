//! Connections that move between cores, which their clients must not notice.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use shardkeep_testkit::{Client, Server, Value, cmd, wait_until};

use crate::support::data::noise;
use crate::support::{Shards, WITH_AOF};

const CORES: usize = 3;
pub const MOVABLE: &[&str] = &["--enable-debug-command", "yes"];

fn start(flags: &[&str]) -> Server {
    Shards(CORES).start(&[WITH_AOF, MOVABLE, flags].concat())
}

/// Leaves only `serving` to serve.
fn gather_on(operator: &mut Client, serving: usize) {
    let aside = |core| cmd!["DEBUG", "STEP-ASIDE", core, usize::from(core != serving)];
    assert!(operator.pipeline((0..CORES).map(aside)).iter().all(|reply| *reply == Value::ok()));
}

/// Runs `work` again and again on each client, until there have been many moves.
pub fn while_moving(
    server: &Server,
    mut clients: Vec<Client>,
    work: impl Fn(&mut Client, i64) + Sync,
) {
    let (mut operator, is_over) = (server.client(), AtomicBool::new(false));
    thread::scope(|scope| {
        let (is_over, work) = (&is_over, &work);
        let mut workers = Vec::new();
        for client in &mut clients {
            let rounds = (1..).take_while(|_| !is_over.load(Relaxed));
            workers.push(scope.spawn(move || rounds.for_each(|round| work(client, round))));
        }
        let mover = scope.spawn(move || {
            let mut serving = (0..CORES).cycle();
            wait_until("many clients have moved", || {
                gather_on(&mut operator, serving.next().unwrap());
                operator.info_number("moved_clients") > 200
                    || workers.iter().any(|worker| worker.is_finished())
            });
        });
        let result = mover.join();
        is_over.store(true, Relaxed);
        result.unwrap();
    });
}

fn clients(server: &Server, count: usize) -> Vec<Client> {
    (0..count).map(|_| server.client()).collect()
}

#[test]
fn a_client_keeps_its_order_its_settings_and_its_transaction() {
    let server = start(&["--appendfsync", "always"]);
    let long = noise(300_000, 1);
    while_moving(&server, clients(&server, 8), |client, round| {
        if round == 1 {
            let id = client.call("CLIENT ID").int();
            client.ok(cmd!["SELECT", id % 16]);
            client.ok(cmd!["CLIENT", "SETNAME", format!("name{id}")]);
        }
        let name = client.call("CLIENT GETNAME").text().to_owned();
        for command in [cmd!["WATCH", &name], cmd!["MULTI"]] {
            client.ok(command);
        }
        client.call(cmd!["INCR", &name]);
        assert_eq!(client.call("EXEC").into_items(), [Value::Int(round)]);
        let replies = client.pipeline([cmd!["ECHO", &long], cmd!["GET", &name]]);
        assert!(replies[0] == Value::bulk(&long) && replies[1].int() == round);
        let queue = format!("queue:{name}");
        client.call(cmd!["RPUSH", &queue, round]);
        assert_eq!(client.call(cmd!["BLPOP", &queue, 0]).into_items()[1].int(), round);
    });
}

#[test]
fn every_client_is_listed_once() {
    let server = start(&[]);
    let mut connected = clients(&server, 8);
    connected.iter_mut().for_each(|client| client.ok("CLIENT SETNAME worker"));
    while_moving(&server, connected, |client, _| {
        let list = client.call("CLIENT LIST").text().to_owned();
        assert_eq!(list.matches("name=worker").count(), 8, "{list}");
    });
}

#[test]
fn a_user_that_is_deleted_can_do_nothing_more() {
    let server = start(&[]);
    while_moving(&server, clients(&server, 4), |operator, _| {
        let name = format!("user{}", operator.call("CLIENT ID").int());
        operator.ok(cmd!["ACL", "SETUSER", &name, "on", "nopass", "+@all", "~*"]);
        let mut user = server.client();
        user.ok(cmd!["AUTH", &name, "any"]);
        user.ok("SET key value");
        assert_eq!(operator.call(cmd!["ACL", "DELUSER", &name]).int(), 1);
        assert!(user.try_call("GET key").is_err());
    });
}

#[test]
fn messages_and_invalidations_reach_clients_that_have_moved() {
    let server = start(&[]);
    while_moving(&server, clients(&server, 4), |client, _| {
        let mut listener = server.client();
        let id = listener.call("CLIENT ID").int();
        client.ok(cmd!["CLIENT", "TRACKING", "ON", "REDIRECT", id]);
        listener.call("PING");
        listener.call(cmd!["SUBSCRIBE", "__redis__:invalidate"]);
        client.call(cmd!["GET", id]);
        client.ok(cmd!["SET", id, "changed"]);
        let keys = listener.read().into_items().remove(2);
        assert_eq!(keys.into_items(), [Value::bulk(id.to_string())]);
        client.ok("CLIENT TRACKING OFF");
    });
}

#[test]
fn clients_go_home_when_their_core_is_back() {
    let server = start(&[]);
    let (mut connected, mut operator) = (clients(&server, 3 * CORES - 1), server.client());
    let mut wait_for_counts = |operator: &mut Client, is_right: &dyn Fn(&[usize]) -> bool| {
        wait_until("the clients are in their places", || {
            connected.iter_mut().for_each(|client| client.ok("SELECT 0"));
            let count_of = |core| {
                let line = operator.info_field(&format!("shard{core}"));
                line.rsplit_once("clients=").unwrap().1.parse().unwrap()
            };
            is_right(&(0..CORES).map(count_of).collect::<Vec<_>>())
        })
    };
    gather_on(&mut operator, 1);
    wait_for_counts(&mut operator, &|counts| counts == [0, 3 * CORES, 0]);
    assert_eq!(operator.info_number("cores_aside"), 2);
    (0..CORES).for_each(|core| operator.ok(cmd!["DEBUG", "STEP-ASIDE", core, 0]));
    wait_for_counts(&mut operator, &|counts| !counts.contains(&0));
}

#[test]
fn a_client_that_sends_everything_before_it_reads_is_not_left_waiting() {
    let server = start(&[]);
    let (mut client, long) = (server.client(), noise(1 << 20, 2));
    for serving in 0..CORES {
        gather_on(&mut server.client(), serving);
        (0..24).for_each(|_| client.send(cmd!["ECHO", &long]));
        (0..24).for_each(|_| assert!(client.read() == Value::bulk(&long)));
    }
}
