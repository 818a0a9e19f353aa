//! What is written reads back the same.

use fastrand::Rng;
use shardkeep_rdb::stream::{Consumer, Group, Metadata, Pending, Stream, StreamId};
use shardkeep_rdb::{Encoder, ExpiringHash, Flavour, Item, ValueType, dump, skim, write};

use crate::fixtures::FILES;
use crate::model::{Bytes, Contents, Value, hash, id};
use crate::rare_encodings::REDIS;

/// Small numbers are as likely as large ones.
fn number(rng: &mut Rng) -> u64 {
    rng.u64(..) >> rng.u32(..64)
}

fn bytes(rng: &mut Rng) -> Bytes {
    match rng.u8(..4) {
        0 => (rng.i64(..) >> rng.u32(..64)).to_string().into(),
        1 => (0..rng.usize(..200)).map(|_| rng.u8(b'a'..=b'b')).collect(),
        _ => (0..rng.usize(..30)).map(|_| rng.u8(..)).collect(),
    }
}

fn several<T, C: FromIterator<T>>(rng: &mut Rng, make: impl Fn(&mut Rng) -> T) -> C {
    let most = 1 << rng.u32(..9);
    (0..rng.usize(1..=most)).map(|_| make(rng)).collect()
}

fn stream(rng: &mut Rng) -> Value {
    let mut ids: Vec<_> = several(rng, |rng| id(number(rng).max(1), number(rng)));
    ids.sort();
    ids.dedup();
    let last_id = ids[ids.len() - 1];
    let max_deleted_id = if rng.bool() { ids.remove(0) } else { StreamId::default() };
    let length = ids.len() as u64;
    let entries_added = length + u64::from(max_deleted_id != StreamId::default());
    let first_id = ids.first().copied().unwrap_or_default();
    let metadata = Metadata { length, first_id, last_id, max_deleted_id, entries_added };

    let groups = (0..rng.u8(..3)).map(|name| group(rng, name, &ids, &metadata)).collect();
    let entries = ids.into_iter().map(|id| {
        let fields = (0..rng.u8(1..3)).flat_map(|_| [rng.u8(..2).to_string().into(), bytes(rng)]);
        (id, fields.collect())
    });
    Value::Stream(entries.collect(), Stream { metadata, groups })
}

fn group(rng: &mut Rng, name: u8, ids: &[StreamId], metadata: &Metadata) -> Group {
    let consumer = |name| {
        let (seen_ms, active_ms) = (5000, [Some(5000), Some(4000), None][rng.usize(..3)]);
        Consumer { name: vec![name], seen_ms, active_ms, pending: Vec::new() }
    };
    let mut consumers: Vec<_> = (0..name + 1).map(consumer).collect();
    for &id in ids {
        if let Some(owner) = consumers.get_mut(rng.usize(..4)) {
            let (delivered_ms, deliveries) = (rng.i64(0..1 << 42), number(rng) / 2);
            owner.pending.push(Pending { id, delivered_ms, deliveries });
        }
    }
    let places = [StreamId::default(), metadata.first_id, metadata.last_id];
    let counts = [None, Some(0), Some(metadata.length.min(1)), Some(metadata.length)];
    let (last_delivered_id, entries_read) = (places[rng.usize(..3)], counts[rng.usize(..4)]);
    Group { name: vec![name], last_delivered_id, entries_read, consumers }
}

fn expiry(rng: &mut Rng) -> Option<i64> {
    rng.bool().then(|| rng.i64(1 << 42..1 << 46))
}

fn value(rng: &mut Rng) -> Value {
    match rng.u8(..8) {
        0 => Value::String(bytes(rng)),
        1 => Value::List(several(rng, bytes)),
        2 => Value::Set(several(rng, bytes)),
        3 => Value::SortedSet(several(rng, |rng| (bytes(rng), rng.f64() - 0.5))),
        4 => Value::Hash(several(rng, |rng| (bytes(rng), (bytes(rng), expiry(rng))))),
        _ => stream(rng),
    }
}

pub fn contents(seed: u64) -> Contents {
    let rng = &mut Rng::with_seed(seed);
    let keys = (0..8).map(|_| ((rng.u64(..16), bytes(rng)), (value(rng), expiry(rng))));
    Contents { keys: keys.collect(), functions: Vec::new() }
}

#[test]
fn random_contents_survive_saving_and_loading() {
    for seed in 0..100 {
        let flavour = if seed & 1 == 0 { Flavour::Redis } else { Flavour::Valkey };
        let contents = contents(seed);
        let file = contents.save(flavour, seed & 2 == 0);
        assert!(Contents::load(&file) == Ok(contents), "seed {seed}");
    }
}

#[test]
fn the_dumps_of_real_servers_survive_saving_in_either_flavour() {
    for file in FILES {
        let contents = Contents::load(file).unwrap();
        for flavour in [Flavour::Redis, Flavour::Valkey] {
            assert_eq!(Contents::load(&contents.save(flavour, true)).unwrap(), contents);
        }
    }
}

#[test]
fn a_stream_takes_a_newer_type_only_for_what_an_older_one_would_lose() {
    let (first_id, last_id) = (id(1, 0), id(5, 0));
    let metadata =
        Metadata { length: 3, first_id, last_id, entries_added: 3, ..Metadata::default() };
    let consumers = vec![Consumer { seen_ms: 9, active_ms: Some(9), ..Consumer::default() }];
    let group =
        Group { last_delivered_id: last_id, entries_read: Some(3), consumers, name: vec![] };
    let type_after = |change: fn(&mut Stream)| {
        let mut stream = Stream { metadata, groups: vec![group.clone()] };
        change(&mut stream);
        stream.oldest_type()
    };
    assert_eq!(type_after(|_| ()), ValueType::Stream);
    assert_eq!(type_after(|s| s.metadata.entries_added = 4), ValueType::Stream2);
    assert_eq!(type_after(|s| s.metadata.max_deleted_id = id(2, 0)), ValueType::Stream2);
    assert_eq!(type_after(|s| s.groups[0].last_delivered_id = id(3, 0)), ValueType::Stream2);
    assert_eq!(type_after(|s| s.groups[0].consumers[0].active_ms = None), ValueType::Stream3);
}

#[test]
fn a_field_expiry_that_redis_cannot_hold_is_clamped_only_for_redis() {
    let far = hash(&[("a", "1", Some(0)), ("b", "2", Some(i64::MAX))]);
    let through = |flavour| {
        let (value_type, raw) = far.encode(&mut Encoder::new(false), flavour);
        Value::decode(value_type, &raw).unwrap()
    };
    let latest_ms = ExpiringHash::LATEST_REDIS_EXPIRY_MS;
    assert_eq!(through(Flavour::Redis), hash(&[("a", "1", Some(1)), ("b", "2", Some(latest_ms))]));
    assert_eq!(through(Flavour::Valkey), far);
}

#[test]
fn lengths_at_the_edges_of_every_width_read_back() {
    for length in [0, 63, 64, 16383, 16384, u32::MAX.into(), 1 << 32, u64::MAX] {
        let mut out = Bytes::new();
        write::resize_db(&mut out, length, 1);
        let hint = Item::Hint { slot: None, keys: length, expiring_keys: 1 };
        assert_eq!(skim(&REDIS, &out), Ok((hint, out.len())));
    }
}

#[test]
fn the_records_before_a_key_are_folded_into_it() {
    let mut out = Bytes::new();
    write::expiry_ms(&mut out, 77);
    write::idle_seconds(&mut out, 300);
    write::frequency(&mut out, 255);
    write::value_type(&mut out, ValueType::String);
    write::plain_string(&mut out, b"k");
    write::integer_string(&mut out, 5);
    let key = Item::Key {
        key: b"k".into(),
        expiry_ms: Some(77),
        idle_seconds: Some(300),
        frequency: Some(255),
        value_type: ValueType::String,
        value: b"\xc0\x05",
    };
    assert_eq!(skim(&REDIS, &out), Ok((key, out.len())));
}

#[test]
fn a_payload_of_functions_gives_each_library() {
    let mut payload = Bytes::new();
    write::function(&mut payload, b"one");
    write::function(&mut payload, b"two");
    dump::seal(&mut payload, 0, write::FUNCTION_VERSION);
    assert_eq!(dump::open_functions(&payload).unwrap(), [&b"one"[..], b"two"]);
}
