//! What follows for a shard from the calls that have run on it, at home or in the pool.

use shardkeep_commands::{Db, Shard};

use crate::Hub;
use crate::inbox::Delivery;
use crate::part::Events;

/// This keeps a slice well under a millisecond.
const EVICTION_SLICE_KEYS: usize = 256;

/// Counts the changes of some `calls` and evicts for them, or for anyone's if the part `is_reclaim`.
#[inline]
pub(super) fn after_writes(
    hub: &Hub,
    shard: &mut Shard,
    Delivery { batch, stamp, .. }: &Delivery,
    (calls, is_reclaim): (usize, bool),
    events: &mut Events,
) {
    let (memory, count, id) = (hub.memory(), hub.shard_count(), shard.id);
    memory.count(shard);
    if let Some(limit_bytes) = hub.memory_limit() {
        let mut db = Db::new(std::slice::from_mut(shard), count, &batch.settings, stamp.now_ms);
        db.review_victims(memory);
        let goal_bytes = match () {
            _ if hub.has_log_fault() => usize::MAX,
            _ if is_reclaim => limit_bytes,
            _ if batch.requests.needs_memory() => hub.writers_limit(limit_bytes),
            _ => usize::MAX,
        };
        if memory.counted_bytes() > goal_bytes {
            // Each key takes a place of its own, after the batch's calls and the sweep.
            let first = batch.requests.calls.len() + 1 + id.index();
            let places = (first as u32..u32::MAX).step_by(count);
            hub.note_eviction();
            db.evict_as_calls(memory, goal_bytes, places.take(EVICTION_SLICE_KEYS + 4 * calls));
            events.append(&mut db.into_events());
        }
        hub.pass_on_pressure(limit_bytes, batch.settings.eviction);
    }
    hand_over(hub, shard);
}

/// Passes on what other threads take from the keyspace: saved pieces, and garbage.
#[inline]
pub(super) fn hand_over(hub: &Hub, shard: &mut Shard) {
    hub.discard_garbage(shard);
    if shard.keyspace.is_saving() {
        let (pieces, is_last) = shard.keyspace.take_snapshot_pieces();
        hub.snapshot.push(pieces, is_last);
    }
}

#[inline]
pub(super) fn report(hub: &Hub, shard: &Shard, Delivery { batch, stamp, .. }: &Delivery) {
    let mut report = hub.shards[shard.id.index()].report.lock();
    report.refresh(shard, stamp.ticket, batch.requests.may_write);
}
