//! All of a server's data, read through ordinary commands into a form that can be compared.
//!
//! Left out is whatever two servers with the same data may differ in: encodings, the order of
//! unordered collections, the spelling of scores, and when a stream's consumers were last seen.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use crate::{Client, Command, Value, cmd};

/// Every key of every database, by database number and name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dataset(pub BTreeMap<(u32, Value), Entry>);

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub data: Data,
    /// Unix time.
    pub expires_at_ms: Option<i64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Data {
    String(Value),
    List(Vec<Value>),
    Set(BTreeSet<Value>),
    /// Members and scores, by rank.
    SortedSet(Vec<(Value, f64)>),
    /// Each field's value, and the Unix time in milliseconds at which the field expires.
    Hash(BTreeMap<Value, (Value, Option<i64>)>),
    /// Entries, counters, groups, consumers and pending entries, as XINFO STREAM FULL nests them.
    Stream(Value),
}

impl Dataset {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, db: u32, key: impl AsRef<[u8]>) -> Option<&Entry> {
        self.0.get(&(db, Value::bulk(key)))
    }

    /// Describes the first few keys that differ, if any do.
    pub fn difference(&self, expected: &Dataset) -> Option<String> {
        let keys: BTreeSet<_> = self.0.keys().chain(expected.0.keys()).collect();
        let differing: Vec<_> =
            keys.into_iter().filter(|key| self.0.get(key) != expected.0.get(key)).collect();
        let mut text = format!("{} keys differ", differing.len());
        for place @ (db, key) in differing.iter().take(5) {
            let [found, wanted] = [self, expected].map(|side| format!("{:?}", side.0.get(place)));
            let _ = write!(text, "\ndb {db} {key:?}\n  found    {found:.400}");
            let _ = write!(text, "\n  expected {wanted:.400}");
        }
        (!differing.is_empty()).then_some(text)
    }

    /// Like `assert_eq!`, but prints only what differs.
    #[track_caller]
    pub fn assert_same(&self, expected: &Dataset) {
        if let Some(difference) = self.difference(expected) {
            panic!("{difference}");
        }
    }
}

/// Reads everything from a server that nobody is writing to, and leaves `client` on database 0.
pub fn dataset(client: &mut Client) -> Dataset {
    let databases: u32 = client.config("databases").parse().expect("a number of databases");
    let mut all = Dataset::default();
    for db in (0..databases).rev() {
        client.ok(cmd!["SELECT", db]);
        let keys = scan(client);
        let types = client.pipeline(keys.iter().map(|key| cmd!["TYPE", key.bytes()]));
        // A key that expires while it is being read is left out, as it would be a moment later.
        let keys: Vec<_> = (keys.into_iter().zip(types.iter().map(Value::text)))
            .filter(|(_, kind)| kind != "none")
            .collect();
        let contents = client.pipeline(keys.iter().map(|(key, kind)| reader(kind, key.bytes())));
        let expiries =
            client.pipeline(keys.iter().map(|(key, _)| cmd!["PEXPIRETIME", key.bytes()]));
        for (((key, kind), content), expiry) in keys.into_iter().zip(contents).zip(expiries) {
            if expiry != Value::Int(-2) {
                let data = canonical(client, &kind, key.bytes(), content);
                all.0.insert((db, key), Entry { data, expires_at_ms: expiry_time(&expiry) });
            }
        }
    }
    all
}

fn scan(client: &mut Client) -> BTreeSet<Value> {
    let mut keys = BTreeSet::new();
    let mut cursor = "0".to_owned();
    loop {
        let mut reply = client.call(cmd!["SCAN", cursor, "COUNT", 1000]).into_items();
        keys.extend(reply.remove(1).into_items());
        cursor = reply[0].text();
        if cursor == "0" {
            return keys;
        }
    }
}

fn reader(kind: &str, key: &[u8]) -> Command {
    match kind {
        "string" => cmd!["GET", key],
        "list" => cmd!["LRANGE", key, 0, -1],
        "set" => cmd!["SMEMBERS", key],
        "zset" => cmd!["ZRANGE", key, 0, -1, "WITHSCORES"],
        "hash" => cmd!["HGETALL", key],
        "stream" => cmd!["XINFO", "STREAM", key, "FULL", "COUNT", 0],
        other => panic!("key {} has the unknown type {other}", key.escape_ascii()),
    }
}

fn canonical(client: &mut Client, kind: &str, key: &[u8], content: Value) -> Data {
    match kind {
        "string" => Data::String(Value::bulk(content.bytes())),
        "list" => Data::List(content.into_items()),
        "set" => Data::Set(content.into_items().into_iter().collect()),
        "zset" => sorted_set(content),
        "hash" => hash(client, key, content),
        _ => Data::Stream(stream_part(content)),
    }
}

fn expiry_time(reply: &Value) -> Option<i64> {
    Some(reply.int()).filter(|&time| time >= 0)
}

fn sorted_set(content: Value) -> Data {
    // RESP3 wraps each member with its score; RESP2 does not.
    let flat = content.into_items().into_iter().flat_map(|item| match item {
        Value::Array(pair) => pair,
        other => vec![other],
    });
    let pairs = Value::Array(flat.collect()).into_pairs().into_iter();
    Data::SortedSet(
        pairs.map(|(member, score)| (member, score.text().parse().expect("a score"))).collect(),
    )
}

fn hash(client: &mut Client, key: &[u8], content: Value) -> Data {
    let pairs = content.into_pairs();
    let fields = pairs.iter().map(|(field, _)| field.bytes());
    let expiries = match client.call(cmd!["HPEXPIRETIME", key, "FIELDS", pairs.len()].args(fields))
    {
        // Redis 7.0 has no field expiry.
        Value::Error(text) if text.starts_with("ERR unknown command") => vec![None; pairs.len()],
        reply => reply.into_items().iter().map(expiry_time).collect(),
    };
    let fields = pairs.into_iter().zip(expiries);
    Data::Hash(fields.map(|((field, value), expiry)| (field, (value, expiry))).collect())
}

/// Keeps the lasting fields of a stream, a group or a consumer.
fn stream_part(part: Value) -> Value {
    let each = |list: Value, keep: fn(Value) -> Value| {
        Value::Array(list.into_items().into_iter().map(keep).collect())
    };
    let fields = part.into_pairs().into_iter().filter_map(|(name, value)| {
        let value = match name.text().as_str() {
            "groups" | "consumers" => each(value, stream_part),
            "pending" => each(value, without_delivery_time),
            "entries-read" if value.is_null() => Value::Null,
            "name" | "length" | "entries" | "entries-added" | "entries-read" => value,
            "last-generated-id" | "max-deleted-entry-id" | "last-delivered-id" => value,
            _ => return None,
        };
        Some((name, value))
    });
    Value::Map(fields.collect()).sorted()
}

/// A pending entry ends with its delivery time and its delivery count.
fn without_delivery_time(pending: Value) -> Value {
    let mut items = pending.into_items();
    items.remove(items.len() - 2);
    Value::Array(items)
}
