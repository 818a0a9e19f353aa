use std::collections::BTreeMap;

use super::*;
use crate::codec;

const ALL: std::ops::RangeInclusive<StreamId> = StreamId::MIN..=StreamId::MAX;

type Records = BTreeMap<StreamId, Vec<Vec<u8>>>;
/// Each id's owner, time and count.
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
    let plain =
        |(id, last): (_, &Delivery)| (id, (last.owner().to_vec(), last.time_ms, last.count));
    assert_eq!(group.pending_from(StreamId::MIN).map(plain).collect::<PendingList>(), *model);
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
    for _ in 0..20 {
        let (frozen, before) = (entry.clone(), model.clone());
        let (_, group) = StreamMut::of(&mut entry).into_group(b"g").unwrap();
        for time_ms in 0..500 {
            let (id, name) = (id(random.u64(..2_000)), [random.u8(..4)]);
            group.see(&name, time_ms);
            match random.u32(..1_000) {
                0 => {
                    let owned = model.extract_if(.., |_, (owner, ..)| *owner == name).count();
                    assert_eq!(group.remove_consumer(&name), Some(owned));
                }
                1..300 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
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
