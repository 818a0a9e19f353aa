//! Reads entries by id.

use std::ops::RangeInclusive;

use shardkeep_store::value::{Record, Stream, StreamId};

use super::id;
use crate::families::prelude::*;

pub(super) const ALL: RangeInclusive<StreamId> = StreamId::MIN..=StreamId::MAX;

pub(super) fn put_record(out: &mut Reply, record: Record) {
    out.array(2);
    put_id_and_fields(out, record);
}

#[inline]
pub(super) fn put_id_and_fields(out: &mut Reply, record: Record) {
    out.bulk(id::text(record.id));
    out.array(record.field_count());
    record.items().for_each(|field| out.bulk(field));
}

pub(super) fn put_records<'a>(out: &mut Reply, records: impl Iterator<Item = Record<'a>> + Clone) {
    out.array(records.clone().count());
    records.for_each(|record| put_record(out, record));
}

pub(super) fn xlen(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(db.read::<Stream>(&args[1])?.map_or(0, |stream| stream.body.counters.length as _));
    Ok(())
}

pub(super) fn xrange(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    range(db, args, out, id::interval(&args[2], &args[3])?, false)
}

pub(super) fn xrevrange(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    range(db, args, out, id::interval(&args[3], &args[2])?, true)
}

fn range(
    db: &Db,
    args: Args,
    out: &mut Reply,
    ids: RangeInclusive<StreamId>,
    is_reversed: bool,
) -> Result {
    let (mut options, mut count) = (Options::new(args, 4), usize::MAX);
    while let Some(keyword) = options.next_keyword() {
        if keyword.get() != b"count" {
            return Err(Error::SYNTAX);
        }
        count = parse::integer(options.value()?)?.max(0) as usize;
    }
    match db.read::<Stream>(&args[1])? {
        None => out.array(0),
        Some(_) if count == 0 => out.null_array(),
        Some(stream) if is_reversed => put_records(out, stream.body.falling(ids).take(count)),
        Some(stream) => put_records(out, stream.body.rising(ids).take(count)),
    }
    Ok(())
}
