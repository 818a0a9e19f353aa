//! Runs calls on the shards that a core holds: its own, or those of a meeting.

use shardkeep_aof::Position;
use shardkeep_commands::{Attendant, Db, Event, Lookahead, Shard};
use shardkeep_store::prefetch;

use crate::batch::{Meeting, Source, Step, Work};
use crate::inbox::Delivery;
use crate::output::Output;
use crate::stopwatch::Stopwatch;

const PREFETCHED_LINES: usize = 16;

pub(crate) type Events = Vec<(Position, Event)>;

/// Whoever serves the core's clients while a script runs.
pub(crate) type Attending<'a> = Option<&'a mut (dyn Attendant + 'static)>;

struct CallRunner<'a> {
    delivery: &'a Delivery,
    db: Db<'a>,
    output: &'a mut Output,
    transaction: Option<u32>,
    lookahead: Lookahead,
    stopwatch: Stopwatch,
    first_reply: usize,
}

impl<'a> CallRunner<'a> {
    fn new(
        delivery: &'a Delivery,
        shards: &'a mut [Shard],
        output: &'a mut Output,
        attendant: Attending<'a>,
    ) -> Self {
        let batch = &*delivery.batch;
        let db = Db::new(shards, batch.plan.parts.len(), &batch.settings, delivery.stamp.now_ms);
        let db = if batch.requests.is_relayed { db.following() } else { db }.attended_by(attendant);
        let (lookahead, stopwatch) = (Lookahead::default(), Stopwatch::start());
        let first_reply = output.ends.len();
        Self { delivery, db, output, transaction: None, lookahead, stopwatch, first_reply }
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

    #[inline]
    fn run(&mut self, call: u32, args: u32) {
        let (batch, requests) = (&*self.delivery.batch, &self.delivery.batch.requests);
        let (request, args) =
            (&requests.calls[call as usize], requests.commands.get(args as usize));
        let Work::Command { command, .. } = request.work else {
            unreachable!("a guard is not run")
        };
        self.enter(request.transaction);
        let caller = requests.caller(call as usize);
        self.lookahead.begin(&self.db, call);
        let is_whole = || !matches!(batch.plan.sources[call as usize], Source::Split { .. });
        self.output.add_reply(is_whole, |out| {
            self.db.execute(command, args, caller, (call, request.transaction), out)
        });
        self.output.waiters.extend(self.db.take_waiter().map(|waiter| (call, waiter)));
        self.output.end_reply(self.stopwatch.lap());
    }

    fn finish(mut self, events: &mut Events) {
        self.enter(None);
        let nanos_a_tick = self.stopwatch.nanos_a_tick();
        for (_, time) in &mut self.output.ends[self.first_reply..] {
            *time = (*time as f64 * nanos_a_tick) as u64;
        }
        events.append(&mut self.db.into_events());
    }
}

/// Runs the calls that `steps` start with, on one shard, and returns how many there were.
pub(crate) fn run_calls(
    delivery: &Delivery,
    steps: &[Step],
    shard: &mut Shard,
    output: &mut Output,
    events: &mut Events,
    attendant: Attending<'_>,
) -> usize {
    let as_call = |step: &Step| {
        if let Step::Call { call, args } = step { Some((*call, *args)) } else { None }
    };
    let calls = steps.iter().map_while(as_call);
    let count = calls.clone().count();
    output.reserve(count, shard.usual_reply_bytes);
    let requests = &delivery.batch.requests;
    if let Some(effects) = shard.effects.as_mut().filter(|_| requests.may_write) {
        // Most writes are logged as they were sent, behind a line with their position.
        let logged_bytes = |(_, args)| requests.commands.get(args as usize).encoded().len() + 8;
        effects.reserve(calls.clone().map(logged_bytes).sum());
    }
    let mut runner = CallRunner::new(delivery, std::slice::from_mut(shard), output, attendant);
    runner.expect(calls.clone());
    calls.for_each(|(call, args)| runner.run(call, args));
    runner.finish(events);
    shard.usual_reply_bytes = output.bytes.len() / output.ends.len();
    count
}

/// Runs a meeting's calls on all its shards.
pub(crate) fn run_meeting(
    delivery: &Delivery,
    meeting: &Meeting,
    shards: &mut [Shard],
    events: &mut Events,
    attendant: Attending<'_>,
) -> Output {
    let mut output = Output::default();
    let mut runner = CallRunner::new(delivery, shards, &mut output, attendant);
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
                if !watch.holds(delivery.stamp.now_ms) {
                    runner.output.bytes.push(b'-');
                    call = *end as usize - 1;
                }
                runner.output.end_reply(0);
            }
        }
        call += 1;
    }
    runner.finish(events);
    output
}
