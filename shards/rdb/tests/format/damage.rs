//! Cut, changed and lying input gives errors, never panics.

use fastrand::Rng;
use shardkeep_rdb::stream::{Consumer, Group, Metadata, Pending, Stream};
use shardkeep_rdb::{Encoder, Error, Flavour, Header, Item, ValueType, dump, skim};

use crate::fixtures::FILES;
use crate::model::{Bytes, Contents, Value, id, items, words};
use crate::rare_encodings::{self, REDIS, listpack, string};

/// Values of every encoding. Those saved again uncompressed let damage reach inside stream nodes.
fn values() -> Vec<(ValueType, Bytes)> {
    let rare = rare_encodings::samples().into_iter();
    let mut values: Vec<_> = rare.map(|(value_type, raw, _)| (value_type, raw)).collect();
    for item in FILES.into_iter().flat_map(|file| items(file).unwrap().1) {
        if let Item::Key { value_type, value, .. } = item {
            values.push((value_type, value.into()));
            let decoded = Value::decode(value_type, value).unwrap();
            values.push(decoded.encode(&mut Encoder::new(false), Flavour::Redis));
        }
    }
    values.retain(|(_, raw)| raw.len() < 1000);
    values.sort_by_key(|(value_type, raw)| (value_type.byte(), raw.clone()));
    values.dedup();
    values
}

fn mutated(rng: &mut Rng, original: &[u8]) -> Bytes {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..=3).min(original.len()) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..8) {
            0 => drop(bytes.remove(at)),
            1 => bytes.insert(at, rng.u8(..)),
            2 => drop(bytes.splice(at..=at, *b"\x81\xff\xff\xff\xff\xff\xff\xff\xff")),
            3 => bytes[at] = [0, 0x7f, 0x80, 0xc3, 0xf0, 0xfe, 0xff][rng.usize(..7)],
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
    bytes
}

#[track_caller]
fn assert_damage(value_type: ValueType, raw: &[u8], expected: &str) {
    match Value::decode(value_type, raw) {
        Err(Error::Corrupt(damage)) => assert!(damage.contains(expected), "{damage}"),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_file_cut_anywhere_is_incomplete() {
    for file in FILES {
        for length in 0..file.len() {
            assert_eq!(items(&file[..length]), Err(Error::Incomplete), "cut at {length}");
        }
    }
}

#[test]
fn a_value_must_fill_its_slice_exactly() {
    for (value_type, raw) in values() {
        for length in 0..raw.len() {
            assert_damage(value_type, &raw[..length], "ends before");
        }
        assert_damage(value_type, &[&raw[..], &[0]].concat(), "left over");
    }
}

#[test]
fn a_changed_file_never_loads_as_other_data() {
    for seed in 0..1500 {
        let file = FILES[seed as usize % FILES.len()];
        if let Ok(contents) = Contents::load(&mutated(&mut Rng::with_seed(seed), file)) {
            assert_eq!(Ok(contents), Contents::load(file), "seed {seed}");
        }
    }
}

#[test]
fn a_changed_value_that_decodes_is_skimmed_to_the_same_end() {
    let values = values();
    for seed in 0..60_000 {
        let rng = &mut Rng::with_seed(seed);
        let (value_type, raw) = &values[rng.usize(..values.len())];
        let any_type = ValueType::ALL[rng.usize(..ValueType::ALL.len())];
        let value_type = if rng.u8(..8) == 0 { any_type } else { *value_type };
        let raw = mutated(rng, raw);

        let version = value_type.oldest_version();
        let header = Header { flavour: Flavour::of_version(version), version };
        let item = [&[value_type.byte(), 0], &raw[..]].concat();
        let skimmed = skim(&header, &item).map(|(_, consumed)| consumed);
        match Value::decode(value_type, &raw) {
            Ok(_) => assert_eq!(skimmed, Ok(item.len()), "seed {seed}"),
            Err(error) => assert_ne!(error, Error::Incomplete, "seed {seed}"),
        }
    }
}

#[test]
fn false_sizes_and_counts_are_refused() {
    assert_damage(ValueType::Set, b"\x80\xff\xff\xff\xff\x01a", "ends before");
    assert_damage(ValueType::String, b"\xc3\x02\x80\x7f\xff\xff\xff\x00a", "claims more");
    assert_damage(ValueType::SetIntset, &string(b"\x02\0\0\0\0\0\0\x80"), "wrong size");
    assert_damage(ValueType::SetListpack, &string(b"\x09\0\0\0\x02\0\x05\x01\xff"), "wrong count");
    assert_damage(ValueType::HashListpack, &listpack("a 1 b"), "middle of an entry");
}

#[test]
fn a_score_that_is_not_a_number_is_refused() {
    let binary = [&b"\x01\x01a"[..], &f64::NAN.to_le_bytes()].concat();
    assert_damage(ValueType::SortedSet, &binary, "not a number");
    assert_damage(ValueType::SortedSetText, b"\x01\x01a\xfd", "not a number");
    assert_damage(ValueType::SortedSetListpack, &listpack("a nan"), "not a number");
    assert_damage(ValueType::SortedSetListpack, &listpack("a 1x"), "not a number");
}

#[test]
fn a_visitor_can_refuse_a_value() {
    assert_eq!(Value::decode(ValueType::SetListpack, &listpack("a b a")), Err(Error::Duplicate));
}

#[test]
fn a_stream_that_contradicts_itself_is_refused() {
    let check = |sequences: [u64; 2], change: fn(&mut Stream), expected| {
        let pending = vec![Pending { id: id(1, 1), ..Pending::default() }];
        let consumers = vec![Consumer { pending, ..Consumer::default() }];
        let mut stream = Stream {
            metadata: Metadata { length: 2, last_id: id(1, 2), ..Metadata::default() },
            groups: vec![Group { consumers, ..Group::default() }],
            ..Stream::default()
        };
        change(&mut stream);
        let entries = sequences.map(|sequence| (id(1, sequence), words("a 1"))).into();
        let value = Value::Stream(entries, stream);
        let (value_type, raw) = value.encode(&mut Encoder::new(false), Flavour::Redis);
        assert_damage(value_type, &raw, expected);
    };
    check([2, 1], |_| (), "out of order");
    check([1, 3], |_| (), "beyond its last id");
    check([1, 2], |s| s.groups.push(Group::default()), "group appears twice");
    check([1, 2], |s| s.groups[0].consumers.push(Consumer::default()), "consumer appears twice");
    check([1, 2], |s| s.groups[0].consumers.extend_from_within(..), "entry appears twice");
}

#[test]
fn an_expiry_without_a_key_is_refused() {
    assert!(matches!(skim(&REDIS, b"\xfd\0\0\0\0\xfe\x00"), Err(Error::Corrupt(_))));
}

#[test]
fn a_payload_with_any_change_is_refused() {
    let mut payload = b"\x00\x05hello".to_vec();
    dump::seal(&mut payload, 0, 9);
    assert_eq!(dump::open(&payload), Ok((ValueType::String, &b"\x05hello"[..])));
    for at in 0..payload.len() {
        assert!(dump::open(&payload[..at]).is_err());
        let mut changed = payload.clone();
        changed[at] ^= 1;
        assert!(matches!(dump::open(&changed), Err(Error::Checksum { .. })));
    }
}
