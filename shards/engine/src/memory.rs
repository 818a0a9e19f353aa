//! Holds the server to `maxmemory`. [`Memory`] says what counts, and which shard evicts.
//!
//! A command that needs memory is judged before its ticket. But a batch has many, and its parts run
//! side by side, so each is judged again when it runs. Where a batch may cross the limit, its
//! commands from there on run in order on all shards, which makes them meet the limit as they would
//! in Redis.
//!
//! After its writes a shard evicts what they added, if its victims are good enough. Otherwise a shard
//! that has better ones is rung, and writers wait if it falls behind.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use shardkeep_commands::{Command, Eviction, Flags, FoundCode, Memory, Shard};

use crate::{BatchBuilder, Hub, Listener};

/// Writers wait once the excess is this part of the limit.
const SLACK_DIVISOR: usize = 64;
const MOST_SLACK_BYTES: usize = 4 << 20;
/// Most commands add no more than this many times their length.
const GROWTH_FACTOR: usize = 8;
/// With what waits to be freed, the data may pass its peak by this much, or by a quarter.
const LEAST_GARBAGE_BYTES: usize = 64 << 20;

/// Whether a command that needs memory may run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Not yet; memory is being freed.
    Soon,
    None,
}

#[derive(Default)]
pub(crate) struct Pressure {
    /// After the limit was lowered: how much of the excess is left to the chores. Writers answer only
    /// for what they add, so they need not wait for the rest.
    arrears_bytes: AtomicUsize,
    has_waiting_writers: AtomicBool,
    unfreed_bytes: Arc<AtomicUsize>,
}

/// Counts some garbage for as long as it lives.
struct Unfreed(Arc<AtomicUsize>, usize);

impl Drop for Unfreed {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, SeqCst);
    }
}

#[inline]
pub(crate) fn may_grow(command: &Command) -> bool {
    command.flags.contains(Flags::GROWS) || (command.runs_code() && command.may_write())
}

fn slack_bytes(limit_bytes: usize) -> usize {
    (limit_bytes / SLACK_DIVISOR).min(MOST_SLACK_BYTES)
}

impl Hub {
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// 0 is no limit.
    pub fn set_memory_limit(&self, bytes: usize) {
        if self.memory.set_limit(bytes) {
            self.leave_excess_to_chores();
        }
        self.ring_cores();
    }

    /// For when the data is over the limit through no write.
    pub(crate) fn leave_excess_to_chores(&self) {
        let limit = self.memory.limit_bytes().unwrap_or(usize::MAX);
        let excess = self.memory.counted_bytes().saturating_sub(limit);
        self.pressure.arrears_bytes.store(excess, Relaxed);
    }

    /// Has each shard move all its entries to fresh memory, a slice on each turn. That fills the holes
    /// in some of the allocator's pages and empties the others.
    pub fn compact(&self) {
        self.shards.iter().for_each(|shard| shard.must_compact.store(true, Relaxed));
        self.ring_cores();
    }

    /// How often a shard has come to the end of that.
    pub fn compactions(&self) -> u64 {
        self.compactions.load(Relaxed)
    }

    pub fn is_compacting(&self) -> bool {
        self.shards.iter().any(|shard| shard.is_compacting.load(Relaxed))
    }

    /// The data that was deleted and is not freed yet.
    pub fn unfreed_bytes(&self) -> usize {
        self.pressure.unfreed_bytes.load(SeqCst)
    }

    /// Has the shard's garbage freed, away from the cores.
    #[inline]
    pub(crate) fn discard_garbage(&self, shard: &mut Shard) {
        let mut bytes = shard.keyspace.garbage_bytes();
        let mut pieces = shard.keyspace.take_garbage().into_iter().peekable();
        if bytes > 0 {
            self.pressure.unfreed_bytes.fetch_add(bytes, SeqCst);
        }
        while let Some(piece) = pieces.next() {
            let share = if pieces.peek().is_none() { std::mem::take(&mut bytes) } else { 0 };
            let unfreed = Unfreed(self.pressure.unfreed_bytes.clone(), share);
            self.environment.discard(Box::new((piece, unfreed)));
        }
    }

    /// The limit, if it holds now. A replica usually leaves it to its primary.
    #[inline]
    pub(crate) fn memory_limit(&self) -> Option<usize> {
        self.memory.limit_bytes().filter(|_| self.may_evict())
    }

    /// What a writer must bring the count back to.
    #[inline]
    pub(crate) fn writers_limit(&self, limit_bytes: usize) -> usize {
        limit_bytes.saturating_add(self.pressure.arrears_bytes.load(Relaxed))
    }

    /// Whether keys are still to be evicted.
    pub fn is_evicting(&self) -> bool {
        let (memory, eviction) = (&self.memory, self.eviction());
        let floor = |limit: usize| limit.max(memory.pinned_bytes(eviction));
        self.memory_limit().is_some_and(|limit| memory.counted_bytes() > floor(limit))
    }

    #[inline]
    pub fn room(&self) -> Room {
        match self.memory_limit() {
            Some(limit) if self.memory.counted_bytes() > limit => self.room_over_limit(limit),
            _ => self.room_beside_garbage(),
        }
    }

    #[inline]
    fn room_beside_garbage(&self) -> Room {
        let has_room = |unfreed_bytes| {
            let peak = self.memory.peak_bytes();
            self.memory.counted_bytes() + unfreed_bytes <= peak + LEAST_GARBAGE_BYTES.max(peak / 4)
        };
        let unfreed_bytes = self.unfreed_bytes();
        if unfreed_bytes == 0 || has_room(unfreed_bytes) { Room::Enough } else { Room::Soon }
    }

    fn room_over_limit(&self, limit_bytes: usize) -> Room {
        let eviction = self.eviction();
        if self.has_log_fault() || self.memory.pinned_bytes(eviction) > limit_bytes {
            return Room::None;
        } else if self.is_eviction_behind(limit_bytes) {
            self.pressure.has_waiting_writers.store(true, SeqCst);
            // The last eviction may have come before that.
            if self.is_eviction_behind(limit_bytes) {
                return Room::Soon;
            }
        }
        self.room_beside_garbage()
    }

    fn is_eviction_behind(&self, limit_bytes: usize) -> bool {
        let excess = self.memory.counted_bytes().saturating_sub(self.writers_limit(limit_bytes));
        excess > slack_bytes(limit_bytes)
    }

    /// After a shard has counted its changes and evicted what it could.
    pub(crate) fn pass_on_pressure(&self, limit_bytes: usize, eviction: Option<Eviction>) {
        let Pressure { arrears_bytes, has_waiting_writers, .. } = &self.pressure;
        let excess = self.memory.counted_bytes().saturating_sub(limit_bytes);
        if excess < arrears_bytes.load(Relaxed) {
            arrears_bytes.fetch_min(excess, Relaxed);
        }
        if has_waiting_writers.load(SeqCst)
            && (!self.is_eviction_behind(limit_bytes)
                || self.memory.pinned_bytes(eviction) > limit_bytes)
            && has_waiting_writers.swap(false, SeqCst)
        {
            self.ring_cores();
        }
        if excess > 0 && eviction.is_some() {
            self.memory.for_each_due_shard(|shard| self.environment.ring(Listener::Core(shard)));
        }
    }

    /// The call from which a batch's growing commands must run in order, if there is one.
    #[inline]
    pub(crate) fn first_call_near_limit(&self, requests: &BatchBuilder) -> Option<usize> {
        let limit = self.memory_limit().filter(|_| requests.needs_memory())?;
        let (memory, eviction) = (&self.memory, self.eviction());
        // Every other core may have a batch like it.
        let until_refusal =
            limit.saturating_sub(memory.pinned_bytes(eviction)) / self.shard_count();
        let until_waiting = self.writers_limit(limit).saturating_sub(memory.counted_bytes())
            / self.shard_count()
            + slack_bytes(limit);
        let fits = |sent: usize, ballooned: usize| {
            (sent * GROWTH_FACTOR).saturating_add(ballooned) <= until_refusal
                && sent.saturating_add(ballooned) <= until_waiting
        };
        if !requests.may_balloon && fits(requests.commands.encoded_len(), 0) {
            return None;
        }
        let mut growing = (0..requests.calls.len()).filter_map(|call| {
            let (command, args) = requests.command(call)?;
            may_grow(command).then_some((call, command, args))
        });
        let (mut sent, mut ballooned) = (0, 0_usize);
        let (call, command, args) = growing.find(|(call, command, args)| {
            let added = requests
                .code(*call)
                .map_or_else(|| command.balloon_bytes(*args), FoundCode::balloon_bytes);
            sent += args.encoded().len();
            ballooned = ballooned.saturating_add(added);
            !fits(sent, ballooned)
        })?;
        // A command by itself, on one shard, is judged there as well as anywhere.
        let is_alone = sent == args.encoded().len()
            && growing.next().is_none()
            && requests.calls[call].transaction.is_none()
            && command.keys.of(args).count() == 1;
        (!is_alone).then_some(call)
    }
}
