//! Lends a shard to a meeting, runs the meeting if that shard is the last, and takes the shard back.

use std::sync::atomic::Ordering::Release;

use shardkeep_commands::Shard;

use super::{Halt, ShardRunner, Worker};
use crate::batch::Meeting;
use crate::convoy::{Convoy, Forerunner};
use crate::inbox::Delivery;
use crate::ledger::Outcome;
use crate::output::Output;
use crate::part::{Venue, run_meeting};

impl ShardRunner {
    /// Every shard reaches its meetings in the same order, so this cannot deadlock.
    pub(super) fn attend(
        &mut self,
        delivery: &Delivery,
        meeting: &Meeting,
        worker: &mut Worker,
    ) -> Result<(), Halt> {
        if self.shard.is_some() {
            self.lend(delivery, meeting, worker);
        }
        meeting.output.get().ok_or(Halt::Lent)?;
        let mut lent = meeting.lent.lock();
        let place = lent.iter().rposition(|shard| shard.id == self.id).expect("it was lent here");
        self.shard = Some(lent.swap_remove(place));
        Ok(())
    }

    fn lend(&mut self, delivery: &Delivery, meeting: &Meeting, worker: &mut Worker) {
        self.start_overdue_chores();
        let (batch, mut lent) = (&*delivery.batch, meeting.lent.lock());
        let missing = meeting.shards.len() - lent.len();
        lent.reserve_exact(missing);
        lent.push(self.shard.take().expect("a shard is lent to one meeting at a time"));
        if missing > 1 {
            return;
        }
        lent.sort_unstable_by_key(|shard| shard.id);
        let lenders = lent.iter().map(|shard| &shard.id);
        assert!(lenders.eq(meeting.shards.iter()), "a meeting holds exactly its shards");
        let output = self.hold_meeting(delivery, meeting, &mut lent, worker);
        if let Some(convoy) = &batch.convoy {
            self.run_convoy(delivery, convoy, &mut lent, worker);
        }
        assert!(meeting.output.set(output).is_ok(), "a meeting runs once");
        drop(lent);
        let others = meeting.shards.iter().filter(|shard| **shard != self.id);
        others.for_each(|shard| self.hub.environment.ring(batch.worker()(*shard)));
    }

    fn hold_meeting(
        &mut self,
        delivery: &Delivery,
        meeting: &Meeting,
        lent: &mut [Shard],
        worker: &mut Worker,
    ) -> Output {
        let (events, attendant) = (&mut self.progress.events, worker.attendant.as_deref_mut());
        run_meeting(Venue { hub: &self.hub, delivery, events, attendant }, meeting, lent)
    }

    /// Runs the batches that have joined `first`, which has just run.
    fn run_convoy(
        &mut self,
        first: &Delivery,
        convoy: &Convoy,
        lent: &mut [Shard],
        worker: &mut Worker,
    ) {
        let (mut last, mut forerunners) = (None, Vec::new());
        while let Some(next) = convoy.next() {
            forerunners.push(self.set_aside(
                last.take().unwrap_or_else(|| first.clone()),
                convoy,
                lent,
            ));
            // The commit point cannot pass the first.
            lent.iter_mut().for_each(|shard| shard.keyspace.recent.begin(next.stamp.ticket.0, 0));
            let meeting = &next.batch.plan.meetings[0];
            let output = self.hold_meeting(&next, meeting, lent, worker);
            assert!(meeting.output.set(output).is_ok(), "a meeting runs once");
            last = Some(next);
        }
        if let Some(last) = last {
            last.batch.outcome.lock().forerunners = forerunners;
            assert!(convoy.last.set(last).is_ok(), "a convoy runs once");
        }
    }

    /// Takes what a batch has left in the shards, before the next one runs.
    fn set_aside(&mut self, delivery: Delivery, convoy: &Convoy, lent: &mut [Shard]) -> Forerunner {
        let seal = delivery.batch.seal.as_ref().expect("it may write");
        let mut outcome =
            Outcome { events: std::mem::take(&mut self.progress.events), ..Outcome::default() };
        let mut frames = convoy.frames.lock();
        for shard in lent {
            let (frame, mut fed) = self.log.take_effects(shard, delivery.stamp.is_fed);
            outcome.bodies.append(&mut fed);
            outcome.framed.extend(frame.as_ref().map(|_| shard.id));
            frames.extend(frame.map(|body| (shard.id, body, seal.clone())));
        }
        drop(frames);
        (delivery, outcome)
    }

    /// Returns the batch that the shard must finish once it has run `first`: the last of its convoy.
    #[inline]
    pub(super) fn leave_convoy(&mut self, first: Delivery) -> Delivery {
        let convoy = first.batch.convoy.as_ref();
        let Some((convoy, last)) = convoy.and_then(|it| Some((it, it.last.get()?))) else {
            return first;
        };
        for (_, body, seal) in convoy.frames.lock().extract_if(.., |(shard, ..)| *shard == self.id)
        {
            self.log.queue_frame(body, seal);
        }
        last.clone()
    }

    /// Once all shards have left their convoy.
    pub(super) fn finish_forerunners(&self, forerunners: Vec<Forerunner>) {
        let mut readers = Vec::new();
        let ran =
            Vec::from_iter(forerunners.into_iter().map(|(Delivery { batch, stamp }, outcome)| {
                batch.parts_left.store(0, Release);
                readers.extend(batch.early_reader());
                (stamp.ticket, outcome, batch.seal.clone())
            }));
        self.hub.update(|ledger| {
            ran.into_iter()
                .for_each(|(ticket, outcome, seal)| ledger.ticket_ran(ticket, outcome, seal));
        });
        readers.into_iter().for_each(|reader| self.hub.environment.ring(reader));
    }
}
