use super::*;
use crate::codec;
use crate::packed::tests::any_text;

type Model = Vec<Vec<u8>>;

fn element(random: &mut fastrand::Rng, longest: usize) -> Vec<u8> {
    let len = match random.u8(..20) {
        0 => random.usize(..=longest),
        1..8 => random.usize(250..260).min(longest),
        8..14 if longest > 40 => return any_text(random),
        _ => random.usize(..3),
    };
    vec![random.u8(254..); len]
}

fn change(random: &mut fastrand::Rng, list: &mut ListMut, model: &mut Model, longest: usize) {
    let (new, index) = (element(random, longest), random.usize(..=model.len()));
    let end = if random.bool() { ListEnd::Head } else { ListEnd::Tail };
    match random.u8(..20) {
        0 | 1 => {
            let range = end.range(random.usize(..3), model.len());
            list.remove(range.clone());
            model.drain(range);
        }
        2 if index < model.len() => {
            list.set(index, &new);
            model[index] = new;
        }
        3 => {
            let most = random.usize(1..4);
            let mut places: Vec<_> = (0..model.len()).filter(|at| model[*at] == new).collect();
            places = places[end.range(most, places.len())].to_vec();
            assert_eq!(list.remove_equal(&new, end, most), places.len());
            places.into_iter().rev().for_each(|at| drop(model.remove(at)));
        }
        4..10 => {
            list.insert(index, &new);
            model.insert(index, new);
        }
        _ => {
            list.push(end, &new);
            model.insert(if end == ListEnd::Head { 0 } else { model.len() }, new);
        }
    }
}

/// Returns the depth of the tree, or 0 for a packed list.
#[track_caller]
fn compare(random: &mut fastrand::Rng, entry: &Entry, model: &Model) -> usize {
    let (list, start) = (List::of(entry), random.usize(..=model.len()));
    let range = start..random.usize(start..=model.len());
    assert!(list.elements().eq(model));
    assert!(list.elements_in(range.clone()).rev().eq(model[range].iter().rev()));
    assert_eq!(list.element(start).as_deref(), model.get(start).map(Vec::as_slice));
    let wanted = model.get(start).cloned().unwrap_or_default();
    let places = (0..model.len()).filter(|at| model[*at] == wanted);
    assert!(
        list.positions(&wanted, ListEnd::Head, start).eq(places.clone().filter(|at| *at < start))
    );
    assert!(list.positions(&wanted, ListEnd::Tail, usize::MAX).eq(places.rev()));
    if let Elements::Paged(tree) = list.0 { tree.check() } else { 0 }
}

#[test]
fn a_list_and_its_frozen_clones_agree_with_a_plain_one_as_it_grows_and_shrinks() {
    let random = &mut fastrand::Rng::with_seed(1);
    for (longest, depths) in [(2, 0..1), (300, 3..9), (3 * limits::list().1, 4..12)] {
        let (mut entry, mut model) = (Entry::empty(b"k", Kind::List), Model::new());
        let mut frozen = Vec::new();
        for step in 0..3_000 {
            change(random, &mut ListMut::of(&mut entry), &mut model, longest);
            if step % 150 == 0 {
                frozen.push((entry.clone(), model.clone()));
            }
        }
        assert!(depths.contains(&compare(random, &entry, &model)));
        let payload = codec::dump(&entry, false);
        let (value_type, raw) = rdb::dump::open(&payload).unwrap();
        frozen.push((codec::decode(b"k", value_type, raw, None).unwrap(), model.clone()));

        ListMut::of(&mut entry).remove_equal(b"", ListEnd::Tail, usize::MAX);
        model.retain(|element| !element.is_empty());
        while !model.is_empty() {
            let start = random.usize(..model.len());
            let range = start..model.len().min(start + random.usize(1..100));
            ListMut::of(&mut entry).remove(range.clone());
            model.drain(range);
            compare(random, &entry, &model);
        }
        assert!(entry.is_emptied() && entry.encoding() == "listpack");
        frozen.iter().for_each(|(entry, model)| _ = compare(random, entry, model));
    }
}

#[test]
fn a_long_element_is_shared_with_a_frozen_clone_whatever_happens_beside_it() {
    let mut entry = Entry::empty(b"k", Kind::List);
    ListMut::of(&mut entry).push(ListEnd::Tail, &[7; 100_000]);
    let frozen = entry.clone();
    let mut list = ListMut::of(&mut entry);
    list.push(ListEnd::Head, b"before");
    list.push(ListEnd::Tail, b"after");
    list.remove(0..1);
    assert!(std::ptr::eq(
        &*list.view().element(0).unwrap(),
        &*List::of(&frozen).element(0).unwrap()
    ));
}

#[test]
fn a_long_list_of_ids_fills_its_blocks() {
    for end in [ListEnd::Head, ListEnd::Tail] {
        let mut entry = Entry::empty(b"k", Kind::List);
        (0..50_000).for_each(|id| {
            ListMut::of(&mut entry).push(end, format!("job:{}", 100_000 + id).as_bytes())
        });
        assert!(entry.memory_bytes() < 50_000 * 43 / 10, "{}", entry.memory_bytes());
    }
}
