use std::collections::BTreeSet;

use super::*;
use crate::codec;
use crate::packed::tests::any_text;

fn set_of<T: AsRef<[u8]>>(members: impl IntoIterator<Item = T>) -> Entry {
    let mut entry = Entry::empty(b"k", Kind::Set);
    members.into_iter().for_each(|member| _ = SetMut::of(&mut entry).insert(member.as_ref()));
    entry
}

fn contents<'a>(members: impl IntoIterator<Item = Item<'a>>) -> BTreeSet<Vec<u8>> {
    members.into_iter().map(|member| member.to_vec()).collect()
}

#[test]
fn a_set_and_its_frozen_clones_agree_with_a_plain_one_in_each_form() {
    let random = &mut fastrand::Rng::with_seed(1);
    let numbered =
        |prefix, count| (-5..count).map(|it| format!("{prefix}{it}").into_bytes()).collect();
    let shapes: [(Vec<_>, _); 6] = [
        (numbered("", 400), "intset"),
        (numbered("m", 100), "listpack"),
        (numbered("", 2_000), "hashtable"),
        (vec![vec![1; 65], vec![2]], "hashtable"),
        (vec![Vec::new()], "listpack"),
        ((0..3_000).map(|_| any_text(random)).collect(), "hashtable"),
    ];
    for (members, encoding) in shapes {
        let (mut entry, mut model) = (Entry::empty(b"k", Kind::Set), BTreeSet::new());
        let mut frozen = Vec::new();
        for step in 0..20_000 {
            let (member, mut set) = (random.choice(&members).unwrap(), SetMut::of(&mut entry));
            if random.u32(..20_000) < step {
                assert_eq!(set.remove(member), model.remove(member));
            } else {
                assert_eq!(set.insert(member), model.insert(member.clone()));
            }
            if step % 2_500 == 2_499 {
                let payload = codec::dump(&entry, false);
                let (value_type, raw) = rdb::dump::open(&payload).unwrap();
                frozen.push((codec::decode(b"k", value_type, raw, None).unwrap(), model.clone()));
                frozen.push((entry.clone(), model.clone()));
            }
        }
        assert_eq!(entry.encoding(), encoding);
        for (entry, model) in &frozen {
            let set = Set::of(entry);
            assert_eq!((set.len(), &contents(set.members())), (model.len(), model));
            assert!(members.iter().all(|member| set.contains(member) == model.contains(member)));
            assert!(set.random_member(random).map_or(model.is_empty(), |it| model.contains(&*it)));
            assert!(encoding != "intset" || set.members().map(|it| parse_i64(&it)).is_sorted());
        }
    }
}

#[test]
fn a_scan_sees_each_lasting_member_once_while_the_table_grows_and_shrinks() {
    let mut entry = set_of((0..600).map(|number| format!("stays {number}")));
    let (mut next, mut seen, mut step) = (Some(ScanPosition::default()), Vec::new(), 0);
    while let Some(from) = next {
        next = Set::of(&entry).scan_members(from, |member| seen.push(member.to_vec()));
        let mut set = SetMut::of(&mut entry);
        for passing in (0..4_000).map(|number| format!("passes {number}")).filter(|_| step % 7 == 0)
        {
            assert!(set.insert(passing.as_bytes()) || set.remove(passing.as_bytes()));
        }
        step += 1;
    }
    seen.retain(|member| member.starts_with(b"stays"));
    assert_eq!((seen.len(), BTreeSet::from_iter(seen).len()), (600, 600));
}

#[test]
fn every_member_of_a_table_is_picked_about_as_often() {
    let (entry, random) =
        (set_of((0..600).map(|it| it.to_string())), &mut fastrand::Rng::with_seed(1));
    let mut counts = [0; 600];
    for _ in 0..120_000 {
        counts[parse_i64(&Set::of(&entry).random_member(random).unwrap()).unwrap() as usize] += 1;
    }
    assert!(counts.iter().all(|count| (110..290).contains(count)), "{counts:?}");
}

#[test]
fn set_algebra_is_the_same_for_every_mix_of_forms() {
    let multiples = |step: usize, end| (0..end).step_by(step).map(|it: usize| it.to_string());
    let with_text = multiples(5, 600).chain(["text".to_owned()]);
    let sets = [multiples(2, 1_000), multiples(3, 9_000), multiples(90, 900)].map(set_of);
    let named = |stem, step, end| set_of(multiples(step, end).map(|it| format!("{stem}{it}")));
    let long = "long".repeat(20);
    let named = [
        ("m:", 2, 90),
        ("m:", 3, 900),
        ("m:", 4, 3_000),
        ("n:", 1, 200),
        (&long, 2, 9),
        (&long, 1, 200),
    ]
    .map(|(stem, step, end)| named(stem, step, end));
    let sets: Vec<_> =
        sets.into_iter().chain([set_of(with_text), set_of(["text"])]).chain(named).collect();
    for (first, second) in sets.iter().flat_map(|a| sets.iter().map(|b| (Set::of(a), Set::of(b)))) {
        let (own, other) = (&contents(first.members()), &contents(second.members()));
        assert_eq!(contents(Set::intersection(vec![first, second])), own & other);
        assert_eq!(contents(first.difference(vec![second])), own - other);
        let mut builder = SetBuilder::default();
        [first, second].into_iter().for_each(|set| builder.add_set(set));
        let (union, expected) = (builder.finish(b"k"), own | other);
        assert!(expected.iter().all(|member| Set::of(&union).contains(member)));
        assert_eq!(Set::of(&union).len(), expected.len());
    }
}

#[test]
fn a_dump_that_repeats_a_member_is_refused() {
    for (prefix, count) in [("", 2), ("m", 2), ("m", 20), ("m", 128), ("", 2_000)] {
        let mut raw = Vec::new();
        rdb::write::length(&mut raw, count + 1);
        for number in (0..count).chain([1]) {
            rdb::write::plain_string(&mut raw, format!("{prefix}{number}").as_bytes());
        }
        assert!(matches!(
            codec::decode(b"k", ValueType::Set, &raw, None),
            Err(rdb::Error::Duplicate)
        ));
    }
}

#[test]
fn a_union_holds_few_copies_of_a_long_member_that_comes_again_and_again() {
    let (mut builder, long) = (SetBuilder::default(), vec![7; 1 << 20]);
    (0..100).for_each(|_| builder.add(&long));
    assert!(builder.is_table());
    assert_eq!(Set::of(&builder.finish(b"k")).len(), 1);
}
