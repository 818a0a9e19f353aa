//! How far a group has read, and how far it has to go.
//!
//! Both come from counters and not from a walk, so a deletion ahead of the group makes them
//! unknown. The rules are Redis 8's, which mend 7.4's wrong answers after a trim or a deletion.

use shardkeep_store::value::{ConsumerGroup, StreamCounters, StreamId};

/// How many entries the group has yet to read.
pub(super) fn lag(stream: &StreamCounters, group: &ConsumerGroup) -> Option<i64> {
    let place = group.last_delivered_id;
    if stream.entries_added == 0 || stream.length == 0 {
        return Some(0);
    } else if place.max(stream.max_deleted_id) < stream.first_id {
        return Some(stream.length.cast_signed());
    }
    let counted = group.entries_read.filter(|_| !has_gap_from(stream, place));
    let read = counted.or_else(|| added_up_to(stream, place))?;
    Some(stream.entries_added.cast_signed().wrapping_sub(read))
}

/// Moves the group on to `id`, the next entry.
pub(super) fn advance(stream: &StreamCounters, group: &mut ConsumerGroup, id: StreamId) {
    let place = std::mem::replace(&mut group.last_delivered_id, id);
    match group.entries_read {
        Some(read) if place >= stream.first_id && !has_gap_from(stream, place) => {
            group.entries_read = read.checked_add(1);
        }
        _ if stream.entries_added > 0 => group.entries_read = added_up_to(stream, id),
        _ => {}
    }
}

fn has_gap_from(stream: &StreamCounters, id: StreamId) -> bool {
    stream.max_deleted_id != StreamId::MIN && id <= stream.max_deleted_id
}

/// How many entries were ever added up to `id`, if the ends of a stream that has entries tell.
fn added_up_to(stream: &StreamCounters, id: StreamId) -> Option<i64> {
    let count = if id != StreamId::MIN && id < stream.max_deleted_id {
        None
    } else if id == stream.last_id {
        Some(stream.entries_added)
    } else if id <= stream.first_id && stream.max_deleted_id < stream.first_id {
        let gone = stream.entries_added.checked_sub(stream.length);
        gone.map(|gone| gone + u64::from(id == stream.first_id))
    } else {
        None
    };
    count?.try_into().ok()
}
