//! What a shard does that no client asked for: cuts, the snapshot cursor, compaction, expiry and
//! eviction.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_commands::Db;
use shardkeep_store::Compaction;

use super::ShardRunner;
use crate::Listener;
use crate::batch::{Chore, Cut, LogChange, Step};
use crate::inbox::Delivery;

// Each of these keeps a slice well under a millisecond. A slice runs on every turn, however busy,
// so a snapshot ends under any load.
const CURSOR_SLICE_BYTES: usize = 96 * 1024;
const EVICTION_SLICE_KEYS: usize = 256;
/// A sweep takes one page, and one more for so many calls since the last. So it keeps up with the
/// keys that a busy shard gets, however long its turns are.
const CALLS_PER_SWEPT_PAGE: usize = 256;
const MOST_SWEPT_PAGES: usize = 64;
/// Each sweep may cost a frame and a pass over the pages, so deadlines are gathered for this long.
const SWEEP_INTERVAL_MS: u64 = 20;

#[derive(Default)]
pub(super) struct Chores {
    is_saving: bool,
    compaction: Option<Compaction>,
    /// A ticket for expiry or eviction is queued.
    is_reclaiming: bool,
    next_sweep_ms: u64,
    calls_since_sweep: usize,
    is_paused: bool,
}

impl ShardRunner {
    /// Stops or resumes expiry and eviction, which are writes too.
    pub fn pause_reclaiming(&mut self, paused: bool) {
        self.chores.is_paused = paused;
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
        if self.chores.is_saving && hub.snapshot.cursors_may_advance() {
            shard.keyspace.advance_snapshot(CURSOR_SLICE_BYTES);
            hub.environment.ring(Listener::Core(self.id));
            self.hand_over();
        }
        let hub = &*self.hub;
        let may_reclaim = !self.chores.is_reclaiming
            && !self.chores.is_paused
            && !hub.has_log_fault()
            && !hub.writers_must_wait()
            && !hub.is_following();
        if may_reclaim && (self.is_eviction_due() || self.is_sweep_due()) {
            self.chores.is_reclaiming = true;
            self.hub.submit_chore(self.id, Chore::Reclaim);
            // Any core may run it, but this turn does not, and none may come by.
            self.hub.environment.ring(Listener::Core(self.id));
        }
    }

    fn is_sweep_due(&self) -> bool {
        let keyspace = &self.shard.as_ref().expect("the shard is not lent").keyspace;
        let has_due = |now_ms| (0..keyspace.db_count()).any(|db| keyspace.may_have_due(db, now_ms));
        has_due(i64::MAX)
            && self.hub.environment.monotonic_ms() >= self.chores.next_sweep_ms
            && has_due(self.hub.environment.wall_ms())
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

    /// At the end of a part that may have written: counts its changes, and evicts for them.
    #[inline]
    pub(super) fn settle_memory(&mut self, Delivery { batch, stamp }: &Delivery) {
        let (hub, shard) = (&*self.hub, self.shard.as_mut().expect("the shard is not lent"));
        let steps = &batch.plan.parts[self.id.index()].steps[..];
        // One step may be a meeting for many calls.
        let calls = steps.len().max(batch.requests.calls.len() / hub.shard_count());
        self.chores.calls_since_sweep += calls;
        hub.memory().count(shard);
        let Some(limit_bytes) = hub.memory_limit() else { return };
        let (memory, count) = (hub.memory(), hub.shard_count());
        let mut db = Db::new(std::slice::from_mut(shard), count, &batch.settings, stamp.now_ms);
        db.review_victims(memory);
        let goal_bytes = match steps {
            _ if hub.has_log_fault() => usize::MAX,
            [Step::Chore(Chore::Reclaim)] => limit_bytes,
            _ if batch.requests.needs_memory() => hub.writers_limit(limit_bytes),
            _ => usize::MAX,
        };
        if memory.counted_bytes() > goal_bytes {
            // Each key takes a place of its own, after the batch's calls and the sweep.
            let first = batch.requests.calls.len() + 1 + self.id.index();
            let places = (first as u32..u32::MAX).step_by(count);
            db.evict_as_calls(memory, goal_bytes, places.take(EVICTION_SLICE_KEYS + 4 * calls));
            self.progress.events.append(&mut db.into_events());
        }
        hub.pass_on_pressure(limit_bytes, batch.settings.eviction);
    }

    pub(super) fn run_chore(&mut self, delivery: &Delivery, chore: &Chore) {
        match chore {
            Chore::Cut(cut) => self.cut(std::mem::take(&mut cut.lock()), delivery),
            Chore::MarkClock => self.log.mark_clock(),
            Chore::Reclaim => {
                // The end of the part evicts.
                self.chores.is_reclaiming = false;
                if self.is_sweep_due() {
                    self.sweep(delivery);
                }
            }
        }
    }

    fn sweep(&mut self, Delivery { batch, stamp }: &Delivery) {
        let (hub, shard) = (&*self.hub, self.shard.as_mut().expect("the shard is not lent"));
        let shards = std::slice::from_mut(shard);
        let mut db = Db::new(shards, hub.shard_count(), &batch.settings, stamp.now_ms);
        let earned_pages =
            std::mem::take(&mut self.chores.calls_since_sweep) / CALLS_PER_SWEPT_PAGE;
        if db.sweep_expired(MOST_SWEPT_PAGES.min(1 + earned_pages)) {
            self.chores.next_sweep_ms = hub.environment.monotonic_ms() + SWEEP_INTERVAL_MS;
        }
        self.progress.events.append(&mut db.into_events());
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
            assert!(!self.chores.is_saving, "one snapshot runs at a time");
            // A primary's later commands may have found a key alive that has expired by now.
            let keeps_expired = keeps_expired || self.hub.is_following();
            let horizon_ms = if keeps_expired { i64::MIN } else { delivery.stamp.now_ms };
            shard.keyspace.begin_snapshot(horizon_ms, compress);
            self.hub.shards[self.id.index()].report.lock().changes_at_cut = shard.stats.changes;
            self.chores.is_saving = true;
        }
    }

    /// Passes on what other threads take from the keyspace: saved pieces, and garbage.
    pub(super) fn hand_over(&mut self) {
        let shard = self.shard.as_mut().expect("the shard is not lent");
        self.hub.discard_garbage(shard);
        if self.chores.is_saving {
            let (pieces, is_last) = shard.keyspace.take_snapshot_pieces();
            self.chores.is_saving = !is_last;
            self.hub.snapshot.push(pieces, is_last);
        }
    }
}
