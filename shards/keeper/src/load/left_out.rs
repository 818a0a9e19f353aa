//! Counts the data of another server that cannot be held here.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use shardkeep_rdb::Unheld;

const NAMED_KEYS: usize = 5;
const NAMED_BYTES: usize = 128;

#[derive(Default)]
pub struct LeftOut {
    kinds: BTreeMap<Unheld, Tally>,
    /// A hash of each key with its database.
    seen: HashSet<u64>,
    hasher: RandomState,
}

#[derive(Default)]
struct Tally {
    keys: u64,
    first_keys: Vec<String>,
}

impl LeftOut {
    /// A key counts once, however often it is written. A module may also have data without a key.
    pub fn add(&mut self, unheld: Unheld, db: u32, key: Option<&[u8]>) {
        let tally = self.kinds.entry(unheld).or_default();
        let Some(key) = key.filter(|key| self.seen.insert(self.hasher.hash_one((db, key)))) else {
            return;
        };
        tally.keys += 1;
        if tally.first_keys.len() < NAMED_KEYS {
            let name = key[..key.len().min(NAMED_BYTES)].escape_ascii();
            tally.first_keys.push(format!("\"{name}\""));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.kinds.is_empty()
    }

    /// One for each kind of data, such as `2 keys with an array: "a", "b"`.
    pub fn lines(&self, hides_keys: bool) -> impl Iterator<Item = String> {
        self.kinds.iter().map(move |(unheld, Tally { keys, first_keys })| {
            let more = if *keys > first_keys.len() as u64 { ", ..." } else { "" };
            let names = format!(": {}{more}", first_keys.join(", "));
            let names = if hides_keys { "" } else { &names };
            match keys {
                0 => format!("{unheld}, which belongs to no key"),
                1 => format!("1 key with {unheld}{names}"),
                _ => format!("{keys} keys with {unheld}{names}"),
            }
        })
    }
}
