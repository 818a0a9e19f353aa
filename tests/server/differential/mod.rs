//! The same random commands go to shardkeep and to Redis 8.6, and every reply must be the same. So
//! must the data: as it runs, after a restart from the log and from the dump, and with our dump
//! loaded in Redis. Shorter runs against Redis 8.8 and Valkey 9 cover the commands that only they have.
//!
//! To add a family of commands, write a file with a `generate` function and list it in
//! [`FAMILIES`]. The seeds are fixed; `SHARDKEEP_TEST_SEED=<number>` tries others.

mod bitmaps;
mod chains;
mod generator;
mod geo;
mod hashes;
mod hyperloglogs;
mod keys;
mod lists;
mod normalise;
mod scripts;
mod sets;
mod sorted_sets;
mod sorting;
mod streams;
mod strings;
mod transactions;
mod twins;

use std::collections::BTreeSet;
use std::env;

use shardkeep_commands::{Flags, Table};
use shardkeep_resp::CommandList;
use shardkeep_testkit::{Peer, Server, dataset};

use self::generator::{Generator, Step};
use self::twins::Twins;
use crate::support::{Shards, WITH_AOF, dump_path, load_in, rewrite};

on_1_and_4_shards!(resp2_replies_and_data_match_redis, resp3_replies_and_data_match_redis);

/// Makes a command, and any that must follow it to bring both servers to the same state again.
type Family = fn(&mut Generator) -> Vec<Step>;

/// Transactions are made of these too.
const FAMILIES: &[Family] = &[
    strings::generate,
    sets::generate,
    keys::generate,
    lists::generate,
    hashes::generate,
    sorting::generate,
    sorted_sets::generate,
    geo::generate,
    streams::generate,
    bitmaps::generate,
    hyperloglogs::generate,
    scripts::generate,
];

const ROUNDS_PER_PHASE: usize = 80;
const PHASE_REWRITES: [bool; 3] = [false, false, true];

/// A run against another peer has one phase, of this many rounds, on four shards.
const SHORT_ROUNDS: usize = 120;

/// No peer has the first two, and MIGRATE needs a third server. They have their own tests.
const TESTED_ELSEWHERE: &[&str] = &["blmovem", "lmovem", "migrate"];

#[test]
fn every_write_command_of_the_table_is_compared() {
    let mut sent = BTreeSet::new();
    let long = [(1, 2), (1, 3), (4, 2), (4, 3)].map(|(shards, protocol)| {
        (Peer::Redis86, shards, protocol, ROUNDS_PER_PHASE * PHASE_REWRITES.len())
    });
    let short = [(Peer::Redis88, 4, 3, SHORT_ROUNDS), (Peer::Valkey9, 4, 2, SHORT_ROUNDS)];
    for (peer, shards, protocol, rounds) in long.into_iter().chain(short) {
        let mut generator = generator_for(0, peer, Shards(shards), protocol);
        for _ in 0..rounds {
            for step in round_of_steps(&mut generator) {
                let line = CommandList::of(&step.command.0);
                sent.extend(Table::get().resolve(line.get(0)).ok().map(|command| command.name));
            }
        }
    }
    let writes = Table::get().all().filter(|command| command.flags.contains(Flags::WRITE));
    let mut unsent: Vec<_> =
        writes.map(|command| command.name).filter(|name| !sent.contains(name)).collect();
    unsent.sort_unstable();
    assert_eq!(unsent, TESTED_ELSEWHERE);
}

fn generator_for(seed: u64, peer: Peer, shards: Shards, protocol: u32) -> Generator {
    Generator::new(seed << 16 | (shards.0 as u64) << 8 | u64::from(protocol), peer)
}

fn chosen_seed() -> u64 {
    let chosen = env::var("SHARDKEEP_TEST_SEED").map_or(0, |seed| seed.parse().unwrap());
    println!("SHARDKEEP_TEST_SEED={chosen}");
    chosen
}

#[test]
fn replies_and_data_match_redis_8_8() {
    match_briefly(Peer::Redis88, 3);
}

#[test]
fn replies_and_data_match_valkey() {
    match_briefly(Peer::Valkey9, 2);
}

fn match_briefly(peer: Peer, protocol: u32) {
    let mut generator = generator_for(chosen_seed(), peer, Shards(4), protocol);
    let mut ours = Shards(4).start(WITH_AOF);
    let theirs = Server::start(peer.path(), &["--save", ""]);
    let mut twins = Twins::connect(&ours, &theirs, generator.peer(), protocol);
    (0..SHORT_ROUNDS).for_each(|_| twins.run(&round_of_steps(&mut generator)));
    let expected = dataset(&mut theirs.client());
    dataset(&mut ours.client()).assert_same(&expected);
    ours.restart();
    dataset(&mut ours.client()).assert_same(&expected);
}

fn resp2_replies_and_data_match_redis(shards: Shards) {
    match_redis(shards, 2);
}

fn resp3_replies_and_data_match_redis(shards: Shards) {
    match_redis(shards, 3);
}

fn match_redis(shards: Shards, protocol: u32) {
    let mut generator = generator_for(chosen_seed(), Peer::Redis86, shards, protocol);
    let mut ours = shards.start(WITH_AOF);
    let redis = Server::start(Peer::Redis86.path(), &["--save", ""]);

    // The log is replayed alone, after an earlier replay, and on top of a base.
    for rewrites in PHASE_REWRITES {
        let mut twins = Twins::connect(&ours, &redis, Peer::Redis86, protocol);
        for round in 0..ROUNDS_PER_PHASE {
            twins.run(&round_of_steps(&mut generator));
            if rewrites && round == ROUNDS_PER_PHASE / 2 {
                rewrite(&mut ours.client());
            }
        }
        let expected = dataset(&mut redis.client());
        dataset(&mut ours.client()).assert_same(&expected);
        ours.restart();
        dataset(&mut ours.client()).assert_same(&expected);
    }

    let expected = dataset(&mut redis.client());
    ours.client().ok("SAVE");
    dataset(&mut load_in(Peer::Redis86, &dump_path(&ours)).client()).assert_same(&expected);
    shards.restart(&mut ours, &["--save", ""]);
    dataset(&mut ours.client()).assert_same(&expected);
}

/// A pipeline of any length up to a few dozen, so that batches are cut in many places.
fn round_of_steps(generator: &mut Generator) -> Vec<Step> {
    let count = generator.between(1, 25);
    let next = |_| match generator.one_in(10) {
        true => transactions::generate(generator),
        false => generator.any_command(),
    };
    (0..count).flat_map(next).collect()
}
