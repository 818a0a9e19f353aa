//! What a shard does that no client asked for: cuts, the snapshot cursor, compaction, expiry and
//! eviction.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_commands::Db;
use shardkeep_store::Compaction;

use super::ShardRunner;
use crate::Listener;
use crate::batch::{Chore, Cut, LogChange};
use crate::inbox::Delivery;

// Each of these keeps a slice well under a millisecond. A slice runs on every turn, however busy,
// so a snapshot ends under any load.
const CURSOR_SLICE_BYTES: usize = 96 * 1024;
const EXPIRY_SLICE_PAGES: usize = 1;
const EVICTION_SLICE_KEYS: usize = 256;
/// Each sweep may cost a frame and a pass over the pages, so deadlines are gathered for this long.
const SWEEP_INTERVAL_MS: u64 = 20;

#[derive(Default)]
pub(super) struct Chores {
    is_saving: bool,
    compaction: Option<Compaction>,
    /// A ticket for expiry or eviction is queued.
    is_reclaiming: bool,
    next_sweep_ms: u64,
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
            hub.compactions.fetch_add(self.chores.compaction.is_none().into(), Relaxed);
            hub.environment.ring(Listener::Core(self.id));
        }
        if self.chores.is_saving && hub.snapshot.cursors_may_advance() {
            shard.keyspace.advance_snapshot(CURSOR_SLICE_BYTES);
            hub.environment.ring(Listener::Core(self.id));
            self.hand_over();
        }
        let may_reclaim =
            !self.chores.is_reclaiming && !self.chores.is_paused && !self.hub.has_log_fault();
        if may_reclaim && let Some(chore) = self.due_chore() {
            self.chores.is_reclaiming = true;
            self.hub.submit_chore(self.id, chore);
        }
    }

    fn due_chore(&mut self) -> Option<Chore> {
        let (hub, keyspace) = (&*self.hub, &self.shard.as_ref()?.keyspace);
        if hub.writers_must_wait() || hub.is_following() {
            return None;
        }
        let has_due = |now_ms| (0..keyspace.db_count()).any(|db| keyspace.may_have_due(db, now_ms));
        if has_due(i64::MAX)
            && hub.environment.monotonic_ms() >= self.chores.next_sweep_ms
            && has_due(hub.environment.wall_ms())
        {
            return Some(Chore::Expire);
        }
        (hub.eviction_debt(self.id) > 0).then_some(Chore::Evict)
    }

    pub(super) fn run_chore(&mut self, delivery: &Delivery, chore: &Chore) {
        match chore {
            Chore::Cut(cut) => return self.cut(std::mem::take(&mut cut.lock()), delivery),
            Chore::MarkClock => return self.log.mark_clock(),
            Chore::Expire | Chore::Evict => self.chores.is_reclaiming = false,
        }
        let (hub, shard) = (&*self.hub, self.shard.as_mut().expect("the shard is not lent"));
        let shards = std::slice::from_mut(shard);
        let mut db =
            Db::new(shards, hub.shard_count(), &delivery.batch.settings, delivery.stamp.now_ms);
        if let Chore::Evict = chore {
            hub.note_evicted(self.id, db.evict(hub.eviction_debt(self.id), EVICTION_SLICE_KEYS));
            // Writers may be waiting for the room.
            hub.ring_cores();
        } else if db.sweep_expired(EXPIRY_SLICE_PAGES) {
            self.chores.next_sweep_ms = hub.environment.monotonic_ms() + SWEEP_INTERVAL_MS;
        }
        self.progress.events.append(&mut db.into_events());
    }

    fn cut(&mut self, cut: Cut, delivery: &Delivery) {
        let Cut { keyspace, is_full_sync, log, snapshot_compressed, keeps_expired } = cut;
        let shard = self.shard.as_mut().expect("the shard is not lent");
        match keyspace {
            Some(keyspace) if is_full_sync => {
                let (count, settings) = (self.hub.shard_count(), &delivery.batch.settings);
                let mut db =
                    Db::new(std::slice::from_mut(shard), count, settings, delivery.stamp.now_ms);
                db.replace_keyspace(keyspace);
                self.progress.events.append(&mut db.into_events());
            }
            Some(keyspace) => shard.keyspace = keyspace,
            None => {}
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
        let keyspace = &mut self.shard.as_mut().expect("the shard is not lent").keyspace;
        keyspace
            .take_garbage()
            .into_iter()
            .for_each(|garbage| self.hub.environment.discard(garbage));
        if self.chores.is_saving {
            let (pieces, is_last) = keyspace.take_snapshot_pieces();
            self.chores.is_saving = !is_last;
            self.hub.snapshot.push(pieces, is_last);
        }
    }
}
