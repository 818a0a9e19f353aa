//! Encodings and opcodes that no current standalone server writes, spelt out byte by byte.

use shardkeep_rdb::{Error, Flavour, Header, Item, ListpackBuilder, ValueType, skim, write};

use crate::model::{Bytes, Contents, Value, hash, items, sorted_set, words};

pub const REDIS: Header = Header { flavour: Flavour::Redis, version: 12 };
/// The id of the module type `ReJSON-RL`, in encoding version 3.
const MODULE_ID: &[u8] = b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";

pub fn string(bytes: &[u8]) -> Bytes {
    let mut out = Bytes::new();
    write::plain_string(&mut out, bytes);
    out
}

pub fn listpack(elements: &str) -> Bytes {
    let mut builder = ListpackBuilder::new();
    words(elements).iter().for_each(|element| builder.push(element));
    string(builder.finish())
}

/// Links elements, each given as its encoding and its data, into a ziplist.
fn ziplist(elements: &[&[u8]]) -> Bytes {
    let (mut body, mut last) = (Bytes::new(), 0);
    for element in elements {
        let previous_size = (body.len() - last) as u32;
        last = body.len();
        match previous_size {
            ..254 => body.push(previous_size as u8),
            _ => body.extend([0xfe].into_iter().chain(previous_size.to_le_bytes())),
        }
        body.extend(*element);
    }
    let (size, last, count) = (body.len() as u32 + 11, last as u32 + 10, elements.len() as u16);
    string(
        &[&size.to_le_bytes()[..], &last.to_le_bytes(), &count.to_le_bytes(), &body, &[0xff]]
            .concat(),
    )
}

pub fn samples() -> Vec<(ValueType, Bytes, Value)> {
    let long = &*"x".repeat(300);
    let integers = ziplist(&[
        b"\xf1",
        b"\xfd",
        b"\xfe\x80",
        b"\xc0\x00\x80",
        b"\xf0\x00\x00\x80",
        b"\xd0\x00\x00\x00\x80",
        b"\xe0\x00\x00\x00\x80\x00\x00\x00\x00",
    ]);
    let strings =
        ziplist(&[b"\x01a", &[b"\x41\x2c", long.as_bytes()].concat(), b"\x80\0\0\0\x01b"]);
    let zipmap =
        [b"\x02\x01a\x01\x02b??\x01c\xfe\x2c\x01\0\0\0", long.as_bytes(), b"\xff"].concat();
    let expiring = hash(&[("a", "1", Some(1 << 42)), ("b", "2", None)]);
    vec![
        (
            ValueType::ListZiplist,
            integers,
            Value::List(words("0 12 -128 -32768 -8388608 -2147483648 2147483648")),
        ),
        (
            ValueType::ListQuicklist,
            [vec![2], strings, ziplist(&[b"\x01c"])].concat(),
            Value::List(words(&format!("a {long} b c"))),
        ),
        (
            ValueType::SortedSetText,
            b"\x03\x01a\x042.25\x01b\xfe\x01c\xff".into(),
            sorted_set(&[("a", 2.25), ("b", f64::INFINITY), ("c", f64::NEG_INFINITY)]),
        ),
        (
            ValueType::SortedSetZiplist,
            ziplist(&[b"\x01a", b"\xf3", b"\x01b", b"\x032.5"]),
            sorted_set(&[("a", 2.0), ("b", 2.5)]),
        ),
        (ValueType::HashZiplist, ziplist(&[b"\x01a", b"\xf2"]), hash(&[("a", "1", None)])),
        (ValueType::HashZipmap, string(&zipmap), hash(&[("a", "b", None), ("c", long, None)])),
        (
            ValueType::HashExpiringPreRelease,
            b"\x02\x81\0\0\x04\0\0\0\0\0\x01a\x011\x00\x01b\x012".into(),
            expiring.clone(),
        ),
        (ValueType::HashExpiringListpackPreRelease, listpack("a 1 4398046511104 b 2 0"), expiring),
    ]
}

#[test]
fn old_encodings_are_skimmed_and_decoded() {
    for (value_type, raw, expected) in samples() {
        let file =
            [b"REDIS0012", &[value_type.byte()][..], b"\x01k", &raw, b"\xff", &[0; 8]].concat();
        let keys = Contents::load(&file).unwrap().keys;
        assert_eq!(keys[&(0, "k".into())].0, expected, "{value_type:?}");
    }
}

#[test]
fn an_early_file_has_expiry_in_seconds_and_no_checksum() {
    let file = b"REDIS0002\xfd\x01\x00\x00\x01\x00\x01k\x01v\xff";
    let keys = Contents::load(file).unwrap().keys;
    assert_eq!(keys[&(0, "k".into())], (Value::String("v".into()), Some(16_777_217_000)));
}

#[test]
fn a_zero_checksum_is_none() {
    let items = items(b"REDIS0009\xff\0\0\0\0\0\0\0\0").unwrap().1;
    assert_eq!(items, [Item::End { checksum: None }]);
}

#[test]
fn slot_info_is_a_hint() {
    let hint = Item::Hint { slot: Some(16383), keys: 5, expiring_keys: 2 };
    assert_eq!(skim(&REDIS, b"\xf4\x7f\xff\x05\x02"), Ok((hint, 5)));
}

#[test]
fn module_data_is_named_and_stepped_over() {
    let fields = b"\x02\x02\x01\x05\x03abcd\x04abcdefgh\x05\x02hi\x00";
    let file =
        [b"REDIS0009\x07\x01k", MODULE_ID, fields, b"\xf7", MODULE_ID, fields, b"\xff", &[0; 8]];
    let file = file.concat();
    let items = items(&file).unwrap().1;
    let [Item::ModuleKey { key, module }, Item::ModuleAux { module: owner }, _end] = &items[..]
    else {
        panic!("{items:?}");
    };
    assert_eq!((&**key, module), (&b"k"[..], owner));
    assert_eq!(module.to_string(), "ReJSON-RL");
    assert_eq!(Value::decode(ValueType::Module, MODULE_ID), Err(Error::Module(*module)));
}

#[test]
fn what_cannot_be_read_is_named() {
    let valkey = Header { flavour: Flavour::Valkey, version: 81 };
    let old_module = [b"\x06\x03doc", MODULE_ID].concat();
    let cases: [(Header, &[u8], &str); 8] = [
        (REDIS, b"\x28\x04jobs", r#"key "jobs": unknown value type 40"#),
        (valkey, b"\x18\x04jobs", r#"key "jobs": unknown value type 24"#),
        (REDIS, b"\x28\xff", "unknown value type 40"),
        (REDIS, b"\xf0", "unknown opcode 240"),
        (REDIS, b"\xf9\x01\xf0", "unknown opcode 240"),
        (valkey, b"\xf3", "slot import"),
        (REDIS, b"\xf6", "Redis 7.0 release candidate"),
        (REDIS, &old_module, r#"key "doc": data of the module type ReJSON-RL"#),
    ];
    for (header, input, expected) in cases {
        let message = skim(&header, input).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}
