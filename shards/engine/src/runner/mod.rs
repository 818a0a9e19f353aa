//! One core's work on its shard: parts in ticket order, loans, and the chores in between.

mod chores;
mod log;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

pub use log::IoResult;
use shardkeep_aof::ShardId;
use shardkeep_commands::{Attendant, Shard};

use crate::batch::{Batch, Meeting, Step};
use crate::inbox::Delivery;
use crate::output::Output;
use crate::part::{Attending, Events, Venue, run_calls, run_meeting};
use crate::{Hub, Listener, Ticket};

/// How far the oldest queued part has come.
#[derive(Default)]
struct Progress {
    next_step: usize,
    output: Output,
    events: Events,
}

/// Why a part could not be run to its end.
#[derive(PartialEq, Eq)]
enum Halt {
    /// Other shards are not at its meeting yet.
    Lent,
    /// Its next step is not for a guest.
    NeedsOwner,
}

/// Who takes a turn.
enum Worker<'a> {
    Owner(Attending<'a>),
    /// Another core. It runs no script, which might keep this shard's core from the log for long.
    Guest,
}

impl Worker<'_> {
    fn is_guest(&self) -> bool {
        matches!(self, Self::Guest)
    }

    fn attendant(&mut self) -> Attending<'_> {
        if let Self::Owner(attendant) = self { attendant.as_deref_mut() } else { None }
    }
}

pub struct ShardRunner {
    hub: Arc<Hub>,
    id: ShardId,
    /// `None` while it is lent.
    shard: Option<Shard>,
    parts: VecDeque<Delivery>,
    /// The ticket of the last part that ran.
    last_ticket: Ticket,
    progress: Progress,
    log: log::ShardLog,
    chores: chores::Chores,
    /// The last turn ended with the shard lent. Under a stream of loans every turn does.
    are_chores_overdue: bool,
}

impl ShardRunner {
    pub fn new(hub: Arc<Hub>, id: ShardId, seed: u64) -> Self {
        Self {
            hub,
            id,
            shard: Some(Shard::new(id, seed)),
            parts: VecDeque::new(),
            last_ticket: Ticket::default(),
            progress: Progress::default(),
            log: log::ShardLog::default(),
            chores: chores::Chores::default(),
            are_chores_overdue: false,
        }
    }

    /// Runs the queued parts, up to a loan for which other shards are not there yet, and then a
    /// slice of the chores. The core is rung when there is more to do, but must also call this every
    /// 100 ms or so for what the clock brings due.
    pub fn turn(&mut self) {
        self.take_turn(None);
    }

    /// [`Self::turn`], with someone to serve the core's clients if a script runs long.
    pub fn turn_attended(&mut self, attendant: &mut (dyn Attendant + 'static)) {
        self.take_turn(Some(attendant));
    }

    fn take_turn(&mut self, attendant: Attending<'_>) {
        _ = self.run_parts(Worker::Owner(attendant));
        self.append_sealed_frames();
        self.are_chores_overdue = self.shard.is_none();
        self.start_chores();
    }

    /// A turn on another core, which saves waking the shard's own for a few commands. Returns
    /// whether it left work that only that core can do.
    pub fn turn_as_guest(&mut self) -> bool {
        let ended = self.run_parts(Worker::Guest);
        self.append_sealed_frames();
        ended == Err(Halt::NeedsOwner) || (self.are_chores_overdue && self.shard.is_some())
    }

    fn run_parts(&mut self, mut worker: Worker) -> Result<(), Halt> {
        self.hub.collect_parts(self.id, &mut self.parts);
        while let Some(delivery) = self.parts.pop_front() {
            if let Err(halt) = self.run_part(&delivery, &mut worker) {
                self.parts.push_front(delivery);
                return Err(halt);
            }
            if delivery.batch.requests.may_write {
                self.settle_memory(&delivery);
            }
            self.finish_part(delivery);
        }
        Ok(())
    }

    fn run_part(&mut self, delivery: &Delivery, worker: &mut Worker) -> Result<(), Halt> {
        let batch = &*delivery.batch;
        if worker.is_guest() && !batch.is_light() {
            return Err(Halt::NeedsOwner);
        }
        let steps = &batch.plan.parts[self.id.index()].steps;
        if let Some(shard) = &mut self.shard {
            self.log.prepare(shard, delivery.stamp.is_fed);
        }
        while let Some(step) = steps.get(self.progress.next_step) {
            self.progress.next_step += match step {
                Step::Call { .. } if worker.is_guest() && batch.requests.has_script => {
                    return Err(Halt::NeedsOwner);
                }
                Step::Call { .. } => {
                    let Progress { next_step, output, events } = &mut self.progress;
                    let shard = self.shard.as_mut().expect("the shard is not lent");
                    let (hub, attendant) = (&*self.hub, worker.attendant());
                    let venue = Venue { hub, delivery, events, attendant };
                    run_calls(venue, &steps[*next_step..], shard, output)
                }
                Step::Loan { meeting } => {
                    self.attend(delivery, &batch.plan.meetings[*meeting as usize], worker)?;
                    1
                }
                Step::Chore(chore) => {
                    self.run_chore(delivery, chore);
                    1
                }
            };
        }
        Ok(())
    }

    /// Lends the shard, runs the meeting if it is the last to come, and takes the shard back once
    /// that has run. Every shard reaches its meetings in the same order, so this cannot deadlock.
    fn attend(
        &mut self,
        delivery: &Delivery,
        meeting: &Meeting,
        worker: &mut Worker,
    ) -> Result<(), Halt> {
        if self.shard.is_some() {
            self.lend(delivery, meeting, worker)?;
        }
        meeting.output.get().ok_or(Halt::Lent)?;
        let mut lent = meeting.lent.lock();
        let place = lent.iter().position(|shard| shard.id == self.id).expect("it was lent here");
        self.shard = Some(lent.swap_remove(place));
        Ok(())
    }

    fn lend(
        &mut self,
        delivery: &Delivery,
        meeting: &Meeting,
        worker: &mut Worker,
    ) -> Result<(), Halt> {
        if self.are_chores_overdue {
            if worker.is_guest() {
                return Err(Halt::NeedsOwner);
            }
            self.are_chores_overdue = false;
            self.start_chores();
        }
        let (batch, mut lent) = (&*delivery.batch, meeting.lent.lock());
        let is_last = lent.len() + 1 == meeting.shards.len();
        if is_last && worker.is_guest() && batch.requests.has_script {
            return Err(Halt::NeedsOwner);
        }
        lent.push(self.shard.take().expect("a shard is lent to one meeting at a time"));
        if is_last {
            lent.sort_unstable_by_key(|shard| shard.id);
            let lenders = lent.iter().map(|shard| &shard.id);
            assert!(lenders.eq(meeting.shards.iter()), "a meeting holds exactly its shards");
            let (events, attendant) = (&mut self.progress.events, worker.attendant());
            let venue = Venue { hub: &self.hub, delivery, events, attendant };
            let output = run_meeting(venue, meeting, &mut lent);
            assert!(meeting.output.set(output).is_ok(), "a meeting runs once");
            drop(lent);
            let others = meeting.shards.iter().filter(|shard| **shard != self.id);
            others.for_each(|shard| self.hub.environment.ring(batch.worker()(*shard)));
        }
        Ok(())
    }

    fn finish_part(&mut self, Delivery { batch, stamp }: Delivery) {
        let Progress { output, mut events, .. } = std::mem::take(&mut self.progress);
        let shard = self.shard.as_mut().expect("the shard is back");
        self.hub.shards[self.id.index()].report.lock().refresh(shard, batch.requests.may_write);
        assert!(self.last_ticket <= stamp.ticket, "parts run in the order of their tickets");
        self.last_ticket = stamp.ticket;
        let is_first = batch.plan.parts[self.id.index()].output.set(output).is_ok();
        assert!(is_first, "a part runs once");
        let Some(seal) = &batch.seal else {
            debug_assert!(shard.effects.as_ref().is_none_or(|it| it.is_empty()), "a read wrote");
            return self.finish_read(batch, events);
        };
        let (is_framed, mut bodies) = self.log.keep_frame(shard, stamp.is_fed, seal);
        self.hand_over();
        let mut outcome = batch.outcome.lock();
        outcome.framed.extend(is_framed.then_some(self.id));
        outcome.events.append(&mut events);
        outcome.bodies.append(&mut bodies);
        drop(outcome);
        if batch.parts_left.fetch_sub(1, AcqRel) == 1 {
            let (outcome, seal) = (std::mem::take(&mut *batch.outcome.lock()), batch.seal.clone());
            // Letting go first leaves the buffers to the origin for its next batch.
            drop(batch);
            self.hub.update(|ledger| ledger.ticket_ran(stamp.ticket, outcome, seal));
        }
    }

    fn finish_read(&self, batch: Arc<Batch>, events: Events) {
        let is_last = batch.parts_left.fetch_sub(1, AcqRel) == 1;
        let origin = batch.origin.filter(|_| is_last);
        drop(batch);
        if !events.is_empty() {
            self.hub.update(|ledger| ledger.add_events(events));
        }
        origin.inspect(|origin| self.hub.environment.ring(Listener::Core(*origin)));
    }
}
