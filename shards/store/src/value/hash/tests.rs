use std::collections::BTreeMap;

use shardkeep_rdb::{self as rdb, ValueType};

use super::*;
use crate::codec;
use crate::packed::tests::any_text;

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<i64>)>;

fn model_of<'a>(fields: impl IntoIterator<Item = Field<'a>>) -> Model {
    let owned = |field: Field| (field.name().to_vec(), (field.value().to_vec(), field.expiry_ms));
    fields.into_iter().map(owned).collect()
}

fn alive(model: &Model, now_ms: i64) -> Model {
    let mut alive = model.clone();
    alive.retain(|_, (_, expiry_ms)| expiry_ms.is_none_or(|expiry_ms| expiry_ms >= now_ms));
    alive
}

#[track_caller]
fn compare(entry: &Entry, model: &Model, now_ms: i64) {
    let (hash, alive) = (Hash::of(entry).at(now_ms), alive(model, now_ms));
    assert_eq!(model_of(hash.fields()), alive);
    assert_eq!(model_of(model.keys().filter_map(|name| hash.field(name))), alive);
    assert_eq!((hash.len(), hash.quick_len()), (alive.len(), alive.len()));
    assert_eq!(hash.next_expiry_ms(), alive.values().filter_map(|field| field.1).min());
    let (mut scanned, mut next) = (Vec::new(), Some(ScanPosition::default()));
    while let Some(from) = next {
        next = hash.scan_fields(from, |field| scanned.push(field));
    }
    assert_eq!(model_of(scanned), alive);
    let pick = hash.field_picker().1(&mut fastrand::Rng::with_seed(1));
    assert!(pick.map_or(alive.is_empty(), |field| alive.contains_key(&*field.name())));
}

#[test]
fn a_hash_and_its_frozen_clones_agree_with_a_plain_one_in_each_form() {
    let mut random = fastrand::Rng::with_seed(1);
    for (names, longest, encoding) in
        [(60, 64, "listpackex"), (60, 70_000, "hashtable"), (4_000, 8, "hashtable")]
    {
        let (mut entry, mut model) = (Entry::empty(b"k", Kind::Hash), Model::new());
        let mut frozen = Vec::new();
        for step in 0..6_000 {
            let name =
                format!("{}{}", random.choice(["", "name:"]).unwrap(), random.u32(..names / 2));
            let name = name.into_bytes();
            let expiry_ms = random.bool().then(|| random.i64(1..1_000));
            let mut hash = HashMut::of(&mut entry);
            match random.u8(..5) {
                0 => assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                1 => {
                    hash.set_expiry(&name, expiry_ms);
                    model.entry(name).and_modify(|field| field.1 = expiry_ms);
                }
                _ => {
                    let mut value = any_text(&mut random);
                    value.resize(
                        if random.bool() {
                            value.len().min(longest)
                        } else {
                            random.usize(..=longest)
                        },
                        0,
                    );
                    let is_new = hash.put(HashField { name: &name, value: &value, expiry_ms });
                    assert_eq!(is_new, model.insert(name, (value, expiry_ms)).is_none());
                }
            }
            if step % 1_000 == 0 {
                frozen.push((entry.clone(), model.clone()));
            }
        }
        let payload = codec::dump(&entry, false);
        let (value_type, raw) = rdb::dump::open(&payload).unwrap();
        let loaded = codec::decode(b"k", value_type, raw, None).unwrap();
        assert_eq!((entry.encoding(), loaded.encoding()), (encoding, encoding));
        frozen.push((loaded, model.clone()));
        for now_ms in [0, 300, 990, 1_000] {
            compare(&entry, &model, now_ms);
            let mut removed = 0;
            while Hash::of(&entry).may_have_due(now_ms) {
                removed += HashMut::of(&mut entry).remove_due(now_ms).len();
            }
            let before = model.len();
            model = alive(&model, now_ms);
            assert_eq!(removed, before - model.len());
            compare(&entry, &model, 0);
        }
        assert_eq!(codec::dump(&entry, false)[0], ValueType::Hash.byte());
        frozen.iter().for_each(|(entry, model)| compare(entry, model, 500));
    }
}

fn filled(count: usize, expiry_ms: Option<i64>) -> Entry {
    let mut entry = Entry::empty(b"k", Kind::Hash);
    for number in 0..count {
        let text = format!("{number:064}").into_bytes();
        assert!(HashMut::of(&mut entry).put(HashField { name: &text, value: &text, expiry_ms }));
    }
    entry
}

#[test]
fn a_hash_that_its_entry_cannot_hold_keeps_its_order_and_can_be_frozen() {
    let mut entry = filled(512, Some(5));
    let frozen = entry.clone();
    assert!(entry.size() < 100 && HashMut::of(&mut entry).remove(&[b'0'; 64]));
    let mut shrunk = entry.clone();
    (1..500)
        .for_each(|it| assert!(HashMut::of(&mut shrunk).remove(format!("{it:064}").as_bytes())));
    assert!(shrunk.large_part().is_none());
    for (entry, len) in [(entry, 511), (frozen, 512), (shrunk, 12)] {
        assert_eq!((entry.encoding(), Hash::of(&entry).len()), ("listpackex", len));
        assert!(Hash::of(&entry).fields().map(|field| field.name()).is_sorted());
    }
}

#[test]
fn a_hash_expires_with_its_last_field() {
    for count in [3, 600] {
        let mut entry = filled(count, Some(5));
        assert!(!entry.is_expired(5) && entry.is_expired(6));
        HashMut::of(&mut entry).put(HashField { name: b"", value: b"", expiry_ms: None });
        assert!(!entry.is_expired(6));
    }
}

#[test]
fn a_field_that_comes_twice_is_refused() {
    for value in [&[b'v'; 1][..], &[b'v'; 100]] {
        let mut raw = vec![2];
        [b"f", value, b"f", value].iter().for_each(|text| rdb::write::plain_string(&mut raw, text));
        let decoded = codec::decode(b"k", ValueType::Hash, &raw, None);
        assert!(matches!(decoded, Err(rdb::Error::Duplicate)));
    }
}
