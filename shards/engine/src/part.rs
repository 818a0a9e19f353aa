//! Runs calls on the shards that a core holds: its own, or those of a meeting.

use std::time::Instant;

use shardkeep_aof::Position;
use shardkeep_commands::{Attendant, Db, Event, Shard};

use crate::batch::{Meeting, Output, Step, Work};
use crate::inbox::Delivery;

/// How many calls' keys are prefetched together.
const PREFETCH_CALLS: usize = 24;

pub(crate) type Events = Vec<(Position, Event)>;

/// Whoever serves the core's clients while a script runs.
pub(crate) type Attending<'a> = Option<&'a mut (dyn Attendant + 'static)>;

struct CallRunner<'a> {
    delivery: &'a Delivery,
    db: Db<'a>,
    output: &'a mut Output,
    transaction: Option<u32>,
    last_end: Instant,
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
        Self { delivery, db, output, transaction: None, last_end: Instant::now() }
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
        let requests = &self.delivery.batch.requests;
        let (request, args) =
            (&requests.calls[call as usize], requests.commands.get(args as usize));
        let Work::Command { command, .. } = request.work else {
            unreachable!("a guard is not run")
        };
        self.enter(request.transaction);
        let caller = requests.caller(call as usize);
        self.db.execute(command, args, caller, (call, request.transaction), &mut self.output.bytes);
        self.output.waiters.extend(self.db.take_waiter().map(|waiter| (call, waiter)));
        let start = std::mem::replace(&mut self.last_end, Instant::now());
        self.output.ends.push((self.output.bytes.len(), (self.last_end - start).as_nanos() as u64));
    }

    fn finish(mut self, events: &mut Events) {
        self.enter(None);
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
    let requests = &delivery.batch.requests;
    let as_call = |step: &Step| {
        if let Step::Call { call, args } = step { Some((*call, *args)) } else { None }
    };
    let count = steps.iter().map_while(as_call).count();
    output.ends.reserve(count);
    output.bytes.reserve(count * 8);
    let mut runner = CallRunner::new(delivery, std::slice::from_mut(shard), output, attendant);
    for group in steps[..count].chunks(PREFETCH_CALLS) {
        let calls = group.iter().filter_map(as_call);
        if count > 1 {
            runner.db.prefetch(calls.clone().flat_map(|(call, args)| {
                let (db, args) =
                    (requests.caller(call as usize).db, requests.commands.get(args as usize));
                let Work::Command { command, .. } = requests.calls[call as usize].work else {
                    unreachable!()
                };
                command.keys.of(args).map(move |key| (db, key))
            }));
        }
        calls.for_each(|(call, args)| runner.run(call, args));
    }
    runner.finish(events);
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
                runner.output.ends.push((runner.output.bytes.len(), 0));
            }
        }
        call += 1;
    }
    runner.finish(events);
    output
}
