//! One core's work on its shard: parts in ticket order, loans, and the chores in between.

mod chores;
mod loans;
mod log;
mod pooled;
mod settle;
mod sweep;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

pub use log::IoResult;
use shardkeep_aof::ShardId;
use shardkeep_commands::{Attendant, Shard};

use crate::batch::{Batch, Chore, Step};
use crate::inbox::Delivery;
use crate::ledger::{News, Outcome};
use crate::output::Output;
use crate::part::{Attending, Events, Venue, run_calls};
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
    /// Other shards are not at its meeting yet, or the pool still needs the shard.
    Lent,
    /// Its next step is not for a guest.
    NeedsOwner,
}

/// Who takes a turn: the shard's own core, or another.
struct Worker<'a> {
    is_guest: bool,
    attendant: Attending<'a>,
}

pub struct ShardRunner {
    hub: Arc<Hub>,
    id: ShardId,
    /// `None` while it is lent.
    shard: Option<Shard>,
    /// Set while it is in the pool.
    stay: Option<pooled::Stay>,
    parts: VecDeque<Delivery>,
    /// The ticket of the last part that ran.
    last_ticket: Ticket,
    progress: Progress,
    log: log::ShardLog,
    chores: chores::Chores,
    sweep: sweep::Sweep,
    /// The last turn ended with the shard lent. Under a stream of loans every turn does.
    are_chores_overdue: bool,
}

impl ShardRunner {
    pub fn new(hub: Arc<Hub>, id: ShardId, seed: u64) -> Self {
        Self {
            hub,
            id,
            shard: Some(Shard::new(id, seed)),
            stay: None,
            parts: VecDeque::new(),
            last_ticket: Ticket::default(),
            progress: Progress::default(),
            log: log::ShardLog::default(),
            chores: chores::Chores::default(),
            sweep: sweep::Sweep::default(),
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
        _ = self.run_parts(Worker { is_guest: false, attendant });
        self.append_sealed_frames();
        self.report_log();
        self.are_chores_overdue = self.shard.is_none();
        self.start_chores();
        self.call_home_if_due();
    }

    /// A turn on another core, which saves waking the shard's own for a few commands. Returns
    /// whether it left work that only that core can do.
    pub fn turn_as_guest(&mut self) -> bool {
        self.take_turn_as_guest(None)
    }

    /// [`Self::turn_as_guest`], with someone to serve that core's clients if a script runs long.
    pub fn turn_as_attended_guest(&mut self, attendant: &mut (dyn Attendant + 'static)) -> bool {
        self.take_turn_as_guest(Some(attendant))
    }

    fn take_turn_as_guest(&mut self, attendant: Attending<'_>) -> bool {
        let ended = self.run_parts(Worker { is_guest: true, attendant });
        if self.append_sealed_frames() {
            self.report_log();
        }
        self.start_overdue_chores();
        ended == Err(Halt::NeedsOwner)
    }

    #[inline]
    fn start_overdue_chores(&mut self) {
        if self.are_chores_overdue && self.shard.is_some() {
            self.are_chores_overdue = false;
            self.start_chores();
        }
    }

    fn run_parts(&mut self, mut worker: Worker) -> Result<(), Halt> {
        self.hub.collect_parts(self.id, &mut self.parts);
        while let Some(delivery) = self.parts.pop_front() {
            if delivery.batch.plan.is_pooled {
                self.lend_to_pool();
                continue;
            }
            let ran = self.leave_pool(&delivery, &mut worker);
            if let Err(halt) = ran.and_then(|()| self.run_part(&delivery, &mut worker)) {
                self.parts.push_front(delivery);
                return Err(halt);
            }
            self.finish_part(delivery);
        }
        self.run_pool(&mut worker);
        Ok(())
    }

    fn run_part(&mut self, delivery: &Delivery, worker: &mut Worker) -> Result<(), Halt> {
        let batch = &*delivery.batch;
        if worker.is_guest && !batch.plan.is_light {
            return Err(Halt::NeedsOwner);
        }
        let steps = &batch.plan.parts[delivery.part].steps;
        if let Some(shard) = &mut self.shard {
            self.log.prepare(shard, delivery.stamp.is_fed);
            if batch.requests.may_write {
                shard.keyspace.recent.begin(delivery.stamp.ticket.0, self.hub.commit_point().0);
            }
        }
        while let Some(step) = steps.get(self.progress.next_step) {
            self.progress.next_step += match step {
                Step::Call { .. } => {
                    let Progress { next_step, output, events } = &mut self.progress;
                    let shard = self.shard.as_mut().expect("the shard is not lent");
                    let (hub, attendant) = (&*self.hub, worker.attendant.as_deref_mut());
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

    fn finish_part(&mut self, delivery: Delivery) {
        let Progress { output, mut events, .. } = std::mem::take(&mut self.progress);
        let shard = self.shard.as_mut().expect("the shard is back");
        let (batch, part) = (&*delivery.batch, &delivery.batch.plan.parts[delivery.part]);
        if batch.requests.may_write {
            // One step may be a meeting for many calls.
            let calls = part.steps.len().max(batch.requests.calls.len() / self.hub.shard_count());
            let is_reclaim = matches!(part.steps[..], [Step::Chore(Chore::Reclaim)]);
            settle::after_writes(&self.hub, shard, &delivery, (calls, is_reclaim), &mut events);
        }
        settle::report(&self.hub, shard, &delivery);
        assert!(part.output.set(output).is_ok(), "a part runs once");
        let Delivery { batch, stamp, .. } = delivery;
        assert!(self.last_ticket <= stamp.ticket, "parts run in the order of their tickets");
        self.last_ticket = stamp.ticket;
        let Some(seal) = &batch.seal else {
            debug_assert!(shard.effects.as_ref().is_none_or(|it| it.is_empty()), "a read wrote");
            return self.finish_read(batch, events);
        };
        let (is_framed, mut bodies) = self.log.keep_frame(shard, stamp.is_fed, seal);
        let mut outcome = batch.outcome.lock();
        outcome.framed.extend(is_framed.then_some(self.id));
        outcome.events.append(&mut events);
        outcome.bodies.append(&mut bodies);
        drop(outcome);
        if batch.parts_left.fetch_sub(1, AcqRel) == 1 {
            let outcome = std::mem::take(&mut *batch.outcome.lock());
            self.finish_write(batch, stamp.ticket, outcome);
        }
    }

    /// After the batch's last part.
    #[inline]
    fn finish_write(&self, batch: Arc<Batch>, ticket: Ticket, outcome: Outcome) {
        let (seal, reader) = (batch.seal.clone().expect("it may write"), batch.early_reader());
        // Letting go first leaves the buffers to the origin for its next batch.
        drop(batch);
        self.hub.ticket_ran(ticket, outcome, seal);
        reader.inspect(|reader| self.hub.environment.ring(*reader));
    }

    fn finish_read(&self, batch: Arc<Batch>, events: Events) {
        let is_last = batch.parts_left.fetch_sub(1, AcqRel) == 1;
        let origin = batch.origin.filter(|_| is_last);
        drop(batch);
        if let Some(news) = News::of(events) {
            self.hub.update(|ledger| ledger.add_news(news));
        }
        origin.inspect(|origin| self.hub.environment.ring(Listener::Core(*origin)));
    }
}
