use std::collections::BTreeMap;

use super::*;
use crate::codec;

const ALL: std::ops::RangeInclusive<StreamId> = StreamId::MIN..=StreamId::MAX;

type Records = BTreeMap<StreamId, Vec<Vec<u8>>>;
/// Each id's owner, time and count. One without an owner has the time of its release.
type PendingList = BTreeMap<StreamId, (Vec<u8>, i64, u64)>;

fn id(number: u64) -> StreamId {
    StreamId { ms: number / 3 * 100, sequence: number % 3 * (u64::MAX / 2) }
}

fn reloaded(entry: &Entry) -> Entry {
    let payload = codec::dump(entry, true);
    let value_type = crate::value::Stored::value_type(Stream::of(entry));
    // A payload has its type before the value, and a version and a checksum after it.
    codec::decode(b"k", value_type, &payload[1..payload.len() - 10], None).unwrap()
}

fn assert_records(entry: &Entry, model: &Records, from: StreamId, to: StreamId) {
    let plain = |record: Record| {
        assert_eq!(record.field_count(), record.items().count());
        (record.id, record.items().map(|it| it.to_vec()).collect::<Vec<_>>())
    };
    let body = Stream::of(entry).body;
    assert_eq!(body.rising(ALL).map(plain).collect::<Records>(), *model);
    let within = || model.keys().copied().filter(|id| (from..=to).contains(id));
    assert!(body.rising(from..=to).map(|record| record.id).eq(within()));
    assert!(body.falling(from..=to).map(|record| record.id).eq(within().rev()));
    assert_eq!(body.get(from).map(|record| plain(record).1).as_ref(), model.get(&from));
    assert_eq!(body.counters.length, model.len() as u64);
    assert_eq!(body.counters.first_id, model.keys().next().copied().unwrap_or_default());
    assert_eq!(body.top_id(), model.keys().next_back().copied());
}

#[test]
fn records_agree_with_a_plain_map_in_each_form() {
    let mut random = fastrand::Rng::with_seed(1);
    for (most, longest, stays_packed) in [(4, 9, true), (400, 200, false)] {
        let (mut entry, mut model) = (Entry::empty(b"k", Kind::Stream), Records::new());
        let limits = NodeLimits { records: if stays_packed { 0 } else { 7 }, bytes: 0 };
        for number in 1..1_500_u64 {
            let frozen = (number % 20 == 0).then(|| (entry.clone(), model.clone()));
            let mut near = || id(number.saturating_sub(random.u64(..most)));
            let (from, to) = (near(), near());
            let mut stream = StreamMut::of(&mut entry);
            let value = vec![b'7'; random.usize(..longest)];
            let fields: &[&[u8]] = if random.bool() { &[b"a", &value] } else { &[&value[..]; 4] };
            stream.append(id(number), fields, limits);
            model.insert(id(number), fields.iter().map(|field| field.to_vec()).collect());
            if random.u8(..3) == 0 {
                assert_eq!(stream.remove(from), model.remove(&from).is_some());
            }

            let oldest = id(number.saturating_sub(most));
            let (keep, surplus) = match random.bool() {
                true => (Keep::Newest(most), model.len().saturating_sub(most as usize)),
                false => (Keep::From(oldest), model.range(..oldest).count()),
            };
            let whole_nodes_up_to = random.bool().then_some(10);
            let removed = stream.trim(Trim { keep, whole_nodes_up_to }) as usize;
            assert!(removed == surplus || (whole_nodes_up_to.is_some() && removed < surplus));
            (0..removed).for_each(|_| _ = model.pop_first());

            if let Some((frozen, before)) = frozen {
                assert_records(&frozen, &before, from, to);
                assert_records(&entry, &model, from, to);
                let copy = reloaded(&entry);
                assert_records(&copy, &model, from, to);
                assert_eq!(Stream::of(&copy).body.counters, Stream::of(&entry).body.counters);
            }
        }
        assert_eq!(matches!(entry.form(), Form::Packed(_)), stays_packed);
    }
}

fn assert_pending(entry: &Entry, model: &PendingList) {
    let group = Stream::of(entry).group(b"g").unwrap();
    let shown_ms = |owner: &[u8], time_ms| if owner.is_empty() { 0 } else { time_ms };
    let listed =
        group.pending_from(StreamId::MIN).map(|(id, it)| (id, it.owner(), it.time_ms, it.count));
    let expected = model
        .iter()
        .map(|(id, (owner, ms, count))| (*id, &owner[..], shown_ms(owner, *ms), *count));
    assert!(listed.eq(expected));
    let mut order: Vec<_> = model.iter().collect();
    order.sort_by_key(|(_, (owner, time_ms, _))| (!owner.is_empty(), *time_ms));
    let order = order.into_iter().map(|(id, (owner, time_ms, _))| (*id, shown_ms(owner, *time_ms)));
    assert!(group.clone().in_claim_order().map(|(id, it)| (id, it.time_ms)).eq(order));
    assert_eq!(group.last_pending_id(), model.keys().next_back().copied());
    for consumer in group.consumers() {
        let owned = model.iter().filter(|(_, (owner, ..))| owner == consumer.name());
        assert!(consumer.pending_from(StreamId::MIN).eq(owned.map(|(id, _)| *id)));
    }
}

#[test]
fn pending_lists_agree_with_a_plain_map() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut entry, mut model) = (Entry::empty(b"k", Kind::Stream), PendingList::new());
    StreamMut::of(&mut entry).insert_group(b"g", ConsumerGroup::new(StreamId::MIN, None));
    for round in 0..20 {
        let (frozen, before) = (entry.clone(), model.clone());
        let (_, group) = StreamMut::of(&mut entry).into_group(b"g").unwrap();
        if round == 10 {
            assert_eq!(group.in_claim_order().count(), model.len());
        }
        for time_ms in round * 500..(round + 1) * 500 {
            let (id, name) = (id(random.u64(..2_000)), [random.u8(..4)]);
            group.see(&name, time_ms);
            match random.u32(..1_000) {
                0 => {
                    let owned = model.extract_if(.., |_, (owner, ..)| *owner == name).count();
                    assert_eq!(group.remove_consumer(&name), Some(owned));
                }
                1..300 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
                count @ 300..400 if round > 2 => {
                    group.release(id, count.into());
                    model.insert(id, (Vec::new(), time_ms, count.into()));
                }
                count => {
                    group.assign(id, &name, time_ms, count.into());
                    model.insert(id, (name.to_vec(), time_ms, count.into()));
                }
            }
        }
        assert_pending(&frozen, &before);
        assert_pending(&entry, &model);
        assert_pending(&reloaded(&entry), &model);
    }
}

/// Each producer's ids, oldest first.
type Remembered = BTreeMap<Vec<u8>, Vec<(Vec<u8>, StreamId)>>;

fn assert_remembered(entry: &Entry, model: &Remembered, now_ms: i64) {
    let producers = Stream::of(entry).producers().unwrap();
    assert_eq!(producers.live_counts(now_ms), (model.len(), model.values().map(Vec::len).sum()));
    for (name, own_id) in (0..20).flat_map(|name| (0..9).map(move |own_id| ([name], [own_id]))) {
        let known = model.get(&name[..]).and_then(|ids| ids.iter().find(|(it, _)| *it == own_id));
        assert_eq!(producers.find(&name, &own_id, now_ms), known.map(|(_, id)| *id));
    }
}

#[test]
fn producers_agree_with_plain_lists_and_give_their_memory_back() {
    let (mut random, retention) = (fastrand::Rng::with_seed(1), Retention { seconds: 1, ids: 4 });
    let (mut entry, mut model) = (Entry::empty(b"k", Kind::Stream), Remembered::new());
    let record = |entry: &mut Entry, name: &[u8], own_id: &[u8], ms: i64| {
        let id = StreamId { ms: ms as u64, sequence: 0 };
        StreamMut::of(entry).edit_producers(retention, |all| all.record(name, own_id, id, ms));
        id
    };
    record(&mut entry, b"p", b"i", 0);
    let (least_bytes, mut now_ms) = (entry.memory_bytes(), 1000);
    for _ in 0..40 {
        let (frozen, before, before_ms) = (entry.clone(), model.clone(), now_ms);
        for _ in 0..random.usize(1..100) {
            now_ms += random.i64(0..30);
            let (name, own_id) = (vec![random.u8(..20)], vec![random.u8(..9)]);
            let id = record(&mut entry, &name, &own_id, now_ms);
            let ids = model.entry(name).or_default();
            ids.retain(|(it, _)| *it != own_id);
            ids.push((own_id, id));
            ids.drain(..ids.len().saturating_sub(4));
        }
        now_ms += random.i64(0..900);
        model.values_mut().for_each(|ids| ids.retain(|(_, id)| id.ms as i64 + 1000 > now_ms));
        model.retain(|_, ids| !ids.is_empty());
        assert_remembered(&frozen, &before, before_ms);
        assert_remembered(&entry, &model, now_ms);
        assert_remembered(&reloaded(&entry), &model, now_ms);
    }
    assert!(entry.memory_bytes() > least_bytes);
    (0..3).for_each(|_| _ = record(&mut entry, b"p", b"i", now_ms + 1000));
    assert_eq!(entry.memory_bytes(), least_bytes);
}
