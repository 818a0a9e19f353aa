use std::collections::BTreeSet;

use super::*;
use crate::Kind;

fn insert(table: &mut Table, number: u32, expiry_ms: Option<i64>) {
    let key = number.to_be_bytes();
    table.insert(KeyHash::of(&key), Entry::packed(&key, Kind::String, b"", expiry_ms));
}

fn number(key: &[u8]) -> u32 {
    u32::from_be_bytes(key.try_into().unwrap())
}

fn contents(table: &Table) -> BTreeSet<u32> {
    table.iter().map(|entry| number(entry.key())).collect()
}

#[test]
fn the_table_agrees_with_a_plain_set_while_it_grows_and_shrinks() {
    let (mut table, mut model) = (Table::default(), BTreeSet::new());
    let mut random = fastrand::Rng::with_seed(1);
    for insert_percent in [90, 2, 60, 0] {
        for _ in 0..60_000 {
            let key = random.u32(..8_000);
            assert_eq!(table.get(&key.to_be_bytes()).is_some(), model.contains(&key));
            if random.u8(..100) >= insert_percent {
                assert_eq!(table.remove(&key.to_be_bytes()).is_some(), model.remove(&key));
            } else if model.insert(key) {
                insert(&mut table, key, None);
            }
        }
        assert_eq!((table.len(), &contents(&table)), (model.len(), &model));
        assert!(table.pages.len() <= 1 + model.len() / 100, "sparse pages merge");
    }
}

#[test]
fn a_scan_sees_each_lasting_key_once_through_growth_and_shrinking() {
    let mut table = Table::default();
    (0..2_000).for_each(|key| insert(&mut table, key, None));
    let (mut seen, mut position) = (Vec::new(), Some(ScanPosition::default()));
    let mut extra = 2_000..2_000;
    while let Some(from) = position {
        position = table.scan(from, 1 << (from.0 % 7), |entry| seen.push(number(entry.key())));
        if from.0 < u32::MAX / 2 && extra.len() < 20_000 {
            (extra.end..extra.end + 100).for_each(|key| insert(&mut table, key, None));
            extra.end += 100;
        } else if from.0 >= u32::MAX / 2 {
            extra.by_ref().take(100).for_each(|key| _ = table.remove(&key.to_be_bytes()));
        }
    }
    seen.retain(|key| *key < 2_000);
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..2_000));
}

#[test]
fn the_sweep_finds_exactly_the_due_keys() {
    let mut table = Table::default();
    (0..6_000).for_each(|key| insert(&mut table, key, (key < 5_000).then_some(key.into())));
    for now_ms in [1_000, 4_900] {
        while let Some(keys) = table.take_due_keys(now_ms.into(), now_ms.into()) {
            keys.iter().for_each(|key| _ = table.remove(key));
        }
        assert_eq!(contents(&table), (now_ms..6_000).collect());
        assert!(!table.may_have_due(now_ms.into()) && table.may_have_due(i64::from(now_ms) + 1));
    }
}

#[test]
fn relocation_moves_every_entry_and_changes_none() {
    let mut table = Table::default();
    (0..5_000).for_each(|key| insert(&mut table, key, Some(key.into())));
    let addresses = |table: &Table| Vec::from_iter(table.iter().map(Entry::address));
    let before = addresses(&table);
    let mut position = Some(ScanPosition::default());
    while let Some(from) = position {
        position = table.relocate_page(from, usize::MAX);
    }
    assert!(addresses(&table).iter().zip(&before).all(|(now, before)| now != before));
    let expiry_ms = |key: u32| table.get(&key.to_be_bytes())?.expiry_ms();
    assert!((0..5_000).all(|key| expiry_ms(key) == Some(key.into())));
}
