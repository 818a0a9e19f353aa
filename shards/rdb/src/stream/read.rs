use std::collections::BTreeSet;

use itoa::Buffer;

use super::{
    Consumer, FLAG_DELETED, FLAG_SHARED_NAMES, Group, Idempotency, Metadata, NEVER_ACTIVE, Pending,
    StreamId, UNKNOWN_ENTRIES_READ, has,
};
use crate::error::{Error, Result, ensure};
use crate::packed::{Elements, Listpack};
use crate::reader::Reader;
use crate::text::Text;
use crate::{ValueType, Visitor};

/// Steps over what follows a stream's nodes.
pub(crate) fn skip_state(value_type: ValueType, reader: &mut Reader) -> Result<()> {
    let has_counters = value_type != ValueType::Stream;
    reader.skip_lengths(if has_counters { 8 } else { 3 })?;
    for _group in 0..reader.length()? {
        reader.skip_string()?;
        reader.skip_lengths(if has_counters { 3 } else { 2 })?;
        for _pending in 0..reader.length()? {
            pending(reader)?;
        }
        for _consumer in 0..reader.length()? {
            reader.skip_string()?;
            reader.take(if has(value_type, ValueType::Stream3) { 16 } else { 8 })?;
            skip_ids(reader)?;
        }
        if has(value_type, ValueType::Stream5) {
            skip_ids(reader)?;
        }
    }
    if has(value_type, ValueType::Stream4) { Idempotency::skip(reader) } else { Ok(()) }
}

fn skip_ids(reader: &mut Reader) -> Result<()> {
    let ids = reader.length()?;
    reader.take(ids.saturating_mul(16)).map(drop)
}

pub(crate) fn decode(
    value_type: ValueType,
    reader: &mut Reader,
    visitor: &mut impl Visitor,
) -> Result<()> {
    let mut seen = Seen::default();
    for _ in 0..reader.length()? {
        let base = (*reader.string()?.into_bytes()).try_into();
        let base = base.map_err(|_| Error::Corrupt("a stream node's id is not 16 bytes"))?;
        node(StreamId::from_bytes(base), &reader.string()?.into_bytes(), &mut seen, visitor)?;
    }
    let metadata = metadata(value_type, reader, &seen)?;
    visitor.stream_metadata(metadata)?;

    let mut names = BTreeSet::new();
    for _ in 0..reader.length()? {
        let group = group(value_type, reader, &metadata)?;
        ensure(names.insert(group.name.clone()), "a consumer group appears twice")?;
        visitor.stream_group(group)?;
    }
    if has(value_type, ValueType::Stream4) {
        let idempotency = Idempotency::read(reader)?;
        if !idempotency.is_unused() {
            visitor.stream_idempotency(idempotency)?;
        }
    }
    Ok(())
}

/// The live entries so far.
#[derive(Default)]
struct Seen {
    count: u64,
    first: Option<StreamId>,
    last: Option<StreamId>,
}

fn node(base: StreamId, bytes: &[u8], seen: &mut Seen, visitor: &mut impl Visitor) -> Result<()> {
    let elements = &mut Listpack::open(bytes)?;
    // The node's own counts add nothing, as the entries are counted here.
    let (_live, _deleted) = (elements.required()?.integer()?, elements.required()?.integer()?);
    let names = (0..count(elements)?).map(|_| elements.required()).collect::<Result<Vec<_>>>()?;
    ensure(count(elements)? == 0, "a stream node's field names do not end with a zero")?;

    let (mut fields, mut digits) = (Vec::new(), Vec::new());
    while let Some(flags) = elements.next()? {
        let flags = flags.integer()?;
        let id = StreamId {
            ms: base.ms.wrapping_add_signed(elements.required()?.integer()?),
            sequence: base.sequence.wrapping_add_signed(elements.required()?.integer()?),
        };
        fields.clear();
        if flags & FLAG_SHARED_NAMES != 0 {
            for name in &names {
                fields.extend([name.clone(), elements.required()?]);
            }
        } else {
            for _ in 0..count(elements)? {
                fields.extend([elements.required()?, elements.required()?]);
            }
        }
        let _elements_taken = count(elements)?;
        if flags & FLAG_DELETED == 0 {
            ensure(seen.last.replace(id) < Some(id), "a stream's entries are out of order")?;
            seen.first.get_or_insert(id);
            seen.count += 1;
            visitor.stream_entry(id, &printed(&fields, &mut digits))?;
        }
    }
    Ok(())
}

fn count(elements: &mut Listpack) -> Result<u64> {
    let count = elements.required()?.integer()?.try_into();
    count.map_err(|_| Error::Corrupt("a stream node has a negative count"))
}

fn printed<'a>(fields: &'a [Text], digits: &'a mut Vec<Buffer>) -> Vec<&'a [u8]> {
    digits.resize_with(fields.len(), Buffer::new);
    fields.iter().zip(digits).map(|(field, digits)| field.bytes(digits)).collect()
}

fn metadata(value_type: ValueType, reader: &mut Reader, seen: &Seen) -> Result<Metadata> {
    // Early versions let the stored length drift from the entries, and Redis has carried it since.
    let (stored_length, last_id, length) = (reader.length()?, StreamId::read(reader)?, seen.count);
    ensure(seen.last <= Some(last_id), "a stream has an entry beyond its last id")?;
    let (max_deleted_id, entries_added) = if value_type == ValueType::Stream {
        (StreamId::default(), stored_length.max(length))
    } else {
        // The stored first id can be stale or, once the stream is empty, the highest id of all.
        StreamId::read(reader)?;
        (StreamId::read(reader)?, reader.length()?.max(length))
    };
    let first_id = seen.first.unwrap_or_default();
    Ok(Metadata { length, first_id, last_id, max_deleted_id, entries_added })
}

fn group(value_type: ValueType, reader: &mut Reader, metadata: &Metadata) -> Result<Group> {
    let name = reader.string()?.into_bytes().into_owned();
    let last_delivered_id = StreamId::read(reader)?;
    let entries_read = if value_type == ValueType::Stream {
        metadata.implied_entries_read(last_delivered_id)
    } else {
        Some(reader.length()?).filter(|&count| count != UNKNOWN_ENTRIES_READ)
    };
    let mut listed = (0..reader.length()?).map(|_| pending(reader)).collect::<Result<Vec<_>>>()?;
    listed.sort_unstable_by_key(|entry| entry.id);
    ensure(listed.is_sorted_by(|a, b| a.id < b.id), "a pending entry appears twice")?;
    let mut is_owned = vec![false; listed.len()];
    let consumers = (0..reader.length()?)
        .map(|_| consumer(value_type, reader, &listed, &mut is_owned))
        .collect::<Result<Vec<_>>>()?;
    let released = match has(value_type, ValueType::Stream5) {
        true => share(reader, &listed, &mut is_owned)?,
        false => Vec::new(),
    };
    ensure(!is_owned.contains(&false), "a pending entry has no consumer")?;
    let names: BTreeSet<_> = consumers.iter().map(|consumer| &consumer.name).collect();
    ensure(names.len() == consumers.len(), "a consumer appears twice in a group")?;
    Ok(Group { name, last_delivered_id, entries_read, consumers, released })
}

fn consumer(
    value_type: ValueType,
    reader: &mut Reader,
    listed: &[Pending],
    is_owned: &mut [bool],
) -> Result<Consumer> {
    let name = reader.string()?.into_bytes().into_owned();
    let seen_ms = reader.millis()?;
    let active_ms = if has(value_type, ValueType::Stream3) { reader.millis()? } else { seen_ms };
    let active_ms = (active_ms != NEVER_ACTIVE).then_some(active_ms);
    Ok(Consumer { name, seen_ms, active_ms, pending: share(reader, listed, is_owned)? })
}

/// Reads the ids of some of a group's pending entries, which no other list may have.
fn share(reader: &mut Reader, listed: &[Pending], is_owned: &mut [bool]) -> Result<Vec<Pending>> {
    let mut pending = Vec::new();
    for _ in 0..reader.length()? {
        let id = StreamId::from_bytes(reader.array()?);
        let at =
            listed.binary_search_by_key(&id, |entry| entry.id).ok().filter(|at| !is_owned[*at]);
        let at = at.ok_or(Error::Corrupt("a consumer owns an entry that is not pending"))?;
        is_owned[at] = true;
        pending.push(listed[at]);
    }
    Ok(pending)
}

fn pending(reader: &mut Reader) -> Result<Pending> {
    let id = StreamId::from_bytes(reader.array()?);
    Ok(Pending { id, delivered_ms: reader.millis()?, deliveries: reader.length()? })
}
