//! Spells a stream, with its groups and producers. When each consumer was last seen is lost, as in
//! any replay, and so are the counts of ids and retries that the stream no longer remembers.

use std::collections::BTreeSet;

use shardkeep_store::value::{ConsumerGroup, Producers, Record, Stream, StreamId};

use super::Sink;
use crate::families::stream::{MAX_RECORD_BYTES, id};

/// Whether it has a record that only a dump can bring in.
pub(super) fn defies_xadd(stream: Stream) -> bool {
    records(stream).any(|record| {
        record.id == StreamId::MIN
            || record.field_count() == 0
            || record.items().map(|item| item.len()).sum::<usize>() > MAX_RECORD_BYTES
    })
}

fn records(stream: Stream<'_>) -> impl Iterator<Item = Record<'_>> {
    stream.body.rising(StreamId::MIN..=StreamId::MAX)
}

/// Commands take signed numbers.
fn count_text(count: u64) -> Vec<u8> {
    count.min(i64::MAX as u64).to_string().into_bytes()
}

pub(super) fn spell(key: &[u8], stream: Stream, out: Sink) {
    let counters = stream.body.counters;
    // XCLAIM and XIDMPRECORD take an id only while it has a record, so those that are gone get
    // stand-ins.
    let pending = stream.groups().flat_map(|(_, group)| group.pending_from(StreamId::MIN));
    let is_gone = |id: &StreamId| *id > StreamId::MIN && stream.body.get(*id).is_none();
    let producers = stream.producers().into_iter().flat_map(Producers::iter);
    let recorded = producers.flat_map(|(_, producer)| producer.ids()).map(|(_, id)| id);
    let gone: BTreeSet<_> = pending.map(|(id, _)| id).chain(recorded).filter(is_gone).collect();
    add_records(key, stream, &gone, out);
    stream.groups().for_each(|(name, group)| add_group(key, name, group, out));
    stream.producers().inspect(|producers| add_producers(key, producers, out));

    // Unlike XDEL, a trim leaves the highest deleted id alone.
    let is_trimmed = |id: &&StreamId| counters.length == 0 || **id < counters.first_id;
    let deleted = gone.iter().skip_while(is_trimmed).map(|id| [id::text(*id)]);
    super::in_runs(&[b"XDEL", key], deleted, out);
    if gone.iter().next().is_some_and(|id| is_trimmed(&id)) {
        out(&[b"XTRIM", key, b"MAXLEN", &count_text(counters.length)]);
    }

    // A dump may have counters that XSETID would refuse.
    let added = count_text(counters.entries_added.max(counters.length));
    let last = id::text(counters.last_id);
    let deleted = id::max_deleted_text(counters.max_deleted_id.min(counters.last_id));
    out(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted]);
    // After that, since some servers hold a group's count to the stream's.
    for (name, group) in stream.groups() {
        let (place, read) = (id::text(group.last_delivered_id), group.entries_read.unwrap_or(-1));
        out(&[b"XGROUP", b"SETID", key, name, &place, b"ENTRIESREAD", read.to_string().as_bytes()]);
    }
}

fn add_records(key: &[u8], stream: Stream, gone: &BTreeSet<StreamId>, out: Sink) {
    let mut add = |id, fields: &[&[u8]]| out(&[&[b"XADD", key, &id::text(id)], fields].concat());
    let (mut gone, stand_in) = (gone.iter().peekable(), [&b""[..]; 2]);
    for record in records(stream) {
        while let Some(id) = gone.next_if(|id| **id < record.id) {
            add(*id, &stand_in);
        }
        let items: Vec<_> = record.items().collect();
        add(record.id, &items.iter().map(|item| &**item).collect::<Vec<_>>());
    }
    let is_made = stream.body.counters.length > 0 || gone.len() > 0;
    gone.for_each(|id| add(*id, &stand_in));
    if !is_made && stream.group_count() == 0 {
        out(&[b"XADD", key, b"MAXLEN", b"0", b"0-1", b"", b""]);
    }
}

fn add_group(key: &[u8], name: &[u8], group: &ConsumerGroup, out: Sink) {
    out(&[b"XGROUP", b"CREATE", key, name, b"0", b"MKSTREAM"]);
    for consumer in group.consumers() {
        out(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer.name()]);
    }
    for (id, delivery) in group.pending_from(StreamId::MIN).filter(|(_, it)| !it.is_released()) {
        let (time, count) = (delivery.time_ms.to_string(), count_text(delivery.count));
        let claim = [b"XCLAIM", key, name, delivery.owner(), b"0", &id::text(id)];
        let terms = [b"TIME", time.as_bytes(), b"RETRYCOUNT", &count, b"JUSTID", b"FORCE"];
        out(&[claim, terms].concat());
    }
    for (id, delivery) in group.released() {
        let (id, count) = (id::text(id), count_text(delivery.count));
        out(&[b"XNACK", key, name, b"FAIL", b"IDS", b"1", &id, b"RETRYCOUNT", &count, b"FORCE"]);
    }
}

fn add_producers(key: &[u8], producers: &Producers, out: Sink) {
    let [seconds, ids] = [producers.retention().seconds, producers.retention().ids].map(count_text);
    out(&[b"XCFGSET", key, b"IDMP-DURATION", &seconds, b"IDMP-MAXSIZE", &ids]);
    for (name, producer) in producers.iter() {
        for (own_id, id) in producer.ids() {
            out(&[b"XIDMPRECORD", key, name, own_id, &id::text(id)]);
        }
    }
}
