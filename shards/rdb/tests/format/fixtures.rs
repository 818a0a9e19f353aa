//! Files that real servers saved; `fixtures/make.sh` has the commands behind what is expected here.

use std::collections::BTreeSet;

use shardkeep_rdb::stream::{Consumer, Group, Metadata, Pending, Stream};
use shardkeep_rdb::{Flavour, Header, Item, dump};

use crate::model::{Contents, Value, hash, id, items, set, sorted_set, words};

const REDIS_7: &[u8] = include_bytes!("../fixtures/redis-7.0.rdb");
const REDIS_8: &[u8] = include_bytes!("../fixtures/redis-8.2.rdb");
const VALKEY_9: &[u8] = include_bytes!("../fixtures/valkey-9.1.rdb");
pub const FILES: [&[u8]; 3] = [REDIS_7, REDIS_8, VALKEY_9];

const FUTURE_MS: i64 = 4_102_444_800_000;
/// Stands for a time that the server took from its clock.
const WHEN_MADE_MS: i64 = 1;

fn expected(has_field_expiry: bool, has_active_time: bool) -> Contents {
    let long = &*"x".repeat(100);
    let string = |text: &str| Value::String(text.into());
    let edges = "0 127 128 -1 4095 -4096 4096 -32768 32768 -8388608 8388608 -2147483648 2147483648
                 -9223372036854775808 007";
    let widths = vec![vec![b'a'; 64], vec![b'b'; 4096], vec![b'c'; 16378], "end".into()];
    let (low, high) = (("low", f64::NEG_INFINITY), ("high", f64::INFINITY));
    let emptied = Metadata { last_id: id(9, 9), entries_added: 1, ..Metadata::default() };
    let mut values = vec![
        ("plain", string("hello")),
        ("empty", string("")),
        ("int8", string("-128")),
        ("int16", string("32767")),
        ("int32", string("-2147483648")),
        ("int64", string("2147483648")),
        ("12345", string("integer-key")),
        (long, string(long)),
        ("binary", Value::String(b"\0\xff\r\n".into())),
        ("list:packed", Value::List(words(edges))),
        ("list:widths", Value::List(widths)),
        ("list:single", Value::List(words(&format!("first {long} last")))),
        ("set:int16", set("-1 2")),
        ("set:int32", set("-1 70000")),
        ("set:int64", set("-1 5000000000")),
        ("set:packed", set("a 1")),
        ("set:table", set(&format!("a 1 {long}"))),
        ("zset:packed", sorted_set(&[low, ("half", 1.5), ("7", 3.0), ("huge", 1e300), high])),
        ("zset:table", sorted_set(&[low, (long, 0.1), ("7", 3.0)])),
        ("hash:packed", hash(&[("a", "1", None), ("2", "b", None)])),
        ("hash:table", hash(&[("a", "1", None), ("b", long, None)])),
        ("stream", expected_stream(has_active_time)),
        (
            "stream:emptied",
            Value::Stream(vec![], Stream { metadata: emptied, ..Stream::default() }),
        ),
    ];
    if has_field_expiry {
        let (a, b) = (("a", "1", Some(FUTURE_MS)), ("b", "2", Some(FUTURE_MS + 70_000)));
        values.push(("hash:expiring:packed", hash(&[a, b, ("c", "3", None)])));
        values.push(("hash:expiring:table", hash(&[a, b, ("c", long, None)])));
    }
    let keys = values.into_iter().map(|(key, value)| ((0, key.into()), (value, None))).chain([
        ((0, "expiring".into()), (string("soon"), Some(FUTURE_MS))),
        ((9, "elsewhere".into()), (string("nine"), None)),
    ]);
    let code = "#!lua name=library\nredis.register_function(\"one\", function() return 1 end)";
    Contents { keys: keys.collect(), functions: vec![code.into()] }
}

fn expected_stream(has_active_time: bool) -> Value {
    let last_id = id(u64::MAX, 7);
    let entries = vec![
        (id(1, 5), words("a 1 b x")),
        (id(2, 1), words("other z")),
        (id(3, 0), words("a 4 b w")),
        (last_id, words("a 5 b v")),
    ];
    let consumer = |name: &str, pending: Vec<Pending>| Consumer {
        name: name.into(),
        seen_ms: WHEN_MADE_MS,
        active_ms: (!has_active_time || !pending.is_empty()).then_some(WHEN_MADE_MS),
        pending,
    };
    let readers = Group {
        name: "readers".into(),
        last_delivered_id: id(2, 1),
        entries_read: Some(3),
        consumers: vec![
            consumer("alice", vec![Pending { id: id(1, 5), delivered_ms: 1000, deliveries: 2 }]),
            consumer("bob", vec![Pending { id: id(2, 1), delivered_ms: 2000, deliveries: 7 }]),
            consumer("idle", vec![]),
        ],
        ..Group::default()
    };
    let unread = Group { name: "unread".into(), last_delivered_id: id(3, 0), ..Group::default() };
    let metadata = Metadata {
        length: 4,
        first_id: id(1, 5),
        last_id,
        max_deleted_id: id(2, 0),
        entries_added: 5,
    };
    Value::Stream(entries, Stream { metadata, groups: vec![readers, unread], ..Stream::default() })
}

fn assert_holds(file: &[u8], expected: Contents) {
    let mut found = Contents::load(file).unwrap();
    for (value, _) in found.keys.values_mut() {
        let Value::Stream(_, stream) = value else { continue };
        for consumer in stream.groups.iter_mut().flat_map(|group| &mut group.consumers) {
            for ms in consumer.active_ms.iter_mut().chain([&mut consumer.seen_ms]) {
                assert!((1_600_000_000_000..FUTURE_MS).contains(ms));
                *ms = WHEN_MADE_MS;
            }
        }
    }
    for (key, value) in &expected.keys {
        assert_eq!(found.keys.get(key), Some(value), "{}", key.1.escape_ascii());
    }
    assert_eq!(found, expected);
}

/// Guards against a fixture that no longer has the encodings that it is there for.
fn assert_encodings(file: &[u8], flavour: Flavour, version: u16, type_bytes: &[u8]) {
    let (header, items) = items(file).unwrap();
    assert_eq!(header, Header { flavour, version });
    assert!(matches!(items.last(), Some(Item::End { checksum: Some(_) })));
    let found = items.iter().filter_map(|item| match item {
        Item::Key { value_type, .. } => Some(value_type.byte()),
        _ => None,
    });
    assert_eq!(Vec::from_iter(BTreeSet::from_iter(found)), type_bytes);
}

#[test]
fn a_dump_of_redis_7_gives_what_was_stored() {
    assert_encodings(REDIS_7, Flavour::Redis, 10, &[0, 2, 4, 5, 11, 16, 17, 18, 19]);
    assert_holds(REDIS_7, expected(false, false));
}

#[test]
fn a_dump_of_redis_8_gives_what_was_stored() {
    assert_encodings(REDIS_8, Flavour::Redis, 12, &[0, 2, 4, 5, 11, 16, 17, 18, 20, 21, 24, 25]);
    assert_holds(REDIS_8, expected(true, true));
}

#[test]
fn a_dump_of_valkey_9_gives_what_was_stored() {
    assert_encodings(VALKEY_9, Flavour::Valkey, 80, &[0, 2, 4, 5, 11, 16, 17, 18, 20, 21, 22]);
    assert_holds(VALKEY_9, expected(true, true));
}

#[test]
fn keys_carry_the_usage_that_the_eviction_policy_tracks() {
    for (file, tracked) in FILES.into_iter().zip([(true, false), (false, true), (false, false)]) {
        for item in items(file).unwrap().1 {
            if let Item::Key { idle_seconds, frequency, .. } = item {
                assert_eq!((idle_seconds.is_some(), frequency.is_some()), tracked);
            }
        }
    }
}

#[test]
fn aux_fields_and_size_hints_are_reported() {
    let items = items(REDIS_8).unwrap().1;
    assert!(items.contains(&Item::Aux { key: b"redis-bits".into(), value: b"64".into() }));
    assert!(items.contains(&Item::Hint { slot: None, keys: 26, expiring_keys: 1 }));
}

#[test]
fn dump_payloads_of_every_server_open() {
    let payloads: [&[u8]; 3] = [
        include_bytes!("../fixtures/redis-7.0.dump"),
        include_bytes!("../fixtures/redis-8.2.dump"),
        include_bytes!("../fixtures/valkey-9.1.dump"),
    ];
    for (payload, version) in payloads.into_iter().zip([10, 12, 80]) {
        let (value_type, raw) = dump::open(payload).unwrap();
        assert_eq!(Value::decode(value_type, raw), Ok(hash(&[("a", "1", None), ("2", "b", None)])));

        let mut resealed = [b"before", &[value_type.byte()][..], raw].concat();
        dump::seal(&mut resealed, 6, version);
        assert_eq!(&resealed[6..], payload);
    }
}
