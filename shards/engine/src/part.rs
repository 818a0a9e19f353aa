//! Runs calls on the shards that a core holds: its own, or those of a meeting.

use shardkeep_aof::Position;
use shardkeep_commands::Group::{Geo, Hash, List, Set, SortedSet, Stream};
use shardkeep_commands::{Attendant, Db, Error, Event, Flags, Lookahead, Shard, Stopwatch};
use shardkeep_resp::Reply;
use shardkeep_store::prefetch;

use crate::Hub;
use crate::batch::{Meeting, Source, Step, Work};
use crate::inbox::Delivery;
use crate::output::{NestedCall, Output};

const PREFETCHED_LINES: usize = 16;
/// An excess below this part of the limit is evicted at the end of the part, in one go.
const EXCESS_DIVISOR: usize = 1024;

pub(crate) type Events = Vec<(Position, Event)>;

/// Whoever serves the core's clients while a script runs.
pub(crate) type Attending<'a> = Option<&'a mut (dyn Attendant + 'static)>;

/// Where calls run.
pub(crate) struct Venue<'a> {
    pub(crate) hub: &'a Hub,
    pub(crate) delivery: &'a Delivery,
    pub(crate) events: &'a mut Events,
    pub(crate) attendant: Attending<'a>,
}

struct CallRunner<'a> {
    hub: &'a Hub,
    events: &'a mut Events,
    /// `maxmemory`, if each call must be held to it.
    limit_bytes: Option<usize>,
    holds_all_shards: bool,
    /// The last call was a script, and is all here.
    follows_lone_script: bool,
    /// The commit point, if it is before this ticket and there are plain reads to tell that.
    committed: Option<u64>,
    /// The calls before this one are refused.
    refused_until: u32,
    /// Those of all commands that have run since room was last made.
    flags_run: Flags,
    delivery: &'a Delivery,
    db: Db<'a>,
    output: &'a mut Output,
    transaction: Option<u32>,
    lookahead: Lookahead,
    stopwatch: Stopwatch,
    first_reply: usize,
}

impl<'a> CallRunner<'a> {
    fn new(venue: Venue<'a>, shards: &'a mut [Shard], output: &'a mut Output) -> Self {
        let Venue { hub, delivery, events, attendant } = venue;
        let (batch, holds_all_shards) = (&*delivery.batch, shards.len() == hub.shard_count());
        let db = Db::new(shards, hub.shard_count(), &batch.settings, delivery.stamp.now_ms);
        let mut db =
            if batch.requests.is_relayed { db.following() } else { db }.attended_by(attendant);
        db.set_expiry_on_reads(batch.requests.expires_on_reads);
        // Any other batch adds too little to matter before its end, and is spared the shared count.
        let limit_bytes = hub.memory_limit().filter(|limit_bytes| {
            batch.requests.needs_memory()
                && (batch.plan.is_near_limit
                    || batch.requests.has_script
                    || hub.memory().pinned_bytes(batch.settings.eviction) > *limit_bytes)
        });
        let committed = (batch.requests.plain_reads > 0).then(|| hub.commit_point());
        let committed = committed.filter(|it| *it < delivery.stamp.ticket).map(|it| it.0);
        Self {
            hub,
            events,
            limit_bytes,
            holds_all_shards,
            follows_lone_script: false,
            committed,
            refused_until: 0,
            flags_run: Flags::empty(),
            delivery,
            db,
            first_reply: output.ends.len(),
            output,
            transaction: None,
            lookahead: Lookahead::default(),
            stopwatch: Stopwatch::start(),
        }
    }

    /// Says which calls will run, each with its arguments.
    #[inline]
    fn expect(&mut self, calls: impl Iterator<Item = (u32, u32)> + Clone) {
        let requests = &self.delivery.batch.requests;
        // Another core may have written the arguments.
        for (_, args) in calls.clone() {
            let lines = requests.commands.get(args as usize).encoded().chunks(64);
            lines.take(PREFETCHED_LINES).for_each(|line| prefetch(line.as_ptr()));
        }
        for (call, args) in calls {
            if let Work::Command { command, .. } = requests.calls[call as usize].work {
                let keys = command.keys.of(requests.commands.get(args as usize));
                self.lookahead.add(&self.db, call, requests.caller(call as usize).db, keys);
                if matches!(command.group, Hash | List | Set | SortedSet | Stream | Geo) {
                    self.lookahead.expect_collections();
                }
            }
        }
        self.stopwatch.lap();
    }

    /// Waiters must not see a transaction's middle, nor be passed by the command after it.
    #[inline]
    fn enter(&mut self, transaction: Option<u32>) {
        if std::mem::replace(&mut self.transaction, transaction) != transaction {
            self.db.serve_waiters();
        }
    }

    /// Returns whether `call` may run. Only a command or a transaction that is all here can be refused.
    #[inline]
    fn admit(&mut self, call: u32) -> bool {
        let Some(limit_bytes) = self.limit_bytes else { return true };
        let batch = &*self.delivery.batch;
        let (requests, transaction) =
            (&batch.requests, batch.requests.calls[call as usize].transaction);
        if transaction.is_none_or(|first| first == call) {
            self.make_room(limit_bytes);
            // The policy may have changed together with the limit, since the batch was made.
            let is_over = |eviction| self.hub.memory().pinned_bytes(eviction) > limit_bytes;
            let is_full = is_over(batch.settings.eviction) && is_over(self.hub.eviction());
            self.db.set_out_of_memory(is_full);
            if is_full {
                let unit = requests.unit(call as usize);
                let is_whole = match batch.plan.sources[call as usize] {
                    Source::Part(_) => transaction.is_none() || self.holds_all_shards,
                    Source::Meeting(_) => true,
                    Source::Split { .. } => false,
                };
                let mut commands = unit.clone().filter_map(|call| requests.command(call));
                if is_whole && commands.any(|(command, _)| command.flags.contains(Flags::GROWS)) {
                    self.refused_until = unit.end as u32;
                    self.output.refused.push(call);
                }
            }
        }
        call >= self.refused_until
    }

    /// Between one command or transaction and the next.
    #[inline]
    fn make_room(&mut self, limit_bytes: usize) {
        let flags = std::mem::replace(&mut self.flags_run, Flags::empty());
        // A script's flag stands for the writes that it may have made.
        if !flags.intersects(Flags::WRITE | Flags::DEBUGGABLE) {
            return;
        }
        let (hub, goal_bytes) = (self.hub, self.hub.writers_limit(limit_bytes));
        self.db.count_memory(hub.memory());
        let excess_bytes = hub.memory().counted_bytes().saturating_sub(goal_bytes);
        // Elsewhere an eviction could land in the middle of what other shards run of the same call.
        if (self.holds_all_shards || self.follows_lone_script)
            && excess_bytes > limit_bytes / EXCESS_DIVISOR
            && !hub.has_log_fault()
        {
            hub.note_eviction();
            self.db.evict_after_call(hub.memory(), goal_bytes);
            self.db.shards_mut().iter_mut().for_each(|shard| hub.discard_garbage(shard));
        }
    }

    #[inline]
    fn run(&mut self, call: u32, args: u32) {
        let (batch, requests) = (&*self.delivery.batch, &self.delivery.batch.requests);
        let (request, args) =
            (&requests.calls[call as usize], requests.commands.get(args as usize));
        let Work::Command { command, .. } = request.work else {
            unreachable!("a guard is not run")
        };
        self.enter(request.transaction);
        if !self.admit(call) {
            Reply::new(&mut self.output.bytes, Default::default()).error(Error::NO_MEMORY);
            return self.output.end_reply(0);
        }
        self.flags_run |= command.flags;
        let caller = requests.caller(call as usize);
        self.lookahead.begin(&self.db, call);
        let code = requests.code(call as usize);
        let bytes_before =
            code.filter(|code| code.is_proven()).and(self.limit_bytes).map(|_| self.held_bytes());
        if requests.has_script {
            self.db.set_found_code(code);
            self.db.keep_nested_calls(requests.least_nested_nanos);
            self.follows_lone_script = command.runs_code() && request.transaction.is_none();
        }
        let is_whole = || !matches!(batch.plan.sources[call as usize], Source::Split { .. });
        self.output.add_reply(is_whole, |out, splices| {
            let reply = &mut Reply::new(out, caller.protocol).with_splices(splices);
            self.db.execute_into(command, args, caller, (call, request.transaction), reply)
        });
        self.output.waiters.extend(self.db.take_waiter().map(|waiter| (call, waiter)));
        if requests.has_script {
            self.db.drain_nested_calls(|command, words, db, nanos| {
                self.output.nested_calls.push(NestedCall { call, command, words, db, nanos })
            });
        }
        if let Some((code, before)) = code.zip(bytes_before) {
            code.note_growth(self.held_bytes().saturating_sub(before));
        }
        if let Some(committed) = self.committed.filter(|_| request.is_plain_read) {
            let mut is_late = false;
            let mut look = |key: &[u8], _| is_late |= self.db.is_written_after(key, committed);
            match code {
                Some(code) => code.visit_keys(args, look).expect("its keys are known"),
                None => command.keys.of(args).for_each(|key| look(key, false)),
            }
            self.output.late_reads.extend(is_late.then_some(call));
        }
        self.output.end_reply(self.stopwatch.lap());
    }

    fn held_bytes(&mut self) -> usize {
        self.db.shards_mut().iter().map(|shard| shard.keyspace.footprint().bytes).sum()
    }

    fn finish(mut self) {
        self.enter(None);
        self.limit_bytes.inspect(|limit_bytes| self.make_room(*limit_bytes));
        let nanos_a_tick = Stopwatch::nanos_a_tick();
        for (_, time) in &mut self.output.ends[self.first_reply..] {
            *time = (*time as f64 * nanos_a_tick) as u64;
        }
        self.events.append(&mut self.db.into_events());
    }
}

/// Runs the calls that `steps` start with, on one shard, and returns how many there were.
pub(crate) fn run_calls(
    venue: Venue<'_>,
    steps: &[Step],
    shard: &mut Shard,
    output: &mut Output,
) -> usize {
    let as_call = |step: &Step| {
        if let Step::Call { call, args } = step { Some((*call, *args)) } else { None }
    };
    let calls = steps.iter().map_while(as_call);
    let count = calls.clone().count();
    output.reserve(count, shard.usual_reply_bytes);
    let requests = &venue.delivery.batch.requests;
    if let Some(effects) = shard.effects.as_mut().filter(|_| requests.may_write) {
        // Most writes are logged as they were sent, behind a line with their position.
        let logged_bytes = |(_, args)| {
            let args = requests.commands.get(args as usize);
            args.buffer().map_or(args.encoded().len(), |_| 0) + 8
        };
        effects.reserve(calls.clone().map(logged_bytes).sum());
    }
    let mut runner = CallRunner::new(venue, std::slice::from_mut(shard), output);
    runner.expect(calls.clone());
    calls.for_each(|(call, args)| runner.run(call, args));
    runner.finish();
    shard.usual_reply_bytes = output.bytes.len() / output.ends.len();
    count
}

/// Runs a meeting's calls on all its shards.
pub(crate) fn run_meeting(venue: Venue<'_>, meeting: &Meeting, shards: &mut [Shard]) -> Output {
    let (delivery, mut output) = (venue.delivery, Output::default());
    let mut runner = CallRunner::new(venue, shards, &mut output);
    runner.expect(meeting.calls.clone().filter_map(|call| {
        let Work::Command { args, .. } = delivery.batch.requests.calls[call].work else {
            return None;
        };
        Some((call as u32, args))
    }));
    let mut call = meeting.calls.start;
    while call < meeting.calls.end {
        match &delivery.batch.requests.calls[call].work {
            Work::Command { args, .. } => runner.run(call as u32, *args),
            Work::Guard { watch, end } => {
                runner.enter(Some(call as u32));
                // The guard's reply is empty if it holds.
                if runner.admit(call as u32) && !watch.holds(delivery.stamp.now_ms) {
                    runner.output.bytes.push(b'-');
                    call = *end as usize - 1;
                }
                runner.output.end_reply(0);
            }
        }
        call += 1;
    }
    runner.finish();
    output
}
