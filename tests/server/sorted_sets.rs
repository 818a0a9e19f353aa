//! Sorted sets and geo: what random commands from one client cannot show.

use std::collections::BTreeSet;
use std::thread;

use shardkeep_testkit::{Client, Command, Peer, Server, Value, cmd, dataset};

use crate::support::data::{noise, write, write_ballast};
use crate::support::{Shards, WITH_AOF, dump_path, load_in, rewrite, spread_keys};

on_1_and_4_shards!(
    waiters_are_served_in_order_of_arrival_and_their_pops_are_logged,
    a_stored_result_wakes_a_waiter_and_another_type_does_not,
    a_waiter_that_has_gone_or_timed_out_takes_nothing,
    competing_waiters_get_each_member_once,
    a_dump_holds_a_large_sorted_set_as_it_was_at_the_cut,
    writes_by_name_among_unequal_scores_replay_the_same,
);

fn bulks(words: &[&str]) -> Value {
    Value::Array(words.iter().map(Value::bulk).collect())
}

/// A new client that is blocked in `command`.
fn blocked(server: &Server, command: Command) -> Client {
    let (mut waiter, mut observer) = (server.client(), server.client());
    let before = observer.info_number("blocked_clients");
    waiter.send(command);
    observer.wait_for_info("blocked_clients", &(before + 1).to_string());
    waiter
}

/// Adds the members from 0 up to `count`.
fn fill(client: &mut Client, key: &str, count: usize, mut score: impl FnMut(usize) -> f64) {
    let members: Vec<_> = (0..count).collect();
    let add = |members: &[usize]| {
        members.iter().fold(cmd!["ZADD", key], |add, member| add.arg(score(*member)).arg(member))
    };
    write(client, members.chunks(1000).map(add));
}

fn waiters_are_served_in_order_of_arrival_and_their_pops_are_logged(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let [a, b, c, d] = spread_keys("queue");
    let mut first = blocked(&server, cmd!["BZPOPMAX", a, d, 0]);
    let mut second = blocked(&server, cmd!["BZMPOP", 0, 3, b, c, d, "MIN", "COUNT", 2]);
    let mut third = blocked(&server, cmd!["BZPOPMIN", d, 0]);
    server.client().call(format!("ZADD {d} 1 one 2 two 3 three 4 four 5 five"));

    assert_eq!(first.read(), bulks(&[&d, "five", "5"]));
    let pairs = Value::Array(vec![bulks(&["one", "1"]), bulks(&["two", "2"])]);
    assert_eq!(second.read(), Value::Array(vec![Value::bulk(&d), pairs]));
    assert_eq!(third.read(), bulks(&[&d, "three", "3"]));
    server.restart();
    assert_eq!(server.client().call(cmd!["ZRANGE", d, 0, -1]), bulks(&["four"]));
}

fn a_stored_result_wakes_a_waiter_and_another_type_does_not(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let [source, awaited, other, _] = spread_keys("stored");
    let mut waiter = blocked(&server, cmd!["BZPOPMIN", other, awaited, 0]);
    let mut client = server.client();
    write(&mut client, [cmd!["SADD", awaited, "plain"], cmd!["ZADD", source, 1, "a", 2, "b"]]);
    assert_eq!(client.call(cmd!["ZUNIONSTORE", awaited, 1, source, "WEIGHTS", 1.5]).int(), 2);
    assert_eq!(waiter.read(), bulks(&[&awaited, "a", "1.5"]));
    server.restart();
    assert_eq!(server.client().call(cmd!["ZRANGE", awaited, 0, -1]), bulks(&["b"]));
}

fn a_waiter_that_has_gone_or_timed_out_takes_nothing(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let ([a, b, ..], mut client) = (spread_keys("gone"), server.client());
    drop(blocked(&server, cmd!["BZPOPMIN", a, b, 0]));
    client.wait_for_info("blocked_clients", "0");
    assert_eq!(client.call(cmd!["BZMPOP", 0.01, 2, a, b, "MAX"]), Value::NullArray);
    client.call(cmd!["ZADD", b, 1, "kept"]);
    assert_eq!(client.call(cmd!["ZCARD", b]).int(), 1);
}

fn competing_waiters_get_each_member_once(shards: Shards) {
    const MEMBERS_EACH: usize = 100;
    let server = shards.start(&["--save", ""]);
    let keys = spread_keys("jobs");
    let consume = |mut client: Client| -> Vec<i64> {
        let pop = cmd!["BZPOPMIN"].args(&keys).arg(0);
        (0..MEMBERS_EACH).map(|_| client.call(&pop).into_items()[1].int()).collect()
    };
    let taken: BTreeSet<_> = thread::scope(|scope| {
        let consumers = [(); 4].map(|()| server.client()).map(|c| scope.spawn(move || consume(c)));
        let mut producer = server.client();
        for member in 0..consumers.len() * MEMBERS_EACH {
            producer.call(cmd!["ZADD", keys[member % 4], member, member]);
        }
        consumers.into_iter().flat_map(|consumer| consumer.join().unwrap()).collect()
    });
    assert_eq!(taken.len(), 4 * MEMBERS_EACH);
    assert_eq!(server.client().call("DBSIZE").int(), 0);
}

fn a_dump_holds_a_large_sorted_set_as_it_was_at_the_cut(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    fill(&mut client, "large", 30_000, |member| (member % 977) as f64 / 3.0);
    client.call(cmd!["ZADD", "large", 7, noise(300_000, 1)]);
    write_ballast(&mut client);
    let at_the_cut = dataset(&mut client);

    let changes = (0..1000).flat_map(|n| {
        [
            cmd!["ZINCRBY", "large", 0.5, n * 29],
            cmd!["ZREM", "large", n * 7],
            cmd!["ZPOPMAX", "large"],
        ]
    });
    let trim = cmd!["ZREMRANGEBYSCORE", "large", 5, 100];
    write(&mut client, [cmd!["BGSAVE"]].into_iter().chain(changes).chain([trim]));
    client.wait_for_background_work();
    dataset(&mut load_in(Peer::Redis7, &dump_path(&server)).client()).assert_same(&at_the_cut);

    let afterwards = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&afterwards);
}

fn writes_by_name_among_unequal_scores_replay_the_same(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let (mut client, mut random) = (server.client(), fastrand::Rng::with_seed(1));
    fill(&mut client, "{a}mixed", 3000, |_| random.f64());
    // The base is loaded into a tree of another shape.
    rewrite(&mut client);
    for digit in 1..9 {
        let bounds = [format!("[{digit}"), format!("({}", digit + 1)];
        let store = cmd!["ZRANGESTORE", format!("{{a}}{digit}"), "{a}mixed"].args(&bounds);
        write(&mut client, [store.arg("BYLEX"), cmd!["ZREMRANGEBYLEX", "{a}mixed"].args(&bounds)]);
    }
    let expected = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
}

#[test]
fn scores_have_the_digits_that_redis_gives() {
    let mut random = fastrand::Rng::with_seed(1);
    let scores: Vec<_> = (0..30_000)
        .map(|n| match n % 3 {
            0 => f64::from_bits(random.u64(1..f64::INFINITY.to_bits())),
            1 => (random.f64() - 0.5) * 10f64.powi(random.i32(-10..25)),
            _ => f64::from(random.i32(1..99_999)) * 10f64.powi(random.i32(-12..25)),
        })
        .collect();
    let servers = [Shards(1).start(&[]), Server::start(Peer::Redis8.path(), &[])];
    let [ours, redis] = servers.map(|server| {
        let mut client = server.client();
        fill(&mut client, "k", scores.len(), |member| scores[member]);
        client.call("ZRANGE k 0 -1 WITHSCORES").into_items()
    });
    assert_eq!(ours.len(), 2 * scores.len());
    ours.iter().zip(&redis).for_each(|(ours, redis)| assert_eq!(ours, redis));
}

#[test]
fn coordinates_have_the_digits_that_redis_7_gives() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut commands = vec![cmd!["HELLO", 3]];
    for _ in 0..500 {
        let scale = random.f64().powi(8);
        let position = [180.0, 85.0].map(|most| (random.f64() * 2.0 - 1.0) * most * scale);
        commands.extend([cmd!["GEOADD", "k"].args(position).arg("m"), cmd!["GEOPOS", "k", "m"]]);
    }
    let servers = [Shards(1).start(&[]), Server::start(Peer::Redis7.path(), &[])];
    let [ours, redis] = servers.map(|server| server.client().pipeline(&commands));
    ours.iter().zip(&redis).skip(1).for_each(|(ours, redis)| assert_eq!(ours, redis));
}
