//! The clients of one life: they send batches, read replies and events, wait, and give up.
//!
//! They see only what a connection could, and only on a turn of their own core.
//!
//! Their history is linearizable if one order explains every reply, and puts each command after all that
//! were answered before it was sent. The oracle checks the first for the order of the tickets. For the
//! second, each batch remembers how far the answers had got.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use shardkeep_aof::ShardId;
use shardkeep_commands::{Event, Waiter};
use shardkeep_engine::{Blocked, Environment, Hub, InFlight, Listener, Room, Ticket};

use crate::features::Features;
use crate::machine::Machine;
use crate::operator::Operator;
use crate::oracle::{EarlyRead, Oracle, guard_reply};
use crate::promises::Promises;
use crate::workload::{Circumstances, Workload};
use crate::{Failure, Tally};

const MOST_BATCHES_IN_FLIGHT: usize = 12;

struct Sent {
    core: ShardId,
    batch: InFlight,
    ticket: Ticket,
    /// As the oracle knows it.
    number: usize,
    may_block: usize,
    /// The newest ticket that any client had been answered from when it was sent.
    answered_before: Ticket,
    is_under_always: bool,
    /// The replies that came before it was ready, by their call. `None` until it has run.
    early: Option<BTreeMap<usize, Vec<u8>>>,
}

impl Sent {
    fn read_early(&mut self, hub: &Hub, oracle: &mut Oracle) {
        let (mut answers, early) = (self.batch.answers(), self.early.insert(BTreeMap::new()));
        let mut reads = Vec::new();
        let batch = oracle.batch(self.number);
        for (unit, calls) in batch.units_with_calls() {
            if !calls.clone().all(|call| answers.is_early(call)) {
                continue;
            }
            answers.skip_to(calls.start);
            for call in calls {
                let reply = early.entry(call).or_default();
                let answer = answers.write_next(reply);
                reads.push(EarlyRead::new(unit.db, answer.command, answer.args, reply));
            }
        }
        oracle.note_early_reads(self.number, self.answered_before, hub.commit_point(), reads);
    }
}

pub struct Clients<'a> {
    workload: Workload<'a>,
    in_flight: Vec<Sent>,
    blocked: Vec<Blocked>,
    /// Waiters whose cores have yet to hear that they were served, and by which ticket.
    served: Vec<(Ticket, Arc<Waiter>)>,
    /// The newest ticket that any of them has been answered from.
    answered: Ticket,
}

impl<'a> Clients<'a> {
    pub fn new(features: &'a Features) -> Self {
        let (in_flight, blocked, served, answered) = Default::default();
        Self { workload: Workload::new(features), in_flight, blocked, served, answered }
    }

    pub fn are_answered(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub fn send_batch(
        &mut self,
        random: &mut Rng,
        machine: &Machine,
        operator: &Operator,
        oracle: &mut Oracle,
    ) {
        if self.in_flight.len() == MOST_BATCHES_IN_FLIGHT {
            return;
        }
        let hub = &machine.hub;
        let core = ShardId(random.u16(..hub.shard_count() as u16));
        // Some writes need no memory, so a full server still takes a few.
        let may_write = !hub.has_log_fault() && (hub.room() == Room::Enough || random.bool());
        let waiters =
            self.blocked.len() + self.in_flight.iter().map(|it| it.may_block).sum::<usize>();
        let mut requests = self.workload.batch(random, Circumstances { core, may_write, waiters });
        requests.marks_unit_ends =
            hub.settings().eviction.is_some() && requests.builder().may_write();
        let may_block = requests.units.iter().filter(|unit| unit.may_block()).count();
        let (batch, ticket) = (hub.submit(core, requests.builder()), machine.newest_ticket());
        let number = oracle.note_batch(ticket, hub.clock_ms(), requests);
        let is_under_always = operator.is_always();
        self.in_flight.push(Sent {
            core,
            batch,
            ticket,
            number,
            may_block,
            answered_before: self.answered,
            is_under_always,
            early: None,
        });
        machine.world.ring(Listener::Core(core));
    }

    /// A blocked client times out or hangs up.
    pub fn give_up(&mut self, random: &mut Rng, oracle: &mut Oracle, tally: &mut Tally) {
        let Some(place) = random.choice(0..self.blocked.len()) else { return };
        let waiter = &self.blocked[place].waiter;
        // A consumer joins its group even if it is woken in vain. With tickets under way, nothing
        // that a client sees would tell whether that was before it left.
        let is_clear = oracle.is_idle() || waiter.call().0.name != "xreadgroup";
        if is_clear && waiter.give_up() {
            oracle.waiters.give_up(waiter.client().number);
            self.blocked.swap_remove(place);
            tally.waiters_given_up += 1;
        }
    }

    /// Takes all that has committed off the hub, since the oracle needs it for every core at once.
    pub fn collect_events(&mut self, hub: &Hub, oracle: &mut Oracle) {
        for core in ShardId::all(hub.shard_count()) {
            for (ticket, events) in hub.take_events(core) {
                self.served.extend(events.iter().filter_map(|event| match event {
                    Event::Served(waiter) if event.concerns(core) => Some((ticket, waiter.clone())),
                    _ => None,
                }));
                oracle.note_events(ticket, events);
            }
        }
    }

    /// The clients' share of a turn of `core`.
    pub fn read(
        &mut self,
        core: ShardId,
        hub: &Hub,
        operator: &Operator,
        oracle: &mut Oracle,
        promises: &mut Promises,
    ) -> Result<(), Failure> {
        let is_due = |sent: &mut Sent| sent.core == core && sent.batch.is_ready(hub);
        for mut sent in self.in_flight.extract_if(.., is_due) {
            let (mut answers, mut replies) = (sent.batch.answers(), Vec::new());
            let (batch, mut early) = (oracle.batch(sent.number), sent.early.unwrap_or_default());
            for (unit, calls) in batch.units_with_calls() {
                if early.contains_key(&calls.start) {
                    answers.skip_to(calls.end + usize::from(batch.marks_unit_ends));
                    replies.extend(calls.filter_map(|call| early.remove(&call)));
                    continue;
                }
                let holds = unit.is_guarded().then(|| answers.guard_holds());
                replies.extend(holds.map(|holds| guard_reply(holds).to_vec()));
                for _ in unit.calls.iter().filter(|_| holds != Some(false)) {
                    let mut reply = Vec::new();
                    self.blocked.extend(answers.write_next(&mut reply).blocked.map(|it| *it));
                    replies.push(reply);
                }
                if batch.marks_unit_ends {
                    answers.write_next(&mut Vec::new());
                }
            }
            drop(answers);
            oracle.note_replies(sent.number, replies);
            if sent.ticket < sent.answered_before {
                return Err(Failure::NotLinearizable);
            }
            self.answered = self.answered.max(sent.ticket);
            // While the log has a fault, a read may show what is not written, except under `always`.
            let is_still_always =
                sent.is_under_always && operator.is_always() && operator.is_idle();
            let is_read = sent.batch.follows(sent.ticket);
            if !is_read || is_still_always || !hub.has_log_fault() {
                promises.acknowledge(sent.ticket, sent.is_under_always);
            }
        }

        let is_due = |sent: &&mut Sent| {
            sent.core == core && sent.early.is_none() && sent.batch.has_early_answers()
        };
        for sent in self.in_flight.iter_mut().filter(is_due) {
            sent.read_early(hub, oracle);
            self.answered = self.answered.max(hub.commit_point());
        }

        for (ticket, waiter) in self.served.extract_if(.., |(_, it)| it.client().core == core) {
            waiter.commit();
            self.answered = self.answered.max(ticket);
            promises.acknowledge(ticket, false);
        }
        for place in (0..self.blocked.len()).rev() {
            let waiter = &self.blocked[place].waiter;
            if let Some(reply) = waiter.take_reply() {
                oracle.waiters.note_reply(waiter.client().number, reply)?;
                self.blocked.swap_remove(place);
            }
        }
        Ok(())
    }
}
