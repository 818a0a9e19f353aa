//! What one Redis would do with the workload's commands, in the plainest code.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use shardkeep_commands::Shard;
use shardkeep_store::value::{Set, Text};
use shardkeep_store::{Kind, View};

#[derive(Debug, Clone, PartialEq, Eq)]
enum Value {
    Text(Rc<str>),
    Set(BTreeSet<String>),
}

/// Each value with its expiry, by database and key.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct State(BTreeMap<(u32, String), (Value, Option<i64>)>);

fn integer(number: usize) -> String {
    format!(":{number}\r\n")
}

impl State {
    pub fn of_shards(shards: &[Shard]) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let mut state = Self::default();
        for (shard, db) in shards
            .iter()
            .flat_map(|shard| (0..shard.keyspace.db_count()).map(move |db| (shard, db)))
        {
            for entry in shard.keyspace.entries(db) {
                let value = match entry.kind() {
                    Kind::Set => Value::Set(Set::of(entry).iter().map(text).collect()),
                    _ => Value::Text(text(&Text::of(entry)).into()),
                };
                state.0.insert((db, text(entry.key())), (value, entry.expiry_ms()));
            }
        }
        state
    }

    /// Whether the two differ only in keys that have expired by `now_ms`.
    pub fn looks_like(&self, other: &Self, now_ms: i64) -> bool {
        let [first, second] = [self, other]
            .map(|state| state.0.iter().filter(|(_, (_, at))| at.is_none_or(|at| at >= now_ms)));
        first.eq(second)
    }

    fn text(&self, db: u32, key: &str) -> Option<&str> {
        match self.0.get(&(db, key.to_owned())) {
            Some((Value::Text(text), _)) => Some(text),
            _ => None,
        }
    }

    fn bulk(&self, db: u32, key: &str) -> String {
        self.text(db, key)
            .map_or("$-1\r\n".to_owned(), |text| format!("${}\r\n{text}\r\n", text.len()))
    }

    fn members(&self, db: u32, key: &str) -> BTreeSet<String> {
        match self.0.get(&(db, key.to_owned())) {
            Some((Value::Set(members), _)) => members.clone(),
            _ => BTreeSet::new(),
        }
    }

    /// Changes a value and keeps its expiry.
    fn update(&mut self, db: u32, key: &str, value: Value) {
        let expiry_ms = self.0.remove(&(db, key.to_owned())).and_then(|(_, expiry_ms)| expiry_ms);
        if value != Value::Set(BTreeSet::new()) {
            self.0.insert((db, key.to_owned()), (value, expiry_ms));
        }
    }

    /// Runs a command, and returns its reply. The workload never mixes up the kinds of its keys.
    pub fn apply(&mut self, db: u32, words: &[&str], now_ms: i64) -> String {
        self.0.retain(|_, (_, expiry_ms)| expiry_ms.is_none_or(|expiry_ms| expiry_ms >= now_ms));
        let at = |key: &str| (db, key.to_owned());
        let after = |ms: &str| Some(now_ms + ms.parse::<i64>().expect("a number"));
        match *words {
            ["GET", key] => return self.bulk(db, key),
            ["MGET", ref keys @ ..] => {
                return keys.iter().fold(format!("*{}\r\n", keys.len()), |reply, key| {
                    reply + &self.bulk(db, key)
                });
            }
            ["SCARD", key] => return integer(self.members(db, key).len()),
            ["SET", key, text, "PX", ms] => {
                _ = self.0.insert(at(key), (Value::Text(text.into()), after(ms)))
            }
            ["SET" | "MSET", ref pairs @ ..] => {
                self.0.extend(
                    pairs.chunks(2).map(|pair| (at(pair[0]), (Value::Text(pair[1].into()), None))),
                );
            }
            ["APPEND", key, more] => {
                let text = self.text(db, key).unwrap_or("").to_owned() + more;
                self.update(db, key, Value::Text(text.as_str().into()));
                return integer(text.len());
            }
            ["DEL", ref keys @ ..] => {
                return integer(keys.iter().filter_map(|key| self.0.remove(&at(key))).count());
            }
            ["PEXPIRE", key, ms] => {
                return integer(
                    self.0.get_mut(&at(key)).map(|(_, at)| *at = after(ms)).iter().count(),
                );
            }
            ["PERSIST", key] => {
                return integer(
                    self.0.get_mut(&at(key)).and_then(|(_, at)| at.take()).iter().count(),
                );
            }
            ["RENAME", from, to] => match self.0.remove(&at(from)) {
                Some(entry) => _ = self.0.insert(at(to), entry),
                None => return "-ERR no such key\r\n".to_owned(),
            },
            ["SADD", key, member] => {
                let mut members = self.members(db, key);
                let is_new = members.insert(member.to_owned());
                self.update(db, key, Value::Set(members));
                return integer(is_new.into());
            }
            ["SMOVE", from, to, member] => {
                let mut members = self.members(db, from);
                let was_member = members.remove(member);
                if was_member && from != to {
                    self.update(db, from, Value::Set(members));
                    self.apply(db, &["SADD", to, member], now_ms);
                }
                return integer(was_member.into());
            }
            ["SUNIONSTORE", to, first, second] => {
                let union = &self.members(db, first) | &self.members(db, second);
                self.0.remove(&at(to));
                self.update(db, to, Value::Set(union.clone()));
                return integer(union.len());
            }
            ["FLUSHDB"] => self.0.retain(|(key_db, _), _| *key_db != db),
            ["SWAPDB", "0", "1"] => {
                self.0 = std::mem::take(&mut self.0)
                    .into_iter()
                    .map(|((db, key), entry)| ((1 - db, key), entry))
                    .collect()
            }
            _ => unreachable!("the workload has no {words:?}"),
        }
        "+OK\r\n".to_owned()
    }
}
