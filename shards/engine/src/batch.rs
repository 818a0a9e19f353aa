//! A batch: all that one core's clients sent in one turn, and how it is split over the shards.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use shardkeep_aof::{Segment, ShardId};
use shardkeep_commands::{
    Caller, Command, Flags, Group, Merge, Route, Settings, Shard, ShardSet, Watch,
};
use shardkeep_resp::{Args, CommandList};
use shardkeep_store::Keyspace;

use crate::Listener;
use crate::ledger::{Outcome, Seal, Whom};
use crate::output::Output;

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
}

/// The commands of a batch, in the order in which they take effect.
#[derive(Default)]
pub struct BatchBuilder {
    pub(crate) commands: CommandList,
    pub(crate) calls: Vec<Call>,
    pub(crate) callers: Vec<Caller>,
    pub(crate) may_write: bool,
    pub(crate) may_grow: bool,
    pub(crate) may_balloon: bool,
    pub(crate) may_block: bool,
    pub(crate) has_script: bool,
    /// A command goes through whole shards, as KEYS does.
    has_sweep: bool,
    /// The commands are a primary's.
    pub(crate) is_relayed: bool,
    transaction: Option<u32>,
}

impl BatchBuilder {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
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

    /// Adds a data command. A blocking one must be its client's last in the batch.
    #[inline]
    pub fn call(&mut self, command: &'static Command, args: Args<'_>) {
        self.may_write |= command.may_write() || command.flags.contains(Flags::BLOCKING);
        self.may_grow |= command.flags.contains(Flags::GROWS);
        self.may_balloon |= command.may_balloon();
        self.may_block |= command.flags.contains(Flags::BLOCKING);
        self.has_script |= matches!(command.group, Group::Scripting);
        self.has_sweep |= matches!(command.route, Route::EachShard(_));
        let args = self.commands.push(args) as u32;
        self.push(Work::Command { command, args });
    }

    /// With a `watch`, the transaction's replies start with [`crate::Answers::guard_holds`].
    pub fn begin_transaction(&mut self, watch: Option<Arc<Watch>>) {
        self.transaction = Some(self.calls.len() as u32);
        if let Some(watch) = watch {
            self.push(Work::Guard { watch, end: 0 });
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
    fn push(&mut self, work: Work) {
        let caller = self.callers.len().saturating_sub(1) as u32;
        self.calls.push(Call { work, caller, transaction: self.transaction });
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
        Self {
            commands: self.commands,
            calls: self.calls,
            callers: self.callers,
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
}

#[derive(Default)]
pub(crate) struct Part {
    pub(crate) steps: Vec<Step>,
    pub(crate) output: OnceLock<Output>,
}

/// Some neighbouring calls that run together on lent shards. Whoever lends the last one runs them.
pub(crate) struct Meeting {
    pub(crate) shards: ShardSet,
    pub(crate) calls: Range<usize>,
    /// The shards wait here before the calls have run, and again after.
    pub(crate) lent: Mutex<Vec<Shard>>,
    pub(crate) output: OnceLock<Output>,
}

/// Where a call's reply will be.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    Part(ShardId),
    Meeting(u32),
    /// The range of [`Plan::split_shards`] that has the shards; for `ByKey`, that of each key.
    Split {
        merge: Merge,
        start: u32,
        end: u32,
    },
}

#[derive(Default)]
pub(crate) struct Plan {
    /// One for each shard. Those without steps are not queued.
    pub(crate) parts: Vec<Part>,
    pub(crate) meetings: Vec<Meeting>,
    pub(crate) sources: Vec<Source>,
    pub(crate) split_shards: Vec<ShardId>,
    /// The batch may reach `maxmemory` by itself.
    pub(crate) is_near_limit: bool,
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
}

impl Batch {
    /// Whether any core may run its parts.
    #[inline]
    pub(crate) fn is_light(&self) -> bool {
        let BatchBuilder { calls, commands, has_sweep, .. } = &self.requests;
        self.origin.is_some()
            && !has_sweep
            && calls.len() <= LIGHT_CALLS
            && commands.encoded_len() <= LIGHT_BYTES
    }

    /// Whom to ring when a shard has something to do for this batch.
    pub(crate) fn worker(&self) -> Whom {
        if self.is_light() { Listener::Shard } else { Listener::Core }
    }
}

impl Plan {
    /// Those that have a part.
    pub(crate) fn shards(&self) -> impl Iterator<Item = ShardId> {
        let all = ShardId::all(self.parts.len()).zip(&self.parts);
        all.filter(|(_, part)| !part.steps.is_empty()).map(|(shard, _)| shard)
    }
}
