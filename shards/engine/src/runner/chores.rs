//! What a shard does that no client asked for: cuts, the snapshot cursor, compaction, expiry and
//! eviction.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_commands::Db;
use shardkeep_store::Compaction;

use super::{ShardRunner, settle};
use crate::Listener;
use crate::batch::{Chore, Cut, LogChange};
use crate::inbox::Delivery;

/// This keeps a slice well under a millisecond. A slice runs on every turn, however busy, so a snapshot ends
/// under any load.
const CURSOR_SLICE_BYTES: usize = 96 * 1024;
/// A shard that gets many writes takes more slices a turn, so that its snapshot keeps pace with them.
const CHANGES_A_SLICE: u64 = 32;
const MOST_SLICES: u64 = 4;

#[derive(Default)]
pub(super) struct Chores {
    compaction: Option<Compaction>,
    changes_at_slice: u64,
    /// A ticket for expiry or eviction is queued.
    is_reclaiming: bool,
    is_paused: bool,
}

impl ShardRunner {
    /// Stops or resumes expiry and eviction, which are writes too.
    pub fn pause_reclaiming(&mut self, paused: bool) {
        self.chores.is_paused = paused;
    }

    /// Whether the shard is being saved or compacted, which takes a slice of every turn.
    pub fn is_at_long_chore(&self) -> bool {
        self.chores.compaction.is_some()
            || self.shard.as_ref().is_some_and(|shard| shard.keyspace.is_saving())
    }

    pub(super) fn start_chores(&mut self) {
        let Some(shard) = &mut self.shard else { return };
        let hub = &*self.hub;
        let must_compact = &hub.shards[self.id.index()].must_compact;
        if must_compact.load(Relaxed) && must_compact.swap(false, Relaxed) {
            self.chores.compaction = Some(Compaction::default());
        }
        if let Some(compaction) = self.chores.compaction {
            self.chores.compaction = shard.keyspace.compact(compaction);
            hub.shards[self.id.index()]
                .is_compacting
                .store(self.chores.compaction.is_some(), Relaxed);
            hub.compactions.fetch_add(self.chores.compaction.is_none().into(), Relaxed);
            hub.environment.ring(Listener::Core(self.id));
        }
        if shard.keyspace.is_saving() && hub.snapshot.cursors_may_advance() {
            let changes = shard.stats.changes;
            let lately =
                changes.wrapping_sub(std::mem::replace(&mut self.chores.changes_at_slice, changes));
            let slices = (1 + lately / CHANGES_A_SLICE).min(MOST_SLICES);
            shard.keyspace.advance_snapshot(slices as usize * CURSOR_SLICE_BYTES);
            hub.environment.ring(Listener::Core(self.id));
            settle::hand_over(hub, shard);
        }
        let may_reclaim = !self.chores.is_reclaiming
            && !self.chores.is_paused
            && !hub.has_log_fault()
            && !hub.writers_must_wait();
        let may_evict = may_reclaim && hub.may_evict();
        if (may_evict && (self.is_eviction_due() || self.is_sweep_due()))
            || (may_reclaim && self.are_own_keys_due())
        {
            self.chores.is_reclaiming = true;
            self.hub.submit_chore(self.id, Chore::Reclaim);
            // Any core may run it, but this turn does not, and none may come by.
            self.hub.environment.ring(Listener::Core(self.id));
        }
    }

    fn are_own_keys_due(&self) -> bool {
        let (hub, shard) = (&*self.hub, self.shard.as_ref().expect("the shard is not lent"));
        shard.has_own_keys_due(|| hub.environment.wall_ms()) && hub.may_sweep_own_keys()
    }

    fn sweep_own_keys(&mut self, Delivery { batch, stamp, .. }: &Delivery) {
        let shards = self.shard.as_mut_slice();
        let mut db = Db::new(shards, self.hub.shard_count(), &batch.settings, stamp.now_ms);
        db.sweep_own_keys();
        self.progress.events.append(&mut db.into_events());
    }

    fn is_eviction_due(&mut self) -> bool {
        let (hub, shard) = (&*self.hub, self.shard.as_mut().expect("the shard is not lent"));
        let Some(limit_bytes) = hub.memory_limit() else {
            shard.forget_victims(hub.memory());
            return false;
        };
        let (memory, settings) = (hub.memory(), hub.settings());
        let shards = std::slice::from_mut(shard);
        let mut db = Db::new(shards, hub.shard_count(), &settings, hub.environment.wall_ms());
        db.count_memory(memory);
        db.review_victims(memory);
        let is_due = memory.counted_bytes() > limit_bytes && db.has_victim(memory);
        if !is_due {
            hub.pass_on_pressure(limit_bytes, settings.eviction);
        }
        is_due
    }

    pub(super) fn run_chore(&mut self, delivery: &Delivery, chore: &Chore) {
        match chore {
            Chore::Cut(cut) => self.cut(std::mem::take(&mut cut.lock()), delivery),
            Chore::ComeHome => {}
            Chore::MarkClock => self.log.mark_clock(),
            Chore::Reclaim => {
                // The end of the part evicts.
                self.chores.is_reclaiming = false;
                if self.is_sweep_due() {
                    self.go_on_sweeping(delivery);
                }
                if self.are_own_keys_due() {
                    self.sweep_own_keys(delivery);
                }
            }
        }
    }

    fn cut(&mut self, cut: Cut, delivery: &Delivery) {
        let Cut { keyspace, is_full_sync, log, snapshot_compressed, keeps_expired } = cut;
        let shard = self.shard.as_mut().expect("the shard is not lent");
        let is_replaced = keyspace.is_some();
        match keyspace {
            Some(keyspace) if is_full_sync => {
                let (count, settings) = (self.hub.shard_count(), &delivery.batch.settings);
                let mut db =
                    Db::new(std::slice::from_mut(shard), count, settings, delivery.stamp.now_ms);
                db.replace_keyspace(keyspace);
                self.progress.events.append(&mut db.into_events());
            }
            Some(keyspace) => {
                shard.keyspace = keyspace;
                shard.forget_victims(self.hub.memory());
                self.hub.memory().count(shard);
                self.hub.leave_excess_to_chores();
            }
            None => {}
        }
        if is_replaced {
            shard.keyspace.recent.begin(delivery.stamp.ticket.0, 0);
            shard.keyspace.recent.note_all();
        }
        match log {
            LogChange::None => {}
            LogChange::Switch(segment) => self.log.switch(Some(segment)),
            LogChange::Stop => self.log.switch(None),
        }
        if let Some(compress) = snapshot_compressed {
            assert!(!shard.keyspace.is_saving(), "one snapshot runs at a time");
            // A primary's later commands may have found a key alive that has expired by now.
            let keeps_expired = keeps_expired || self.hub.is_following();
            let horizon_ms = if keeps_expired { i64::MIN } else { delivery.stamp.now_ms };
            shard.keyspace.begin_snapshot(horizon_ms, compress);
            shard.keyspace.save_usage(delivery.batch.settings.usage_writer(delivery.stamp.now_ms));
            self.hub.shards[self.id.index()].report.lock().changes_at_cut = shard.stats.changes;
        }
    }
}
