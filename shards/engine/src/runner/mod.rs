//! One core's work on its shard: parts in ticket order, loans, and the chores in between.

mod chores;
mod log;

use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

pub use log::IoResult;
use shardkeep_aof::ShardId;
use shardkeep_commands::{Attendant, Event, Shard};

use crate::batch::{Meeting, Output, Step};
use crate::ledger::{Delivery, Mailbox};
use crate::part::{Attending, Events, run_calls, run_meeting};
use crate::{Hub, Listener, Ticket};

/// How far the oldest queued part has come.
#[derive(Default)]
struct Progress {
    next_step: usize,
    output: Output,
    events: Events,
}

pub struct ShardRunner {
    hub: Arc<Hub>,
    id: ShardId,
    /// `None` while it is lent.
    shard: Option<Shard>,
    mail: Mailbox,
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
            mail: Mailbox::default(),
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

    fn take_turn(&mut self, mut attendant: Attending<'_>) {
        self.hub.collect_mail(self.id, &mut self.mail);
        while let Some(delivery) = self.mail.parts.pop_front() {
            if !self.run_part(&delivery, attendant.as_deref_mut()) {
                self.mail.parts.push_front(delivery);
                break;
            }
            self.finish_part(delivery);
        }
        self.hub.collect_mail(self.id, &mut self.mail);
        self.append_sealed_frames();
        self.are_chores_overdue = self.shard.is_none();
        self.start_chores();
    }

    /// The events that have committed, for this core's clients.
    pub fn take_events(&mut self) -> Vec<(Ticket, Arc<[Event]>)> {
        self.hub.collect_mail(self.id, &mut self.mail);
        std::mem::take(&mut self.mail.events)
    }

    /// False if the part waits in a meeting.
    fn run_part(&mut self, delivery: &Delivery, mut attendant: Attending<'_>) -> bool {
        let plan = &delivery.batch.plan;
        let steps = &plan.parts[self.id.index()].steps;
        if let Some(shard) = &mut self.shard {
            self.log.prepare(shard, delivery.is_fed);
        }
        while let Some(step) = steps.get(self.progress.next_step) {
            self.progress.next_step += match step {
                Step::Call { .. } => {
                    let Progress { next_step, output, events } = &mut self.progress;
                    let shard = self.shard.as_mut().expect("the shard is not lent");
                    run_calls(
                        delivery,
                        &steps[*next_step..],
                        shard,
                        output,
                        events,
                        attendant.as_deref_mut(),
                    )
                }
                Step::Loan { meeting }
                    if self.attend(
                        delivery,
                        &plan.meetings[*meeting as usize],
                        attendant.as_deref_mut(),
                    ) =>
                {
                    1
                }
                Step::Loan { .. } => return false,
                Step::Chore(chore) => {
                    self.run_chore(delivery, chore);
                    1
                }
            };
        }
        true
    }

    /// Lends the shard, runs the meeting if it is the last to come, and returns whether the shard is
    /// back. Every shard reaches its meetings in the same order, so this cannot deadlock.
    fn attend(&mut self, delivery: &Delivery, meeting: &Meeting, attendant: Attending<'_>) -> bool {
        if self.shard.is_some() && std::mem::take(&mut self.are_chores_overdue) {
            self.start_chores();
        }
        if let Some(shard) = self.shard.take() {
            let mut lent = meeting.lent.lock();
            lent.push(shard);
            if lent.len() == meeting.shards.len() {
                lent.sort_unstable_by_key(|shard| shard.id);
                _ = meeting.output.set(run_meeting(
                    delivery,
                    meeting,
                    &mut lent,
                    &mut self.progress.events,
                    attendant,
                ));
                drop(lent);
                let others = meeting.shards.iter().filter(|shard| **shard != self.id);
                others.for_each(|shard| self.hub.environment.ring(Listener::Core(*shard)));
            }
        }
        if meeting.output.get().is_some() {
            let mut lent = meeting.lent.lock();
            let place =
                lent.iter().position(|shard| shard.id == self.id).expect("it was lent here");
            self.shard = Some(lent.swap_remove(place));
        }
        self.shard.is_some()
    }

    fn finish_part(&mut self, Delivery { batch, ticket, is_fed, .. }: Delivery) {
        let Progress { output, events, .. } = std::mem::take(&mut self.progress);
        let (may_write, origin) = (batch.requests.may_write, batch.origin);
        let shard = self.shard.as_mut().expect("the shard is back");
        self.hub.shards[self.id.index()].report.lock().refresh(shard, may_write);
        let (is_framed, fed) = self.log.keep_frame(shard, is_fed);
        debug_assert!(may_write || !is_framed, "a read had effects");
        if may_write {
            self.hand_over();
        }

        _ = batch.plan.parts[self.id.index()].output.set(output);
        let is_last = batch.parts_left.fetch_sub(1, AcqRel) == 1;
        // Letting go first leaves the buffers to the origin for its next batch.
        drop(batch);
        if may_write {
            self.hub.update(|ledger| {
                ledger.part_ran(ticket, is_framed.then_some(self.id), fed, events)
            });
            return;
        }
        if !events.is_empty() {
            self.hub.update(|ledger| ledger.add_events(events));
        }
        if let Some(origin) = origin.filter(|_| is_last) {
            self.hub.environment.ring(Listener::Core(origin));
        }
    }
}
