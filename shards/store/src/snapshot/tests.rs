use std::collections::BTreeMap;

use shardkeep_rdb::{Header, Item, read_header, skim};

use super::*;
use crate::value::{Set, SetMut, Text};
use crate::{Edit, Kind, View, codec};

type Contents = BTreeMap<(u32, Vec<u8>), (Option<i64>, Vec<Vec<u8>>)>;

const CUT_MS: i64 = 50;

fn add(contents: &mut Contents, db: u32, entry: &Entry) {
    let mut parts: Vec<_> = match entry.kind() {
        Kind::Set => Set::of(entry).members().map(|member| member.to_vec()).collect(),
        _ => vec![Text::of(entry).to_vec()],
    };
    parts.sort();
    let earlier = contents.insert((db, entry.key().to_vec()), (entry.expiry_ms(), parts));
    assert!(earlier.is_none(), "a key was saved twice");
}

fn change(keyspace: &mut Keyspace, random: &mut fastrand::Rng) {
    let (db, key) = (random.u32(..2), random.u32(..3_000).to_string().into_bytes());
    let expiry_ms = random.bool().then(|| random.i64(..500));
    match random.u32(..10_000) {
        0 => _ = keyspace.flush(db),
        1..10 => keyspace.swap(db, 2),
        10..30 => _ = keyspace.set_string(db, &key, &[random.u8(..); 5_000], expiry_ms),
        30..2_000 => _ = keyspace.remove(db, &key),
        2_000..3_000 => _ = keyspace.set_expiry(db, &key, expiry_ms),
        3_000..5_000 => {
            let (entry, _) = keyspace.edit_or_create(db, b"set", Kind::Set);
            SetMut::of(entry).insert(&key);
        }
        _ => _ = keyspace.set_string(db, &key, &random.u32(..).to_le_bytes(), expiry_ms),
    }
}

fn parse(mut bytes: &[u8]) -> Contents {
    let header: Header = read_header(b"REDIS0009").unwrap();
    let (mut contents, mut db) = (Contents::new(), u32::MAX);
    while !bytes.is_empty() {
        let (item, len) = skim(&header, bytes).unwrap();
        match item {
            Item::SelectDb(number) => db = number as u32,
            Item::Key { key, expiry_ms, value_type, value, .. } => {
                add(&mut contents, db, &codec::decode(&key, value_type, value, expiry_ms).unwrap());
            }
            _ => panic!("a piece holds only keys"),
        }
        bytes = &bytes[len..];
    }
    contents
}

#[test]
fn a_snapshot_holds_the_live_keys_of_its_cut_whatever_changes_after() {
    let (mut keyspace, mut random) = (Keyspace::default(), fastrand::Rng::with_seed(1));
    for round in 0..12 {
        (0..5_000).for_each(|_| change(&mut keyspace, &mut random));
        let mut expected = Contents::new();
        for db in 0..keyspace.db_count() {
            let live = keyspace.entries(db).filter(|entry| !entry.is_expired(CUT_MS));
            live.for_each(|entry| add(&mut expected, db, entry));
        }

        keyspace.begin_snapshot(CUT_MS, round % 2 == 0);
        let (mut writer, mut bytes, mut is_done) = (PieceWriter::new(true), Vec::new(), false);
        while !is_done {
            (0..200).for_each(|_| change(&mut keyspace, &mut random));
            keyspace.advance_snapshot(1_000);
            let pieces;
            (pieces, is_done) = keyspace.take_snapshot_pieces();
            for piece in pieces {
                writer.write(piece, &mut |output| bytes.extend_from_slice(output));
            }
        }
        assert!(parse(&bytes) == expected, "round {round}");
        assert_eq!(writer.saved().keys, expected.len() as u64);
    }
}
