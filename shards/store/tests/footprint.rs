//! The count of a keyspace's memory, against what the allocator was really asked for.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use fastrand::Rng;
use shardkeep_store::value::*;
use shardkeep_store::{Compaction, Edit, Entry, Footprint, Keyspace, Kind, allocated_bytes, codec};

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    static FREED: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get().wrapping_add(allocated_bytes(layout)));
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        ALLOCATED.set(ALLOCATED.get().wrapping_sub(allocated_bytes(layout)));
        FREED.set(FREED.get() + allocated_bytes(layout));
        // SAFETY: as in `alloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn add(entry: &mut Entry, number: u64, len: usize) {
    let item = format!("{number:x<len$}").into_bytes();
    match entry.kind() {
        Kind::String => {
            let mut text = TextMut::of(entry);
            text.write_at(text.len(), &item)
        }
        Kind::List => ListMut::of(entry).push(ListEnd::Tail, &item),
        Kind::Set => _ = SetMut::of(entry).insert(&item),
        Kind::Hash => {
            let name = &number.to_be_bytes();
            HashMut::of(entry).put(HashField { name, value: &item, expiry_ms: None });
        }
        Kind::SortedSet => {
            SortedSetMut::of(entry).update(&item, |_| Some((number * 7919 % 1000) as f64))
        }
        Kind::Stream => {
            let id = StreamId { ms: number + 1, sequence: 0 };
            StreamMut::of(entry).append(id, &[b"f", &item], NodeLimits::default());
            let name = [number as u8 % 20];
            if number < 20 {
                StreamMut::of(entry).insert_group(&name, ConsumerGroup::new(id, None));
            } else if let Some((_, group)) = StreamMut::of(entry).into_group(&name) {
                group.see(b"consumer", 0);
                group.assign(id, b"consumer", 0, 1);
            }
        }
    }
}

#[test]
fn the_count_is_close_to_the_allocators_for_every_kind_and_shape() {
    // Keys, elements of each, and the length of most elements. Every hundredth is far longer.
    let shapes = [(5000, 1, 10), (500, 30, 10), (20, 1000, 20), (1, 50_000, 8), (10, 50, 3000)];
    for (kind, (keys, elements, len)) in Kind::ALL.iter().flat_map(|it| shapes.map(|s| (*it, s))) {
        let (before, mut keyspace) = (ALLOCATED.get(), Keyspace::default());
        for (key, number) in (0..keys).flat_map(|key| (0..elements).map(move |it| (key, it))) {
            let (entry, _) = keyspace.edit_or_create(key % 3, &key.to_be_bytes(), kind);
            add(entry, number, if number % 100 == 99 { 100 * len } else { len });
        }
        let ratio = keyspace.footprint().bytes as f64 / ALLOCATED.get().wrapping_sub(before) as f64;
        assert!((0.85..1.15).contains(&ratio), "{kind:?}, {keys} x {elements} x {len}: {ratio}");
    }
}

#[test]
fn the_count_never_drifts_from_the_entries() {
    let (mut random, mut keyspace) = (Rng::with_seed(1), Keyspace::default());
    for number in 0..30_000 {
        let (db, key) = (random.u32(..3), [random.u8(..12)]);
        let kind = Kind::ALL[usize::from(key[0]) % Kind::ALL.len()];
        match random.u32(..3000) {
            0 => _ = keyspace.flush(db),
            1..4 => keyspace.swap(db, random.u32(..3)),
            4..10 => _ = keyspace.remove(db, &key),
            10..100 => _ = keyspace.set_expiry(db, &key, random.bool().then_some(5)),
            100..110 => _ = keyspace.set_string(db, &key, &vec![0; random.usize(..9000)], None),
            110..130 => {
                let copy = keyspace.get(db, &key).cloned();
                copy.map(|copy| keyspace.insert(random.u32(..3), copy));
            }
            _ => add(keyspace.edit_or_create(db, &key, kind).0, number, random.usize(..300)),
        }
        let entries = || (0..3).flat_map(|db| keyspace.entries(db));
        let bytes: usize = entries().map(Entry::memory_bytes).sum();
        let expiring = entries().filter(|it| it.expiry_ms().is_some()).map(Entry::memory_bytes);
        let (counted, expiring_bytes) = (keyspace.footprint(), expiring.sum());
        // The rest is three small tables.
        assert!((bytes..bytes + 2000).contains(&counted.bytes));
        assert!((expiring_bytes..expiring_bytes + 2000).contains(&counted.expiring_bytes));
    }
    for (db, key) in (0..3).flat_map(|db| (0..12).map(move |key| (db, [key]))) {
        keyspace.remove(db, &key);
    }
    assert_eq!(keyspace.footprint(), Footprint::default());
}

#[test]
fn a_compaction_moves_the_elements_of_large_values_and_changes_nothing_else() {
    let (before, mut keyspace) = (ALLOCATED.get(), Keyspace::default());
    let shapes = [(10, 12_000), (100, 2_000), (5_000, 20)];
    for (kind, (len, elements)) in Kind::ALL.iter().flat_map(|it| shapes.map(|s| (*it, s))) {
        let (entry, _) = keyspace.edit_or_create(0, format!("{kind:?} {len}").as_bytes(), kind);
        (0..elements).for_each(|number| add(entry, number, len));
    }
    (0..300u32).for_each(|key| _ = keyspace.set_string(0, &key.to_be_bytes(), &[1; 30_000], None));
    let allocated = ALLOCATED.get().wrapping_sub(before);
    let dumps = |keyspace: &Keyspace| {
        Vec::from_iter(
            keyspace.entries(0).map(|entry| (codec::dump(entry, false), entry.memory_bytes())),
        )
    };
    let (old, freed_before) = (dumps(&keyspace), FREED.get());
    let (mut next, mut moved) = (Some(Compaction::default()), 0);
    while let Some(from) = next {
        next = keyspace.compact(from);
        let before = std::mem::replace(&mut moved, FREED.get() - freed_before);
        assert!(moved - before < 1 << 20, "a step moved {} bytes", moved - before);
    }
    // The lists of pending entries stay where they are.
    assert!(moved > allocated * 3 / 4, "{moved} of {allocated}");
    assert!(dumps(&keyspace) == old);
}
