//! The same workload on the head of a chain of replicas leaves the same data on every link of it.

use shardkeep_testkit::{Client, Peer, Server, dataset, wait_until};

use super::generator::Generator;
use super::round_of_steps;
use crate::support::data::write_sample;
use crate::support::replicas::{PROMPT_PEER, catch_up, follow, syncs};
use crate::support::{Shards, WITH_AOF};

const ROUNDS_PER_PHASE: usize = 60;

/// Each server joins with some of the data there already. The second must have its log on.
///
/// Redis does not replicate all of a consumer group. So where it is the head, what counts is the data
/// of a `control`: a replica of its own kind that joins at the same moment.
fn check(mut chain: Vec<Server>, control: Option<Peer>, seed: u64) {
    let (head, control) = (control.unwrap_or(Peer::Redis86), control.map(peer));
    let chosen = std::env::var("SHARDKEEP_TEST_SEED").map_or(0, |seed| seed.parse().unwrap());
    let mut generator = Generator::new(chosen << 16 | seed, head);
    let mut clients = [chain[0].client(), chain[0].client()];
    write_sample(&mut clients[0], "sample");
    for joined in 1..=chain.len() {
        for _ in 0..ROUNDS_PER_PHASE {
            for steps in round_of_steps(&mut generator).chunk_by(|a, b| a.by_rival == b.by_rival) {
                let client = &mut clients[usize::from(steps[0].by_rival)];
                client.pipeline(steps.iter().map(|step| &step.command));
            }
        }
        control.iter().filter(|_| joined == 1).for_each(|control| follow(control, &chain[0]));
        if let Some(next) = chain.get(joined) {
            follow(next, &chain[joined - 1]);
        }
    }
    let_things_expire(&mut chain[0].client());
    let libraries = |server: &Server| server.client().call("FUNCTION LIST WITHCODE").sorted();
    chain.windows(2).for_each(|pair| catch_up(&pair[1], &pair[0]));
    control.iter().for_each(|control| catch_up(control, &chain[0]));
    let expected = dataset(&mut control.as_ref().unwrap_or(&chain[0]).client());
    for pair in chain.windows(2) {
        dataset(&mut pair[1].client()).assert_same(&expected);
        wait_until("the expired keys are deleted", || {
            pair[1].client().call("DBSIZE") == chain[0].client().call("DBSIZE")
        });
        assert_eq!(libraries(&pair[1]), libraries(&pair[0]));
        assert_eq!(syncs(&pair[0])[1], 0);
        assert_eq!(pair[1].client().info_number("unexpected_error_replies"), 0);
    }
    chain[1].restart();
    dataset(&mut chain[1].client()).assert_same(&expected);
}

/// The generators' deadlines never come. These do, in the middle of the writes. HPERSIST is left
/// out: a Redis replica judges by its own clock whether that finds the field.
fn let_things_expire(client: &mut Client) {
    let lines = "SET brief 1 PX 2; INCR brief; GETEX brief PX 1; HSET mixed a 1 b 2 c 3; \
        HPEXPIRE mixed 1 FIELDS 2 a b; HINCRBYFLOAT mixed a 0.5; HINCRBY mixed b 1; HSETNX mixed b 5; \
        RPUSH queue x; PEXPIRE queue 1; RENAME queue moved; COPY moved copy";
    for _ in 0..50 {
        client.pipeline(lines.split("; "));
    }
    client.call("HSET mixed a 1 b 2");
    wait_until("they have expired", || client.call("EXISTS brief queue moved copy").int() == 0);
}

fn peer(peer: Peer) -> Server {
    Server::start(peer.path(), PROMPT_PEER)
}

#[test]
fn from_redis_7_through_shardkeep_to_redis_8() {
    let head = peer(Peer::Redis7);
    head.client().ok("CONFIG SET repl-diskless-sync no");
    check(vec![head, Shards(4).start(WITH_AOF), peer(Peer::Redis8)], Some(Peer::Redis7), 1);
}

#[test]
fn from_redis_8() {
    check(vec![peer(Peer::Redis8), Shards(4).start(WITH_AOF)], Some(Peer::Redis8), 2);
}

#[test]
fn from_valkey_9() {
    check(vec![peer(Peer::Valkey9), Shards(2).start(WITH_AOF)], Some(Peer::Valkey9), 3);
}

#[test]
fn from_2_shards_through_4_to_redis_8() {
    check(vec![Shards(2).start(WITH_AOF), Shards(4).start(WITH_AOF), peer(Peer::Redis8)], None, 4);
}

#[test]
fn from_4_shards_without_a_log_to_2() {
    check(vec![Shards(4).start(&[]), Shards(2).start(WITH_AOF)], None, 5);
}
