//! Random batches on few keys, so that commands depend on each other across shards.

mod families;
mod template;

use std::ops::Range;
use std::sync::Arc;

pub use families::{Family, OTHERS, QUEUES, TYPES};
use fastrand::Rng;
use shardkeep_aof::ShardId;
use shardkeep_commands::{Caller, ClientId, Command, Flags, Table, Watch};
use shardkeep_engine::BatchBuilder;
use shardkeep_resp::{Args, CommandList};
pub use template::HALF_DONE;
use template::{Filler, pick};

use crate::features::Features;

const MOST_WAITERS: usize = 5;
const MOST_WATCHES: usize = 3;
/// A server that evicts does so between the units of a batch too. A message on this channel after each
/// unit tells the oracle where.
pub const UNIT_ENDS: &[u8] = b"unit ends";

pub struct Call {
    pub command: &'static Command,
    pub family: &'static Family,
    index: usize,
}

/// One client's WATCH, as the server has it and as the reference does.
#[derive(Clone, Default)]
pub struct Watches {
    pub server: Arc<Watch>,
    pub reference: Arc<Watch>,
}

/// What takes effect as one: a command, or a transaction. Each has a client of its own.
pub struct Unit {
    pub client: ClientId,
    pub db: u32,
    pub calls: Vec<Call>,
    pub is_transaction: bool,
    /// What its WATCH adds to, or what guards its transaction.
    pub watches: Option<Watches>,
}

#[derive(Default)]
pub struct Batch {
    pub units: Vec<Unit>,
    pub marks_unit_ends: bool,
    commands: CommandList,
}

impl Unit {
    pub fn is_guarded(&self) -> bool {
        self.is_transaction && self.watches.is_some()
    }

    pub fn may_block(&self) -> bool {
        !self.is_transaction && self.calls[0].command.flags.contains(Flags::BLOCKING)
    }

    pub fn caller(&self, side: fn(Watches) -> Arc<Watch>) -> Caller {
        let watch = self.watches.clone().map(side);
        Caller { client: self.client, db: self.db, watch, ..Caller::default() }
    }
}

impl Batch {
    pub fn args(&self, call: &Call) -> Args<'_> {
        self.commands.get(call.index)
    }

    /// Each with its places among the builder's calls, that of its guard included.
    pub fn units_with_calls(&self) -> impl Iterator<Item = (&Unit, Range<usize>)> {
        self.units.iter().scan(0, |next, unit| {
            let calls = *next..*next + usize::from(unit.is_guarded()) + unit.calls.len();
            *next = calls.end + usize::from(self.marks_unit_ends);
            Some((unit, calls))
        })
    }

    pub fn builder(&self) -> BatchBuilder {
        let mut builder = BatchBuilder::default();
        for unit in &self.units {
            let caller = unit.caller(|watches| watches.server);
            builder.set_caller(&caller);
            if unit.is_transaction {
                builder.begin_transaction(caller.watch);
            }
            unit.calls.iter().for_each(|call| builder.call(call.command, self.args(call)));
            if unit.is_transaction {
                builder.end_transaction();
            }
            if self.marks_unit_ends {
                let mark = CommandList::of(&[b"PUBLISH", UNIT_ENDS, b""]);
                builder.call(Table::get().find(b"publish").expect("it is known"), mark.get(0));
            }
        }
        builder
    }
}

/// What a batch must take into account.
#[derive(Clone, Copy)]
pub struct Circumstances {
    pub core: ShardId,
    pub may_write: bool,
    /// How many clients may be blocked.
    pub waiters: usize,
}

pub struct Workload<'a> {
    features: &'a Features,
    clients: u64,
    /// Those that no EXEC has used yet.
    watches: Vec<Watches>,
}

impl<'a> Workload<'a> {
    pub fn new(features: &'a Features) -> Self {
        Self { features, clients: 0, watches: Vec::new() }
    }

    pub fn batch(&mut self, random: &mut Rng, mut now: Circumstances) -> Batch {
        let (mut batch, mut filler) = (Batch::default(), Filler::new(random, self.features));
        // Long batches take other ways through the engine.
        let lengths = if filler.random().u8(..200) == 0 { 50..70 } else { 1..6 };
        for _ in 0..filler.random().usize(lengths) {
            let unit = self.unit(&mut filler, now, &mut batch.commands);
            now.waiters += usize::from(unit.may_block());
            batch.units.push(unit);
        }
        batch
    }

    fn unit(&mut self, filler: &mut Filler, now: Circumstances, list: &mut CommandList) -> Unit {
        self.clients += 1;
        let client = ClientId { core: now.core, number: self.clients };
        let (db, kind) = (u32::from(filler.random().u8(..5) == 0), filler.random().u8(..12));
        let mut unit = Unit { client, db, calls: Vec::new(), is_transaction: false, watches: None };
        if kind == 0 && self.features.has_watches && self.watches.len() < MOST_WATCHES {
            self.watches.push(unit.watches.insert(Watches::default()).clone());
            unit.calls.push(call(filler, &OTHERS[0], "WATCH $k $a", list));
        } else if kind >= 10 {
            (unit.is_transaction, unit.watches) = (true, self.watches.pop());
            for _ in 0..filler.random().usize(1..4) {
                let (family, template) = self.choose(filler.random(), now);
                unit.calls.push(call(filler, family, template, list));
            }
        } else {
            let (family, template) = self.choose(filler.random(), now);
            unit.calls.push(call(filler, family, template, list));
            unit.is_transaction = unit.may_block() && now.waiters >= MOST_WAITERS;
        }
        unit
    }

    fn choose(&self, random: &mut Rng, now: Circumstances) -> (&'static Family, &'static str) {
        let family = pick(random, &self.features.families);
        let is_large = self.features.has_large_values && !family.large.is_empty();
        let template = match random.u16(..1000) {
            750.. => pick(random, family.reads),
            _ if !now.may_write => pick(random, family.reads),
            0..5 => "FLUSHDB",
            5 => "FLUSHALL",
            // Of several waiters that it feeds, any may go first.
            6..18 if now.waiters <= 1 => "SWAPDB 0 1",
            18..40 if family.writes[0].starts_with("FUNCTION") => {
                pick(random, &["FUNCTION DELETE library$d", "FUNCTION FLUSH"])
            }
            18..30 if family.writes[0].starts_with("EVAL") => "SCRIPT FLUSH",
            40..110 if is_large => pick(random, family.large),
            _ => pick(random, family.writes),
        };
        (family, template)
    }
}

fn call(
    filler: &mut Filler,
    family: &'static Family,
    template: &str,
    list: &mut CommandList,
) -> Call {
    let index = filler.push(family, template, list);
    let command = Table::get().resolve(list.get(index)).ok().expect("a known command");
    Call { command, family, index }
}
