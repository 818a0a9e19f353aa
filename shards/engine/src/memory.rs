//! `maxmemory`, counted over the whole server.
//!
//! Over the limit, the excess is dealt out to the shards in proportion to their keys, and each evicts
//! its debt under a ticket of its own. Without the debts, the shard with the most time to spare would
//! evict it all, hot keys included. Writers go on meanwhile, unless eviction falls behind.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_aof::ShardId;
use shardkeep_store::DbStats;
use smallvec::SmallVec;

use crate::Hub;

/// Writers wait once the excess is this part of the limit.
const SLACK_DIVISOR: usize = 64;
/// A small excess goes to one shard, since each would have to evict a whole key for its part of it.
const LEAST_PIECE_BYTES: usize = 4096;
const PIECES_PER_SHARD: usize = 16;

/// Whether a command that needs memory may run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Not yet; memory is being freed.
    Soon,
    None,
}

impl Hub {
    /// 0 is no limit.
    pub fn set_memory_limit(&self, bytes: usize) {
        self.memory_limit_bytes.store(bytes, Relaxed);
        self.ring_cores();
    }

    /// Has each shard move all its entries to fresh memory, a slice on each turn. That fills the holes
    /// in some of the allocator's pages and empties the others.
    pub fn compact(&self) {
        self.shards.iter().for_each(|shard| shard.must_compact.store(true, Relaxed));
        self.ring_cores();
    }

    /// How often a shard has come to the end of that.
    pub fn compactions(&self) -> u64 {
        self.compactions.load(Relaxed)
    }

    #[inline]
    pub(crate) fn excess_memory_bytes(&self) -> usize {
        match self.memory_limit_bytes.load(Relaxed) {
            0 => 0,
            _ if self.is_following() => 0,
            // Evicting for a snapshot's buffers would only make it save more.
            limit => self.environment.used_memory_bytes().saturating_sub(
                limit + self.snapshot.waiting_bytes() + self.replica_buffer_bytes(),
            ),
        }
    }

    #[inline]
    pub fn room(&self) -> Room {
        match self.excess_memory_bytes() {
            0 => Room::Enough,
            excess => self.room_over_limit(excess),
        }
    }

    fn room_over_limit(&self, excess_bytes: usize) -> Room {
        if self.environment.is_freeing() {
            return Room::Soon;
        }
        let victims = self.victim_counts();
        if self.has_log_fault() || victims.iter().all(|count| *count == 0) {
            return Room::None;
        }
        self.deal_debts(excess_bytes, &victims);
        let slack_bytes = self.memory_limit_bytes.load(Relaxed) / SLACK_DIVISOR;
        if excess_bytes <= slack_bytes { Room::Enough } else { Room::Soon }
    }

    /// How many of each shard's keys the policy may evict.
    fn victim_counts(&self) -> SmallVec<[usize; 16]> {
        let eviction = self.settings().eviction;
        let in_db = |db: &DbStats| {
            eviction.map_or(0, |it| if it.only_expiring { db.expiring } else { db.keys })
        };
        self.shards.iter().map(|shard| shard.report.lock().dbs.iter().map(in_db).sum()).collect()
    }

    /// How many bytes `shard` is to evict now.
    #[inline]
    pub(crate) fn eviction_debt(&self, shard: ShardId) -> usize {
        match self.excess_memory_bytes() {
            0 => 0,
            _ if self.environment.is_freeing() => 0,
            excess => {
                self.deal_debts(excess, &self.victim_counts());
                self.debts.lock().bytes[shard.index()]
            }
        }
    }

    /// The cores are rung only if they get more to evict, so a waiting writer makes none spin.
    fn deal_debts(&self, excess_bytes: usize, victims: &[usize]) {
        let has_dealt = self.debts.lock().cover(excess_bytes, victims);
        if has_dealt {
            self.ring_cores();
        }
    }

    pub(crate) fn note_evicted(&self, shard: ShardId, bytes: usize) {
        if let Some(debt) = self.debts.lock().bytes.get_mut(shard.index()) {
            *debt = debt.saturating_sub(bytes);
        }
    }
}

/// What each shard still has to evict.
#[derive(Default)]
pub(crate) struct Debts {
    bytes: Vec<usize>,
    /// Steps by the golden ratio, which spreads any run of pieces evenly.
    dial: u64,
}

impl Debts {
    /// Makes the debts add up to `excess_bytes`. True if some have grown.
    fn cover(&mut self, excess_bytes: usize, victims: &[usize]) -> bool {
        self.bytes.resize(victims.len(), 0);
        self.bytes
            .iter_mut()
            .zip(victims)
            .filter(|(_, count)| **count == 0)
            .for_each(|(debt, _)| *debt = 0);
        let (owed, all_victims): (usize, usize) = (self.bytes.iter().sum(), victims.iter().sum());
        if owed > excess_bytes {
            let shrink = |debt: usize| (debt as u128 * excess_bytes as u128).div_ceil(owed as u128);
            self.bytes.iter_mut().for_each(|debt| *debt = shrink(*debt) as usize);
        }
        if owed >= excess_bytes || all_victims == 0 {
            return false;
        }
        let new_bytes = excess_bytes - owed;
        let pieces = new_bytes.div_ceil(LEAST_PIECE_BYTES).min(PIECES_PER_SHARD * victims.len());
        for _ in 0..pieces {
            self.dial = self.dial.wrapping_add(0x9e37_79b9_7f4a_7c15);
            let mut rank = ((u128::from(self.dial) * all_victims as u128) >> 64) as usize;
            let holds_rank =
                |count: &usize| rank.checked_sub(*count).inspect(|rest| rank = *rest).is_none();
            let shard = victims.iter().position(holds_rank).expect("the rank is below the sum");
            self.bytes[shard] += new_bytes.div_ceil(pieces);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quick_shard_evicts_no_more_than_its_share() {
        let (mut debts, victims) = (Debts::default(), [100, 300, 0]);
        assert!(debts.cover(4 << 20, &victims));
        let share = std::mem::take(&mut debts.bytes[0]);
        assert!(share.abs_diff(1 << 20) < 1 << 18, "{share}");
        assert!(!debts.cover((4 << 20) - share, &victims));
        assert_eq!([debts.bytes[0], debts.bytes[2]], [0, 0]);
    }
}
