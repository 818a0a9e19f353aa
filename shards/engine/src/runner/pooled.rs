//! Takes a shard into the [pool](crate::pool) and out of it, and runs the batches that wait there.

use std::sync::atomic::Ordering::{Relaxed, Release};

use shardkeep_commands::Shard;

use super::sweep::SHORTEST_REST_MS;
use super::{Halt, ShardRunner, Worker, settle};
use crate::Listener;
use crate::inbox::Delivery;
use crate::ledger::Outcome;
use crate::part::{Events, Venue, run_meeting};

/// After this many calls a core sees to its own clients, before it or another runs the next batch.
const CALLS_A_TURN: usize = 64;

/// What a runner knows of its shard while that is in the pool.
pub(super) struct Stay {
    since_ms: u64,
    is_saving: bool,
    is_called_home: bool,
}

impl ShardRunner {
    pub(super) fn lend_to_pool(&mut self) {
        self.start_overdue_chores();
        let shard = self.shard.take().expect("a part of its own has brought it home");
        let (since_ms, is_saving) =
            (self.hub.environment.monotonic_ms(), shard.keyspace.is_saving());
        self.hub.pool.lend(shard);
        self.stay = Some(Stay { since_ms, is_saving, is_called_home: false });
    }

    /// Before a part of the shard's own.
    #[inline]
    pub(super) fn leave_pool(&mut self, next: &Delivery, worker: &mut Worker) -> Result<(), Halt> {
        if self.stay.is_none() {
            return Ok(());
        }
        self.run_pool(worker);
        let listener = next.batch.plan.worker()(self.id);
        let left = self.hub.pool.take_back(self.id, next.stamp.pooled_before, listener);
        let shard = left.ok_or(Halt::Lent)?;
        self.take_pooled_frames();
        (self.shard, self.stay) = (Some(shard), None);
        Ok(())
    }

    /// Chores need the shard at home. The pool's batches may have given it any key, so it is also fetched
    /// whenever a sweep could be due.
    pub(super) fn call_home_if_due(&mut self) {
        let (hub, Some(stay)) = (&*self.hub, &mut self.stay) else { return };
        let shared = &hub.shards[self.id.index()];
        let is_due = hub.environment.monotonic_ms() >= stay.since_ms + SHORTEST_REST_MS
            || (stay.is_saving && hub.snapshot.cursors_may_advance())
            || shared.must_compact.load(Relaxed)
            || shared.is_compacting.load(Relaxed)
            || hub.is_evicting();
        if is_due && self.parts.is_empty() && !std::mem::replace(&mut stay.is_called_home, true) {
            hub.call_home(self.id);
            // Any core may run it, but this turn does not, and none may come by.
            hub.environment.ring(Listener::Core(self.id));
        }
    }

    /// A runner whose shard is in the pool has seen all cuts before the batches there, and none after.
    #[inline]
    pub(super) fn run_pool(&mut self, worker: &mut Worker) {
        let (mut calls_run, core) = (0, (!worker.is_guest).then_some(self.id));
        while self.stay.is_some()
            && let Some((delivery, mut shards)) =
                self.hub.pool.begin_batch(core, |only| self.hub.environment.ring(only))
        {
            let outcome = self.run_pooled_batch(&delivery, &mut shards, worker);
            let (Delivery { batch, stamp, .. }, hub) = (delivery, &*self.hub);
            let next = hub.pool.end_batch(shards, |leaver| hub.environment.ring(leaver));
            calls_run += batch.requests.len();
            let next = next.filter(|_| calls_run >= CALLS_A_TURN);
            next.inspect(|core| hub.environment.ring(Listener::Core(*core)));
            if batch.requests.may_write {
                batch.parts_left.store(0, Release);
                self.finish_write(batch, stamp.ticket, outcome);
            } else {
                self.finish_read(batch, outcome.events);
            }
            if calls_run >= CALLS_A_TURN {
                break;
            }
        }
    }

    fn run_pooled_batch(
        &mut self,
        delivery: &Delivery,
        shards: &mut [Shard],
        worker: &mut Worker,
    ) -> Outcome {
        let (hub, Delivery { batch, stamp, .. }) = (&*self.hub, delivery);
        if batch.requests.may_write {
            let committed = hub.commit_point();
            for shard in shards.iter_mut() {
                self.log.prepare(shard, stamp.is_fed);
                shard.keyspace.recent.begin(stamp.ticket.0, committed.0);
            }
        }
        let (meeting, mut events) = (&batch.plan.meetings[0], Events::new());
        let venue = Venue {
            hub,
            delivery,
            events: &mut events,
            attendant: worker.attendant.as_deref_mut(),
        };
        assert!(meeting.output.set(run_meeting(venue, meeting, shards)).is_ok(), "it runs once");
        let mut outcome = Outcome { events, ..Outcome::default() };
        // The first shard also has the scripts, and counts what belongs to no key.
        let Some(seal) = &batch.seal else {
            settle::report(hub, &shards[0], delivery);
            return outcome;
        };
        for shard in shards {
            if shard.id.index() == 0 || shard.keyspace.recent.has_new() {
                let calls = (batch.requests.len(), false);
                settle::after_writes(hub, shard, delivery, calls, &mut outcome.events);
                settle::report(hub, shard, delivery);
            }
            let (frame, mut fed) = self.log.take_effects(shard, stamp.is_fed);
            outcome.bodies.append(&mut fed);
            if let Some(body) = frame {
                outcome.framed.push(shard.id);
                hub.shards[shard.id.index()].pooled_frames.lock().push((body, seal.clone()));
            }
        }
        outcome
    }

    #[inline]
    pub(super) fn take_pooled_frames(&mut self) {
        if self.stay.is_some() {
            let mut frames = self.hub.shards[self.id.index()].pooled_frames.lock();
            frames.drain(..).for_each(|(body, seal)| self.log.queue_frame(body, seal));
        }
    }
}
