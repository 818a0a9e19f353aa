//! XINFO and XPENDING.

use shardkeep_store::value::{
    Consumer, ConsumerGroup, Delivery, Producers, Stream, StreamCounters, StreamId,
};

use super::claim::{elapsed_ms, idle_for};
use super::idempotency::usual_retention;
use super::range::{ALL, put_record, put_records};
use super::{id, lag, no_group, no_key_or_group, subcommand_syntax};
use crate::families::prelude::*;

const DEFAULT_FULL_COUNT: usize = 10;

/// Writes the name of a map's field, for its value to follow.
fn field<'r, 'a>(out: &'r mut Reply<'a>, name: &str) -> &'r mut Reply<'a> {
    out.bulk(name);
    out
}

fn put_known(out: &mut Reply, number: Option<i64>) {
    match number {
        Some(number) => out.integer(number),
        None => out.null(),
    }
}

fn named_stream<'a>(db: &'a Db, args: Args) -> Result<Stream<'a>> {
    db.read(&args[2])?.ok_or(Error::NO_SUCH_KEY)
}

pub(super) fn stream(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let stream = named_stream(db, args)?;
    let is = |at: usize, word: &str| args[at].eq_ignore_ascii_case(word.as_bytes());
    let full_count = match args.len() {
        3 => None,
        4 if is(3, "full") => Some(DEFAULT_FULL_COUNT),
        6 if is(3, "full") && is(4, "count") => Some(match parse::integer(&args[5])? {
            0 => usize::MAX,
            count => count.try_into().unwrap_or(DEFAULT_FULL_COUNT),
        }),
        _ => return Err(subcommand_syntax(args)),
    };

    let (body, counters) = (stream.body, stream.body.counters);
    out.map(if full_count.is_some() { 15 } else { 16 });
    field(out, "length").integer(counters.length.cast_signed());
    // There is no radix tree here. These are the nodes, and those with the index above them.
    field(out, "radix-tree-keys").count(body.node_count());
    field(out, "radix-tree-nodes").count(body.node_count() + 1);
    field(out, "last-generated-id").bulk(id::text(counters.last_id));
    field(out, "max-deleted-entry-id").bulk(id::text(counters.max_deleted_id));
    field(out, "entries-added").integer(counters.entries_added.cast_signed());
    field(out, "recorded-first-entry-id").bulk(id::text(counters.first_id));
    put_producers(db, stream.producers(), out);
    if let Some(count) = full_count {
        put_records(field(out, "entries"), body.rising(ALL).take(count));
        field(out, "groups").array(stream.group_count());
        stream.groups().for_each(|group| put_full_group(out, &counters, group, count));
        return Ok(());
    }
    field(out, "groups").count(stream.group_count());
    let ends = [("first-entry", body.rising(ALL).next()), ("last-entry", body.falling(ALL).next())];
    for (name, record) in ends {
        match record {
            Some(record) => put_record(field(out, name), record),
            None => field(out, name).null(),
        }
    }
    Ok(())
}

fn put_producers(db: &Db, producers: Option<&Producers>, out: &mut Reply) {
    let retention = producers.map_or_else(|| usual_retention(db), Producers::retention);
    let (names, ids) = producers.map_or((0, 0), |it| it.live_counts(db.now_ms()));
    let (added, duplicates) = producers.map_or((0, 0), |it| (it.added, it.duplicates));
    field(out, "idmp-duration").integer(retention.seconds.cast_signed());
    field(out, "idmp-maxsize").integer(retention.ids.cast_signed());
    field(out, "pids-tracked").count(names);
    field(out, "iids-tracked").count(ids);
    field(out, "iids-added").integer(added.cast_signed());
    field(out, "iids-duplicates").integer(duplicates.cast_signed());
}

fn put_progress(out: &mut Reply, counters: &StreamCounters, group: &ConsumerGroup) {
    field(out, "last-delivered-id").bulk(id::text(group.last_delivered_id));
    put_known(field(out, "entries-read"), group.entries_read);
    put_known(field(out, "lag"), lag::lag(counters, group));
}

fn put_full_group(
    out: &mut Reply,
    counters: &StreamCounters,
    (name, group): (&[u8], &ConsumerGroup),
    count: usize,
) {
    // Redis 8.6 has no such count, and its clients may go by the fields' places.
    let released = Some(group.released_len()).filter(|count| *count > 0);
    out.map(7 + released.iter().len());
    field(out, "name").bulk(name);
    put_progress(out, counters, group);
    field(out, "pel-count").count(group.pending_len());
    if let Some(count) = released {
        field(out, "nacked-count").count(count);
    }
    field(out, "pending").array(group.pending_len().min(count));
    for (id, delivery) in group.pending_from(StreamId::MIN).take(count) {
        put_delivery(out, id, delivery, delivery.time_ms);
    }
    field(out, "consumers").array(group.consumer_count());
    group.consumers().for_each(|consumer| put_full_consumer(out, group, consumer, count));
}

fn put_delivery(out: &mut Reply, id: StreamId, delivery: &Delivery, shown_ms: i64) {
    out.array(4);
    out.bulk(id::text(id));
    out.bulk(delivery.owner());
    out.integer(shown_ms);
    out.integer(delivery.count.cast_signed());
}

fn put_full_consumer(out: &mut Reply, group: &ConsumerGroup, consumer: &Consumer, count: usize) {
    out.map(5);
    field(out, "name").bulk(consumer.name());
    field(out, "seen-time").integer(consumer.seen_ms);
    field(out, "active-time").integer(consumer.active_ms.unwrap_or(-1));
    field(out, "pel-count").count(consumer.pending_len());
    field(out, "pending").array(consumer.pending_len().min(count));
    for (id, delivery) in group.pending_of(consumer, StreamId::MIN).take(count) {
        out.array(3);
        out.bulk(id::text(id));
        out.integer(delivery.time_ms);
        out.integer(delivery.count.cast_signed());
    }
}

pub(super) fn groups(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let stream = named_stream(db, args)?;
    out.array(stream.group_count());
    for (name, group) in stream.groups() {
        out.map(6);
        field(out, "name").bulk(name);
        field(out, "consumers").count(group.consumer_count());
        field(out, "pending").count(group.pending_len());
        put_progress(out, &stream.body.counters, group);
    }
    Ok(())
}

pub(super) fn consumers(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let group = named_stream(db, args)?.group(&args[3]);
    let group = group.ok_or_else(|| no_group(&args[2], &args[3]))?;
    let since = |time_ms| elapsed_ms(time_ms, db.now_ms());
    out.array(group.consumer_count());
    for consumer in group.consumers() {
        out.map(4);
        field(out, "name").bulk(consumer.name());
        field(out, "pending").count(consumer.pending_len());
        field(out, "idle").integer(since(consumer.seen_ms));
        field(out, "inactive").integer(consumer.active_ms.map_or(-1, since));
    }
    Ok(())
}

pub(super) fn xpending(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let find_group = || {
        let group = db.read::<Stream>(&args[1])?.and_then(|stream| stream.group(&args[2]));
        group.ok_or_else(|| no_key_or_group(&args[1], &args[2]))
    };
    match args.len() {
        3 => return find_group().map(|group| put_summary(out, group)),
        6..=9 => {}
        _ => return Err(Error::SYNTAX),
    }
    let (least_idle_ms, at) = match args[3].eq_ignore_ascii_case(b"idle") {
        true => (parse::integer(&args[4])?, 5),
        false => (0, 3),
    };
    let count = parse::integer(args.get(at + 2).ok_or(Error::SYNTAX)?)?.max(0) as usize;
    let (first, last) = id::interval(&args[at], &args[at + 1])?.into_inner();
    let (group, is_idle) = (find_group()?, idle_for(least_idle_ms, db.now_ms()));

    let candidates: &mut dyn Iterator<Item = _> = match args.get(at + 3) {
        Some(name) => {
            &mut group.consumer(name).into_iter().flat_map(|owner| group.pending_of(owner, first))
        }
        None => &mut group.pending_from(first),
    };
    let within = candidates.take_while(|(id, _)| *id <= last);
    let found: Vec<_> = within.filter(|(_, delivery)| is_idle(delivery)).take(count).collect();
    out.array(found.len());
    for (id, delivery) in found {
        let idle_ms = elapsed_ms(delivery.time_ms, db.now_ms());
        put_delivery(out, id, delivery, if delivery.is_released() { -1 } else { idle_ms });
    }
    Ok(())
}

fn put_summary(out: &mut Reply, group: &ConsumerGroup) {
    out.array(4);
    out.count(group.pending_len());
    out.bulk_or_null(group.pending_from(StreamId::MIN).next().map(|(id, _)| id::text(id)));
    out.bulk_or_null(group.last_pending_id().map(id::text));
    if group.pending_len() == 0 {
        return out.null_array();
    }
    let owners = group.consumers().filter(|consumer| consumer.pending_len() > 0);
    out.array(owners.clone().count());
    for owner in owners {
        out.bulks(&[owner.name(), itoa::Buffer::new().format(owner.pending_len()).as_bytes()]);
    }
}
