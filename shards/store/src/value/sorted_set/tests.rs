use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::codec;

type Model = BTreeMap<Vec<u8>, f64>;

fn in_order(model: &Model) -> Vec<ScoredItem<'_>> {
    let mut elements: Vec<_> =
        model.iter().map(|(member, score)| (member[..].into(), *score)).collect();
    elements.sort_by(|a, b| a.1.partial_cmp(&b.1).unwrap());
    elements
}

fn any_score(random: &mut fastrand::Rng) -> f64 {
    match random.u8(..10) {
        0 => random.choice([f64::INFINITY, f64::NEG_INFINITY, 0.0, -0.0, 5e-324]).unwrap(),
        1..5 => random.f64() - 0.5,
        _ => random.i8(-9..9).into(),
    }
}

fn check(entry: &Entry, model: &Model, random: &mut fastrand::Rng) {
    let (set, expected) = (SortedSet::of(entry), in_order(model));
    assert_eq!(set.elements().collect::<Vec<_>>(), expected);
    for _ in 0..20 {
        let start = random.usize(..=expected.len());
        let ranks = start..random.usize(start..=expected.len().min(start + 200));
        assert!(set.elements_in(ranks.clone()).rev().eq(expected[ranks].iter().copied().rev()));
        if let Some((member, score)) = expected.get(start) {
            assert_eq!(set.rank_and_score(member), Some((start, *score)));
        }
        let score = any_score(random);
        assert_eq!(set.count_below_score(score, false), expected.partition_point(|e| e.1 < score));
        assert_eq!(set.count_below_score(score, true), expected.partition_point(|e| e.1 <= score));
    }
}

fn reloaded(entry: &Entry) -> Entry {
    let dump = codec::dump(entry, false);
    SortedSet::decode(b"k", ValueType::SortedSet, &dump[1..dump.len() - 10]).unwrap()
}

#[test]
fn a_sorted_set_and_its_frozen_clones_agree_with_a_plain_model() {
    let mut random = fastrand::Rng::with_seed(1);
    for (members, encoding) in [(3, "listpack"), (128, "listpack"), (12_000, "skiplist")] {
        let (mut entry, mut model) = (Entry::empty(b"k", Kind::SortedSet), Model::new());
        let mut frozen = Vec::new();
        for round in 0..24 {
            // It grows, and then shrinks.
            let removals_in_ten = if round < 12 { 1 } else { 9 };
            for _ in 0..members.min(2_000) {
                let member = match random.usize(..members) {
                    number if number % 3 == 0 => format!("member:{number}"),
                    number if number % 50 == 1 && members > 128 => format!("{number:x>100}"),
                    number => number.to_string().replace('0', "\0"),
                };
                let member = member.into_bytes();
                let mut set = SortedSetMut::of(&mut entry);
                if random.u8(..10) < removals_in_ten {
                    assert_eq!(set.remove(&member), model.remove(&member).is_some());
                } else {
                    let score = any_score(&mut random);
                    set.update(&member, |old| {
                        assert_eq!(old, model.insert(member.clone(), score));
                        Some(score)
                    });
                }
            }
            frozen.push((entry.clone(), model.clone()));
            if round == 10 {
                entry = reloaded(&entry);
            }
            let start = random.usize(..=model.len());
            let end = model.len().min(start + members / 40);
            let ranks = if round == 23 { 0..model.len() } else { start..end };
            let gone: Vec<_> =
                in_order(&model)[ranks.clone()].iter().map(|e| e.0.to_vec()).collect();
            gone.iter().for_each(|member| _ = model.remove(member));
            SortedSetMut::of(&mut entry).remove_range(ranks);
        }
        assert!(entry.is_emptied() && entry.memory_bytes() < 1_000);
        assert_eq!(entry.encoding(), encoding);
        frozen.iter().for_each(|(entry, model)| check(entry, model, &mut random));
    }
}

fn numbered(count: usize) -> Entry {
    let members: Vec<_> = (0..count).map(|number| format!("{number:05}")).collect();
    Entry::sorted_set(b"k", members.iter().map(|member| (member.as_bytes(), 0.0)))
}

#[test]
fn members_that_rise_with_their_scores_are_found_by_their_bytes() {
    for count in [100, 1_000] {
        let members: Vec<_> = (0..count).map(|number| format!("{number:05}")).collect();
        let entry = Entry::sorted_set(
            b"k",
            (members.iter().zip(0..)).map(|(it, rank)| (it.as_bytes(), rank.into())),
        );
        for (rank, member) in members.iter().enumerate() {
            assert_eq!(SortedSet::of(&entry).count_below_member(member.as_bytes(), true), rank + 1);
        }
    }
}

#[test]
fn members_with_equal_scores_are_found_by_their_bytes() {
    for count in [100, 5_000] {
        let entry = numbered(count);
        let set = SortedSet::of(&entry);
        for rank in 0..count {
            let member = format!("{rank:05}");
            assert_eq!(set.count_below_member(member.as_bytes(), false), rank);
            assert_eq!(set.count_below_member(member.as_bytes(), true), rank + 1);
        }
    }
}

#[test]
fn one_member_too_many_or_too_long_makes_it_large() {
    for (count, bytes, encoding) in
        [(127, 64, "listpack"), (128, 1, "skiplist"), (0, 65, "skiplist")]
    {
        let mut entry = numbered(count);
        SortedSetMut::of(&mut entry).update(&vec![b'x'; bytes], |_| Some(0.1));
        assert_eq!((entry.encoding(), reloaded(&entry).encoding()), (encoding, encoding));
        assert_eq!(SortedSet::of(&entry).len(), count + 1);
    }
}

#[test]
fn a_scan_sees_each_lasting_member_once_while_others_come_and_go() {
    let (mut entry, mut seen) = (numbered(1_000), BTreeSet::new());
    let (mut next, mut step) = (Some(ScanPosition::default()), 0);
    while let Some(from) = next {
        next = SortedSet::of(&entry)
            .scan_elements(from, |(member, _)| assert!(seen.insert(member.to_vec())));
        let mut set = SortedSetMut::of(&mut entry);
        set.update(format!("passing {step}").as_bytes(), |_| Some(1.0));
        set.remove(format!("passing {}", step / 2).as_bytes());
        step += 1;
    }
    assert_eq!(seen.iter().filter(|member| member.len() == 5).count(), 1_000);
}

#[test]
fn a_dump_that_repeats_a_member_is_refused() {
    for (count, score) in [(2, 9.0), (200, 9.0), (200, 1.0), (2_000, 9.0)] {
        let mut raw = Vec::new();
        rdb::write::length(&mut raw, count + 1);
        for (member, score) in (0..count).map(|number| (number, 1.0)).chain([(1, score)]) {
            rdb::write::plain_string(&mut raw, member.to_string().as_bytes());
            rdb::write::binary_double(&mut raw, score);
        }
        let decoded = SortedSet::decode(b"k", ValueType::SortedSet, &raw);
        assert!(matches!(decoded, Err(rdb::Error::Duplicate)));
    }
}
