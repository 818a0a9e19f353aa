//! Follows the server ticket by ticket, checks what its clients saw, and writes down the history.
//!
//! It runs behind the commit point, because it must first hear what the server was free to choose:
//! from a reply which members SPOP took, and from keyspace events which keys were evicted or swept
//! away. It checks that each such choice was allowed, and has the reference make the same one.

mod census;
mod early;
mod reference;
mod waiters;

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

pub use census::count_recovered;
pub use early::EarlyRead;
use reference::{Reference, Setting};
use shardkeep_commands::{Command, Error, Event, Eviction, Flags, Group, Hardship, Keys, Shard};
use shardkeep_engine::{Hub, Ticket};
use shardkeep_resp::Args;
use waiters::Waiters;

use crate::failure::text;
use crate::features::{DATABASES, Features};
use crate::history::History;
use crate::state::State;
use crate::workload::{Batch, Call, HALF_DONE, UNIT_ENDS, Unit};
use crate::{Failure, Tally};

/// Stands among a batch's replies for the verdict on a transaction's WATCH.
pub fn guard_reply(holds: bool) -> &'static [u8] {
    if holds { b"the transaction runs" } else { b"the transaction is aborted" }
}

/// A batch with its ticket, or else the tickets up to this one that the server took by itself.
struct Step {
    ticket: Ticket,
    now_ms: i64,
    batch: Option<Batch>,
    /// One for each guard and each call that ran. That of a call that blocked is empty.
    replies: Option<Vec<Vec<u8>>>,
}

pub struct Oracle {
    reference: Reference,
    eviction: Option<Eviction>,
    shard_count: usize,
    /// Whether the history needs the states inside a ticket.
    has_replica: bool,
    steps: VecDeque<Step>,
    steps_done: usize,
    /// The ticket of the last step that was added, and of the last that was judged.
    noted: Ticket,
    judged: Ticket,
    events: BTreeMap<Ticket, Arc<[Event]>>,
    /// With the ticket whose state they must show, and their clock.
    early_reads: VecDeque<(Ticket, i64, Rc<[EarlyRead]>)>,
    /// The reference's data, and whether the history lacks that.
    state: State,
    has_changed: bool,
    pub waiters: Waiters,
    pub history: History,
}

impl Oracle {
    pub fn new(recovered: Shard, features: &Features, hub: &Hub) -> Self {
        let state = State::of_shards(std::slice::from_ref(&recovered));
        Self {
            reference: Reference::new(recovered, features.settings()),
            eviction: features.eviction,
            shard_count: hub.shard_count(),
            has_replica: features.has_replica,
            steps: VecDeque::new(),
            steps_done: 0,
            noted: Ticket::default(),
            judged: Ticket::default(),
            events: BTreeMap::new(),
            early_reads: VecDeque::new(),
            history: History::starting_with(state.clone(), hub.clock_ms()),
            state,
            has_changed: false,
            waiters: Waiters::default(),
        }
    }

    /// Whether the history has every ticket that was noted.
    pub fn is_idle(&self) -> bool {
        self.steps.is_empty()
    }

    /// The history is complete up to this ticket, which has committed.
    pub fn judged(&self) -> Ticket {
        self.judged
    }

    /// Returns a number for [`Self::batch`] and [`Self::note_replies`].
    pub fn note_batch(&mut self, ticket: Ticket, now_ms: i64, batch: Batch) -> usize {
        self.noted = ticket;
        self.steps.push_back(Step { ticket, now_ms, batch: Some(batch), replies: None });
        self.steps_done + self.steps.len() - 1
    }

    pub fn batch(&self, number: usize) -> &Batch {
        self.steps[number - self.steps_done].batch.as_ref().expect("it is a batch's number")
    }

    pub fn note_replies(&mut self, number: usize, replies: Vec<Vec<u8>>) {
        self.steps[number - self.steps_done].replies = Some(replies);
    }

    /// They must show what had `committed`, and nothing older than was `answered` before they were sent.
    pub fn note_early_reads(
        &mut self,
        number: usize,
        answered: Ticket,
        committed: Ticket,
        reads: Vec<EarlyRead>,
    ) {
        let (now_ms, reads) = (self.steps[number - self.steps_done].now_ms, Rc::from(reads));
        for ticket in std::iter::once(committed).chain((answered > committed).then_some(answered)) {
            let place = self.early_reads.partition_point(|(other, ..)| *other <= ticket);
            self.early_reads.insert(place, (ticket, now_ms, Rc::clone(&reads)));
        }
    }

    /// Before the reference goes on to `ticket`.
    fn judge_early_reads(&mut self, ticket: Ticket, tally: &mut Tally) -> Result<(), Failure> {
        while let Some((_, now_ms, reads)) = self.early_reads.pop_front_if(|it| it.0 < ticket) {
            tally.early_reads += reads.len() as u64;
            reads.iter().try_for_each(|read| read.check(&mut self.reference, now_ms))?;
        }
        Ok(())
    }

    /// Call it whenever a shard may have taken a ticket for a chore, before the clock moves.
    pub fn note_chores(&mut self, newest: Ticket, now_ms: i64) {
        if std::mem::replace(&mut self.noted, newest) != newest {
            let step = Step { ticket: newest, now_ms, batch: None, replies: Some(Vec::new()) };
            self.steps.push_back(step);
        }
    }

    pub fn note_events(&mut self, ticket: Ticket, events: Arc<[Event]>) {
        self.events.insert(ticket, events);
    }

    /// Judges the steps that have committed and are answered. It must have heard all their events.
    pub fn catch_up(&mut self, hub: &Hub, tally: &mut Tally) -> Result<(), Failure> {
        let is_due = |step: &mut Step| step.replies.is_some() && hub.is_committed(step.ticket);
        while let Some(Step { ticket, now_ms, batch, replies }) = self.steps.pop_front_if(is_due) {
            self.steps_done += 1;
            if let Some((batch, replies)) = batch.zip(replies) {
                self.judge_early_reads(ticket, tally)?;
                let mut replies = replies.iter().map(Vec::as_slice);
                let events = self.events.remove(&ticket);
                let events = events.as_deref().unwrap_or_default();
                let mut stretches = events.split(is_unit_end).filter(|_| batch.marks_unit_ends);
                for unit in &batch.units {
                    let expired_before = self.reference.shard.stats.expired_keys;
                    self.judge_unit(&batch, unit, now_ms, &mut replies, tally)?;
                    self.end_unit(ticket, now_ms);
                    let own_expiries = self.reference.shard.stats.expired_keys - expired_before;
                    let stretch = stretches.next().unwrap_or_default();
                    self.judge_evictions(stretch, own_expiries, (ticket, now_ms), tally)?;
                }
                let last = stretches.next().unwrap_or_default();
                self.judge_evictions(last, 0, (ticket, now_ms), tally)?;
                self.end_ticket(ticket, now_ms, events, tally)?;
            }
            while let Some(entry) = self.events.first_entry().filter(|it| *it.key() <= ticket) {
                let (chore, events) = entry.remove_entry();
                self.judge_early_reads(chore, tally)?;
                for event in events.iter() {
                    self.judge_removal(event, now_ms, tally)?;
                    self.end_unit(chore, now_ms);
                }
                self.end_ticket(chore, now_ms, &events, tally)?;
            }
            self.judged = ticket;
        }
        Ok(())
    }

    fn end_unit(&mut self, ticket: Ticket, now_ms: i64) {
        if self.has_replica {
            self.record(ticket, now_ms);
        }
    }

    /// Repeats what was removed to make room after a unit. The first `own_expiries` were the unit's doing.
    fn judge_evictions(
        &mut self,
        events: &[Event],
        mut own_expiries: u64,
        (ticket, now_ms): (Ticket, i64),
        tally: &mut Tally,
    ) -> Result<(), Failure> {
        for event in events {
            let Event::Message { channel, .. } = event else { continue };
            if channel.ends_with(b":expired") && own_expiries > 0 {
                own_expiries -= 1;
            } else if !channel.ends_with(b":hexpired") {
                tally.evictions_by_writers += 1;
                self.judge_removal(event, now_ms, tally)?;
                self.end_unit(ticket, now_ms);
            }
        }
        Ok(())
    }

    fn judge_unit<'a>(
        &mut self,
        batch: &Batch,
        unit: &Unit,
        now_ms: i64,
        replies: &mut (impl Iterator<Item = &'a [u8]> + Clone),
        tally: &mut Tally,
    ) -> Result<(), Failure> {
        let mut caller = unit.caller(|watches| watches.reference);
        if self.eviction.is_some() && replies.clone().next() != Some(guard_reply(false)) {
            let (guards, calls) = (usize::from(unit.is_guarded()), unit.calls.len());
            let mut own = replies.clone().skip(guards).take(calls);
            let refusal = format!("-{}\r\n", Error::NO_MEMORY);
            let grows = unit.calls.iter().any(|call| call.command.flags.contains(Flags::GROWS));
            if grows && own.clone().all(|reply| reply == refusal.as_bytes()) {
                tally.refusals_for_memory += 1;
                replies.nth(guards + calls - 1);
                return Ok(());
            } else if own.any(|reply| text(reply).contains(Error::NO_MEMORY.text())) {
                // Only a script can meet that without being refused as a whole.
                let hardship = Hardship { memory: Some(Error::NO_MEMORY), disk: None };
                caller.hardship = Some(Arc::new(hardship));
            }
        }
        if let Some(watch) = caller.watch.as_ref().filter(|_| unit.is_guarded()) {
            let (got, holds) = (replies.next().unwrap_or_default(), watch.holds(now_ms));
            if got != guard_reply(holds) {
                return Err(Failure::wrong_reply(
                    batch.args(&unit.calls[0]),
                    got,
                    guard_reply(holds),
                ));
            } else if !holds {
                tally.watches_broken += 1;
                return Ok(());
            }
            tally.watches_held += 1;
        }
        let setting = Setting { caller: &caller, now_ms, is_in_transaction: unit.is_transaction };
        let (mut session, mut expected) = (self.reference.session(setting), Vec::new());
        for call in &unit.calls {
            let (args, got) = (batch.args(call), replies.next().unwrap_or_default());
            expected.clear();
            if call.command.name == "randomkey" && session.could_be_random_key(got) {
                tally.random_keys += 1;
                expected.extend_from_slice(got);
            } else if call.command.name != "spop" {
                session
                    .run(call.command, args, &mut expected)
                    .into_iter()
                    .for_each(|twin| self.waiters.enlist(twin));
            } else if let Some(count) = session.pop_as_told(args, got) {
                tally.chance_outcomes += u64::from(count > 0);
                expected.extend_from_slice(got);
            } else {
                expected.extend_from_slice(b"as many of the set's members as it can give");
            }
            if got != expected {
                return Err(Failure::wrong_reply(args, got, &expected));
            }
            count_call(call, args, got, self.shard_count, tally);
        }
        session.finish();
        let writes = unit.calls.iter().filter(|call| call.command.may_write());
        writes.for_each(|call| self.refresh_after(call.command, batch.args(call), unit.db));
        self.refresh_after_waiters();
        Ok(())
    }

    /// Repeats an eviction or a sweep, if there was cause for it.
    fn judge_removal(
        &mut self,
        event: &Event,
        now_ms: i64,
        tally: &mut Tally,
    ) -> Result<(), Failure> {
        let Event::Message { channel, payload: key, .. } = event else { return Ok(()) };
        let rest = channel.strip_prefix(b"__keyevent@").expect("only those have a subscriber");
        let (db, name) = (u32::from(rest[0] - b'0'), &rest["0__:".len()..]);
        let entry = self.reference.get(db, key);
        let wrong = |event| Err(Failure::WrongRemoval { key: text(key), event });
        if name == b"evicted" {
            let allows = |policy: &Eviction| {
                entry.is_some_and(|entry| entry.expiry_ms().is_some() || !policy.only_expiring)
            };
            let Some(policy) = self.eviction.filter(allows) else { return wrong("evicted") };
            tally.evictions[policy.ranking as usize] += 1;
            self.reference.evict(db, key);
        } else if entry.is_some_and(|entry| entry.is_expired(now_ms)) {
            tally.keys_expired += 1;
            self.reference.expire(db, key, now_ms);
        } else {
            match self.reference.expire_fields(db, key, now_ms) {
                count @ 1.. if name == b"hexpired" => tally.fields_expired += count as u64,
                _ => return wrong("expired"),
            }
        }
        self.has_changed |= self.state.refresh(&self.reference.shard.keyspace, db, key);
        Ok(())
    }

    /// Brings the state up to date for all that a command can have changed. It goes by the
    /// command's arguments, and not by what the command says that it did.
    fn refresh_after(&mut self, command: &Command, args: Args, db: u32) {
        let shard = &self.reference.shard;
        if matches!(command.keys, Keys::None) {
            (self.state, self.has_changed) = (State::of_shards(std::slice::from_ref(shard)), true);
            return;
        }
        let mut refresh =
            |db, key| self.has_changed |= self.state.refresh(&shard.keyspace, db, key);
        if command.group == Group::Scripting || matches!(command.name, "move" | "copy") {
            (0..DATABASES).for_each(|db| args.from(1).for_each(|word| refresh(db, word)));
        } else {
            command.keys.of(args).for_each(|key| refresh(db, key));
        }
    }

    /// Even a waiter that goes on waiting may have changed something, by joining a group.
    fn refresh_after_waiters(&mut self) {
        for twin in self.waiters.twins().filter(|it| it.call().0.flags.contains(Flags::WRITE)) {
            let ((command, args), db) = (twin.call(), twin.awaited().next().expect("a key").0);
            for key in command.keys.of(args) {
                self.has_changed |= self.state.refresh(&self.reference.shard.keyspace, db, key);
            }
        }
    }

    fn record(&mut self, ticket: Ticket, now_ms: i64) {
        if std::mem::take(&mut self.has_changed) {
            self.history.record(ticket, now_ms, self.state.clone());
        }
    }

    fn end_ticket(
        &mut self,
        ticket: Ticket,
        now_ms: i64,
        events: &[Event],
        tally: &mut Tally,
    ) -> Result<(), Failure> {
        self.record(ticket, now_ms);
        self.history.end_ticket();
        let served = std::mem::take(&mut self.reference.served);
        for (command, args) in served.iter().map(|twin| twin.call()) {
            tally.waiters_served += 1;
            tally.cross_shard_waiters_served +=
                u64::from(spans_shards(command, args, self.shard_count));
        }
        self.waiters.compare_served(events, &served)
    }
}

fn is_unit_end(event: &Event) -> bool {
    matches!(event, Event::Message { channel, .. } if channel == UNIT_ENDS)
}

fn spans_shards(command: &Command, args: Args, shard_count: usize) -> bool {
    let mut shards = command.key_shards(args, shard_count);
    shards.next().is_some_and(|first| shards.any(|shard| shard != first))
}

fn count_call(call: &Call, args: Args, reply: &[u8], shard_count: usize, tally: &mut Tally) {
    tally.replies_checked += 1;
    if reply.starts_with(b"-") {
        let is_script = call.command.group == Group::Scripting;
        tally.half_done_scripts += u64::from(is_script && text(reply).contains(HALF_DONE));
    } else if call.command.may_write() {
        *(call.family.counter)(tally) += 1;
        tally.cross_shard_writes += u64::from(spans_shards(call.command, args, shard_count));
    }
}
