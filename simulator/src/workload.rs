//! Random batches on few keys, so that commands depend on each other across shards.

use fastrand::Rng;
use shardkeep_commands::{Caller, Table};
use shardkeep_engine::BatchBuilder;
use shardkeep_resp::CommandList;

/// A batch, and its commands with their databases for the model.
pub struct Requests {
    pub builder: BatchBuilder,
    pub commands: Vec<(u32, String)>,
}

pub fn batch(random: &mut Rng, may_write: bool) -> Requests {
    let mut requests = Requests { builder: BatchBuilder::default(), commands: Vec::new() };
    for _ in 0..random.usize(1..4) {
        let (db, is_transaction) = (u32::from(random.u8(..4) == 0), random.u8(..4) == 0);
        requests.builder.set_caller(&Caller { db, ..Caller::default() });
        if is_transaction {
            requests.builder.begin_transaction(None);
        }
        for _ in 0..random.usize(1..4) {
            let line = if may_write && random.u8(..4) > 0 { write(random) } else { read(random) };
            let list = CommandList::of(&line.split(' ').collect::<Vec<_>>());
            let command = Table::get().resolve(list.get(0)).ok().expect("a known command");
            requests.builder.call(command, list.get(0));
            requests.commands.push((db, line));
        }
        if is_transaction {
            requests.builder.end_transaction();
        }
    }
    requests
}

/// Three string keys and three set keys.
fn keys(random: &mut Rng) -> [[String; 3]; 2] {
    [("k", 10), ("s", 4)]
        .map(|(prefix, count)| [(); 3].map(|()| format!("{prefix}{}", random.u8(..count))))
}

fn read(random: &mut Rng) -> String {
    let [[a, b, c], [set, ..]] = keys(random);
    match random.u8(..3) {
        0 => format!("GET {a}"),
        1 => format!("MGET {a} {b} {c}"),
        _ => format!("SCARD {set}"),
    }
}

fn write(random: &mut Rng) -> String {
    let [[a, b, c], [first, second, third]] = keys(random);
    let (value, member, ms) = (random.u32(..), random.u8(..5), random.u32(1..3_000));
    match random.u8(..100) {
        0 => "FLUSHDB".to_owned(),
        1..3 => "SWAPDB 0 1".to_owned(),
        // Large enough to be frozen rather than copied by a snapshot.
        3 => format!("SET {a} {}", value.to_string().repeat(600)),
        4..20 => format!("SET {a} {value}"),
        20..28 => format!("SET {a} {value} PX {ms}"),
        28..42 => format!("MSET {a} {value} {b} {value} {c} {value}"),
        42..54 => format!("APPEND {a} {value}"),
        54..60 => format!("DEL {a} {b} {first}"),
        60..64 => format!("PEXPIRE {} {ms}", if random.bool() { a } else { first }),
        64..68 => format!("PERSIST {a}"),
        68..76 => format!("RENAME {a} {b}"),
        76..78 => format!("RENAME {first} {second}"),
        78..90 => format!("SADD {first} {member}"),
        90..96 => format!("SMOVE {first} {second} {member}"),
        _ => format!("SUNIONSTORE {first} {second} {third}"),
    }
}
