//! `maxmemory`, `maxmemory-clients`, and what large values cost.

mod clients;
mod growth;
mod large_values;
mod moves;
mod passing;
mod policies;
mod victims;

use shardkeep_testkit::{Client, cmd};

use crate::support::data::{noise, write};

const MB: i64 = 1 << 20;

/// What counts towards `maxmemory`.
fn counted(client: &mut Client) -> i64 {
    let info = client.info("memory");
    let number = |name: &str| info[name].parse::<i64>().unwrap();
    number("used_memory") - number("mem_not_counted_for_evict")
}

fn set_limit(client: &mut Client, policy: &str, bytes: i64) {
    client.ok(cmd!["CONFIG", "SET", "maxmemory-policy", policy, "maxmemory", bytes]);
}

/// Strings of 1,000 bytes, named `label:0` and so on.
fn fill(client: &mut Client, label: &str, count: usize) {
    let value = noise(1000, 1);
    write(client, (0..count).map(|n| cmd!["SET", format!("{label}:{n}"), value]));
}

/// Adds elements of 10,000 bytes with RPUSH or SADD.
fn grow(client: &mut Client, command: &str, key: &str, mebibytes: i64) {
    let value = noise(9992, 2);
    let element = |n: i64| [&n.to_be_bytes()[..], &value].concat();
    write(client, (0..mebibytes * MB / 10_000).map(|n| cmd![command, key, element(n)]));
}

fn count_keys(client: &mut Client, pattern: &str) -> usize {
    client.call(cmd!["KEYS", pattern]).into_items().len()
}
