//! What is written reads back the same.

use fastrand::Rng;
use shardkeep_rdb::stream::{
    Consumer, Group, Idempotency, Metadata, Pending, Producer, Retention, Stream, StreamId,
};
use shardkeep_rdb::{Encoder, Error, ExpiringHash, Flavour, Item, ValueType, dump, skim, write};

use crate::fixtures::FILES;
use crate::model::{Bytes, Contents, Value, hash, id, words};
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

/// Only Redis has the types for a stream that `is_recent`.
fn stream(rng: &mut Rng, is_recent: bool) -> Value {
    let mut ids: Vec<_> = several(rng, |rng| id(number(rng).max(1), number(rng)));
    ids.sort();
    ids.dedup();
    let last_id = ids[ids.len() - 1];
    let max_deleted_id = if rng.bool() { ids.remove(0) } else { StreamId::default() };
    let length = ids.len() as u64;
    let entries_added = length + u64::from(max_deleted_id != StreamId::default());
    let first_id = ids.first().copied().unwrap_or_default();
    let metadata = Metadata { length, first_id, last_id, max_deleted_id, entries_added };

    let mut groups: Vec<_> =
        (0..rng.u8(..3)).map(|name| group(rng, name, &ids, &metadata)).collect();
    for group in groups.iter_mut().filter(|_| is_recent) {
        group.released = group.consumers.pop().unwrap().pending;
        rng.shuffle(&mut group.released);
    }
    let idempotency =
        if is_recent && rng.bool() { idempotency(rng) } else { Idempotency::default() };
    let entries = ids.into_iter().map(|id| {
        let fields = (0..rng.u8(1..3)).flat_map(|_| [rng.u8(..2).to_string().into(), bytes(rng)]);
        (id, fields.collect())
    });
    Value::Stream(entries.collect(), Stream { metadata, groups, idempotency })
}

fn idempotency(rng: &mut Rng) -> Idempotency {
    let word = |rng: &mut Rng| [bytes(rng), vec![b'1']].concat();
    let producer = |_| Producer {
        name: word(rng),
        ids: (0..rng.u8(..4)).map(|_| (word(rng), id(number(rng), number(rng)))).collect(),
    };
    Idempotency {
        producers: (0..2).map(producer).collect(),
        retention: Retention { seconds: rng.u64(Retention::SECONDS), ids: rng.u64(Retention::IDS) },
        added: number(rng),
        duplicates: number(rng),
    }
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
    Group { name: vec![name], last_delivered_id, entries_read, consumers, released: Vec::new() }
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
        _ => stream(rng, false),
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
        Group { last_delivered_id: last_id, entries_read: Some(3), consumers, ..Group::default() };
    let type_after = |change: fn(&mut Stream)| {
        let mut stream = Stream { metadata, groups: vec![group.clone()], ..Stream::default() };
        change(&mut stream);
        stream.oldest_type()
    };
    assert_eq!(type_after(|_| ()), ValueType::Stream);
    assert_eq!(type_after(|s| s.metadata.entries_added = 4), ValueType::Stream2);
    assert_eq!(type_after(|s| s.metadata.max_deleted_id = id(2, 0)), ValueType::Stream2);
    assert_eq!(type_after(|s| s.groups[0].last_delivered_id = id(3, 0)), ValueType::Stream2);
    assert_eq!(type_after(|s| s.groups[0].consumers[0].active_ms = None), ValueType::Stream3);
    assert_eq!(type_after(|s| s.idempotency.retention.ids = 5), ValueType::Stream4);
    assert_eq!(type_after(|s| s.idempotency.duplicates = 1), ValueType::Stream4);
    assert_eq!(type_after(|s| s.groups[0].released.push(Pending::default())), ValueType::Stream5);
}

#[test]
fn streams_with_producers_and_released_entries_survive_saving_and_loading() {
    for seed in 0..40 {
        let value = stream(&mut Rng::with_seed(seed), true);
        let keys = [((0, Bytes::new()), (value, None))].into();
        let contents = Contents { keys, functions: Vec::new() };
        let file = contents.save(Flavour::Redis, seed & 1 == 0);
        assert!(Contents::load(&file) == Ok(contents), "seed {seed}");
    }
}

/// The state of a stream without entries, after it was written as `value_type`.
fn through(value_type: ValueType, stream: &Stream) -> Result<Stream, Error> {
    let (mut raw, entries) = (Bytes::new(), Vec::<(_, Vec<Bytes>)>::new());
    Encoder::new(false).stream(&mut raw, value_type, stream, entries);
    let Value::Stream(_, stream) = Value::decode(value_type, &raw)? else { unreachable!() };
    Ok(stream)
}

#[test]
fn an_older_type_drops_the_producers_and_keeps_released_entries_pending() {
    let pending = |ms| Pending { id: id(ms, 0), delivered_ms: 0, deliveries: ms };
    let heir =
        Consumer { name: Group::HEIR.into(), pending: vec![pending(2)], ..Consumer::default() };
    let group = |name: &str, consumers| Group {
        name: name.into(),
        consumers,
        released: vec![pending(3), pending(1)],
        ..Group::default()
    };
    let stream = Stream {
        groups: vec![group("a", vec![]), group("b", vec![heir])],
        idempotency: Idempotency { added: 1, ..Idempotency::default() },
        ..Stream::default()
    };
    for value_type in
        [ValueType::Stream, ValueType::Stream2, ValueType::Stream3, ValueType::Stream4]
    {
        let older = through(value_type, &stream).unwrap();
        assert_eq!(older.idempotency.is_unused(), value_type != ValueType::Stream4);
        for (group, expected) in older.groups.iter().zip([&[1, 3][..], &[1, 2, 3]]) {
            let [heir] = &group.consumers[..] else { panic!("{group:?}") };
            assert_eq!((&heir.name[..], group.released.len()), (Group::HEIR, 0));
            assert!(heir.pending.iter().copied().eq(expected.iter().copied().map(pending)));
        }
    }
}

#[test]
fn a_recent_type_with_nothing_recent_in_it_needs_only_an_old_one() {
    for value_type in [ValueType::Stream4, ValueType::Stream5] {
        assert_eq!(
            through(value_type, &Stream::default()).unwrap().oldest_type(),
            ValueType::Stream2
        );
    }
}

#[test]
fn producers_and_released_entries_that_no_server_could_have_are_refused() {
    let changes: [fn(&mut Stream); 4] = [
        |s| s.idempotency.retention.seconds = 86_401,
        |s| s.idempotency.retention.ids = 0,
        |s| s.idempotency.producers.push(Producer::default()),
        |s| s.groups.push(Group { released: vec![Pending::default(); 2], ..Group::default() }),
    ];
    for change in changes {
        let mut stream = Stream::default();
        change(&mut stream);
        assert!(
            matches!(through(ValueType::Stream5, &stream), Err(Error::Corrupt(_))),
            "{stream:?}"
        );
    }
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

#[test]
fn a_stream_whose_stored_length_is_wrong_gets_that_of_its_entries() {
    for (length, expected_added) in [(3, 3), (1, 2)] {
        let metadata =
            Metadata { length, entries_added: length, last_id: id(2, 0), ..Metadata::default() };
        let entries = vec![(id(1, 0), words("a 1")), (id(2, 0), words("a 2"))];
        for value_type in [ValueType::Stream, ValueType::Stream3] {
            let (mut raw, stream) = (Bytes::new(), Stream { metadata, ..Stream::default() });
            Encoder::new(false).stream(&mut raw, value_type, &stream, entries.clone());
            let metadata = Metadata {
                length: 2,
                entries_added: expected_added,
                first_id: id(1, 0),
                ..metadata
            };
            let expected = Value::Stream(entries.clone(), Stream { metadata, ..stream });
            assert_eq!(Value::decode(value_type, &raw), Ok(expected));
        }
    }
}
