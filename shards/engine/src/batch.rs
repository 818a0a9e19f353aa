//! A batch: all that one core's clients sent in one turn, and how it is split over the shards.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use shardkeep_aof::{Segment, ShardId};
use shardkeep_commands::{
    Caller, CodeChange, Command, Flags, FoundCode, Group, Merge, Route, Settings, Shard, ShardSet,
    Watch,
};
use shardkeep_resp::{Args, CommandList};
use shardkeep_store::Keyspace;

use crate::Listener;
use crate::ledger::{Outcome, Seal, Whom};
use crate::output::Output;
use crate::sampling::Sighting;

/// A buffer that has grown past this is not reused.
const KEPT_BYTES: usize = 4 << 20;
/// Up to here, running a batch's parts costs a core less than moving them to others and waking those.
const LIGHT_CALLS: usize = 1024;
const LIGHT_BYTES: usize = 512 * 1024;

pub(crate) enum Work {
    Command {
        command: &'static Command,
        args: u32,
    },
    /// Opens a transaction that runs only if `watch` holds. It ends before the call `end`.
    Guard {
        watch: Arc<Watch>,
        end: u32,
    },
}

pub(crate) struct Call {
    pub(crate) work: Work,
    pub(crate) caller: u32,
    /// The first call of its transaction.
    pub(crate) transaction: Option<u32>,
    /// Where [`BatchBuilder::codes`] has what it runs.
    pub(crate) code: Option<u16>,
    /// It shows nothing but some keys that are known, so it need wait only for writes to those.
    pub(crate) is_plain_read: bool,
}

/// The commands of a batch, in the order in which they take effect.
#[derive(Default)]
pub struct BatchBuilder {
    pub(crate) commands: CommandList,
    pub(crate) calls: Vec<Call>,
    pub(crate) callers: Vec<Caller>,
    pub(crate) codes: Vec<FoundCode>,
    pub(crate) may_write: bool,
    pub(crate) may_grow: bool,
    pub(crate) may_balloon: bool,
    pub(crate) may_block: bool,
    pub(crate) has_script: bool,
    pub(crate) changes_code: bool,
    pub(crate) plain_reads: usize,
    /// Its calls are expected to take long enough to be worth waking other cores.
    pub(crate) is_slow: bool,
    /// A command goes through whole shards, as KEYS does.
    has_sweep: bool,
    /// The commands are a primary's.
    pub(crate) is_relayed: bool,
    pub(crate) least_nested_nanos: Option<u64>,
    pub(crate) expires_on_reads: bool,
    transaction: Option<u32>,
}

impl BatchBuilder {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    /// How many calls there are. A transaction's guard counts as one.
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    /// Says that calls like these have been slow, so that each shard's own core should run them.
    pub fn expect_slow_calls(&mut self) {
        self.is_slow = true;
    }

    /// Asks for [`crate::Answers::last_nested_calls`]: those that take at least this long.
    pub fn keep_nested_calls(&mut self, least_nanos: u64) {
        self.least_nested_nanos = Some(least_nanos);
    }

    /// Has reads delete the expired keys that they name, for which they take a ticket as writes do.
    pub fn expire_on_reads(&mut self) {
        (self.expires_on_reads, self.may_write) = (true, true);
    }

    pub fn may_write(&self) -> bool {
        self.may_write
    }

    /// Says who sends the calls that follow.
    #[inline]
    pub fn set_caller(&mut self, caller: &Caller) {
        // Tracked reads must be reported in their place among the writes, so they take a ticket.
        self.may_write |= caller.caches;
        self.callers.push(caller.clone());
    }

    /// Adds a data command. One that may wait must be its client's last in the batch.
    #[inline]
    pub fn call(&mut self, command: &'static Command, args: Args<'_>) {
        self.may_write |= command.may_write() || command.flags.contains(Flags::BLOCKING);
        self.may_grow |= command.flags.contains(Flags::GROWS);
        self.may_balloon |= command.may_balloon();
        self.may_block |= command.flags.contains(Flags::BLOCKING);
        self.has_script |= matches!(command.group, Group::Scripting);
        self.changes_code |= command.flags.contains(Flags::CHANGES_CODE);
        self.has_sweep |= matches!(command.route, Route::EachShard(_));
        let args = self.commands.push(args) as u32;
        let is_plain_read =
            command.only_reads_its_keys() && self.callers.last().is_some_and(|it| !it.caches);
        self.plain_reads += usize::from(is_plain_read);
        self.push(Work::Command { command, args }, is_plain_read);
    }

    /// With a `watch`, the transaction's replies start with [`crate::Answers::guard_holds`].
    pub fn begin_transaction(&mut self, watch: Option<Arc<Watch>>) {
        self.transaction = Some(self.calls.len() as u32);
        if let Some(watch) = watch {
            self.push(Work::Guard { watch, end: 0 }, false);
        }
    }

    pub fn end_transaction(&mut self) {
        let (first, len) = (self.transaction.take().expect("in a transaction"), self.calls.len());
        if let Some(Call { work: Work::Guard { end, .. }, .. }) = self.calls.get_mut(first as usize)
        {
            *end = len as u32;
        }
    }

    #[inline]
    fn push(&mut self, work: Work, is_plain_read: bool) {
        let caller = self.callers.len().saturating_sub(1) as u32;
        self.calls.push(Call {
            work,
            caller,
            transaction: self.transaction,
            code: None,
            is_plain_read,
        });
    }

    /// The command at `call`, unless that is a guard.
    #[inline]
    pub(crate) fn command(&self, call: usize) -> Option<(&'static Command, Args<'_>)> {
        match self.calls[call].work {
            Work::Command { command, args } => Some((command, self.commands.get(args as usize))),
            Work::Guard { .. } => None,
        }
    }

    #[inline]
    pub(crate) fn caller(&self, call: usize) -> &Caller {
        &self.callers[self.calls[call].caller as usize]
    }

    #[inline]
    pub(crate) fn code(&self, call: usize) -> Option<&FoundCode> {
        self.calls[call].code.map(|place| &self.codes[usize::from(place)])
    }

    /// How many calls are sure to wait for the commit point.
    #[inline]
    pub(crate) fn calls_that_wait(&self) -> usize {
        self.calls.len() - self.plain_reads
    }

    /// Whether running it costs one core less than waking the others, unless it is slow.
    #[inline]
    pub(crate) fn is_small(&self) -> bool {
        !self.has_sweep
            && self.calls.len() <= LIGHT_CALLS
            && self.commands.encoded_len() <= LIGHT_BYTES
    }

    /// Whether `maxmemory` bears on it.
    #[inline]
    pub(crate) fn needs_memory(&self) -> bool {
        (self.may_grow || (self.has_script && self.may_write)) && !self.is_relayed
    }

    /// The call at `first`, or all of the transaction that starts there.
    #[inline]
    pub(crate) fn unit(&self, first: usize) -> Range<usize> {
        let rest = self.calls[first + 1..].iter();
        first..first + 1 + rest.take_while(|next| next.transaction == Some(first as u32)).count()
    }

    /// Empty, with the buffers of `self`.
    pub(crate) fn recycled(mut self) -> Self {
        if self.commands.encoded_len() > KEPT_BYTES {
            return Self::default();
        }
        self.commands.clear();
        self.calls.clear();
        self.callers.clear();
        self.codes.clear();
        Self {
            commands: self.commands,
            calls: self.calls,
            callers: self.callers,
            codes: self.codes,
            ..Self::default()
        }
    }
}

/// What a shard does at a cut.
#[derive(Default)]
pub struct Cut {
    /// Replaces the shard's data, once it has been loaded.
    pub keyspace: Option<Keyspace>,
    /// That data comes from a primary, so clients may know the data before it.
    pub is_full_sync: bool,
    pub log: LogChange,
    /// Starts a snapshot, with compression or without.
    pub snapshot_compressed: Option<bool>,
    /// The snapshot holds the keys that have expired but are not deleted yet.
    pub keeps_expired: bool,
}

#[derive(Default)]
pub enum LogChange {
    #[default]
    None,
    Switch(Segment),
    Stop,
}

pub(crate) enum Step {
    /// `args` may be this shard's piece of the call's own.
    Call {
        call: u32,
        args: u32,
    },
    Loan {
        meeting: u32,
    },
    Chore(Chore),
}

/// Work that no client asked for.
pub(crate) enum Chore {
    Cut(Box<Mutex<Cut>>),
    /// A slice of eviction and one of expiry, so that neither waits for the other.
    Reclaim,
    /// An empty frame, which holds only its time.
    MarkClock,
    /// Nothing, but that the shard leaves the pool.
    ComeHome,
}

pub(crate) struct Part {
    pub(crate) shard: ShardId,
    pub(crate) steps: Vec<Step>,
    pub(crate) output: OnceLock<Output>,
}

impl Part {
    pub(crate) fn new(shard: ShardId, steps: Vec<Step>) -> Self {
        Self { shard, steps, output: OnceLock::new() }
    }
}

/// Some neighbouring calls that run together on lent shards. Whoever lends the last one runs them.
pub(crate) struct Meeting {
    pub(crate) shards: ShardSet,
    pub(crate) calls: Range<usize>,
    /// The shards wait here before the calls have run, and again after.
    pub(crate) lent: Mutex<Vec<Shard>>,
    pub(crate) output: OnceLock<Output>,
}

/// Where a call's reply will be. Parts and meetings go by their places in the plan.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    Part(u16),
    Meeting(u32),
    /// The range of [`Plan::split_parts`] that has the parts; for `ByKey`, that of each key.
    Split {
        merge: Merge,
        start: u32,
        end: u32,
    },
}

#[derive(Default)]
pub(crate) struct Plan {
    /// One for each shard that has steps.
    pub(crate) parts: Vec<Part>,
    pub(crate) meetings: Vec<Meeting>,
    pub(crate) sources: Vec<Source>,
    pub(crate) split_parts: Vec<u16>,
    /// The batch may reach `maxmemory` by itself.
    pub(crate) is_near_limit: bool,
    /// Any core may run its parts.
    pub(crate) is_light: bool,
    /// It has no parts, and one meeting, which runs in the pool.
    pub(crate) is_pooled: bool,
    /// It holds only while these are true.
    pub(crate) sightings: Vec<Sighting>,
}

pub(crate) struct Batch {
    pub(crate) requests: BatchBuilder,
    pub(crate) plan: Plan,
    pub(crate) settings: Arc<Settings>,
    /// Who reads the replies.
    pub(crate) origin: Option<ShardId>,
    pub(crate) parts_left: AtomicUsize,
    /// Gathered from the parts, and taken to the ledger by the last of them.
    pub(crate) outcome: Mutex<Outcome>,
    /// If it may write.
    pub(crate) seal: Option<Arc<Seal>>,
    pub(crate) _code_change: Option<CodeChange>,
}

impl Batch {
    #[inline]
    pub(crate) fn new(
        requests: BatchBuilder,
        plan: Plan,
        settings: Arc<Settings>,
        origin: Option<ShardId>,
    ) -> Self {
        Self {
            parts_left: (plan.parts.len() + usize::from(plan.is_pooled)).into(),
            outcome: Mutex::default(),
            seal: requests.may_write.then(|| Arc::new(Seal::new(plan.worker()))),
            _code_change: requests.changes_code.then(|| settings.scripting.routes.begin_change()),
            requests,
            plan,
            settings,
            origin,
        }
    }

    /// Whom to ring once it has run, since some of its replies may not have to wait.
    #[inline]
    pub(crate) fn early_reader(&self) -> Option<Listener> {
        self.origin.filter(|_| self.requests.plain_reads > 0).map(Listener::Core)
    }
}

impl Plan {
    /// Whom to ring when a shard has something to do for this batch.
    #[inline]
    pub(crate) fn worker(&self) -> Whom {
        if self.is_light { Listener::Shard } else { Listener::Core }
    }
}
