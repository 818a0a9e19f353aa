//! Where the shards wait between batches that need all of them.
//!
//! Lending every shard and taking it back costs more than a script does. So a shard that such a batch has
//! borrowed stays in the *pool*, until a part of its own takes it back. The next such batch has a part only on
//! the shards that have left since, and any core can run it as soon as those are back.
//!
//! With batches A and B for the pool, and a GET on shard 2 between them: A is queued on all shards, the GET
//! takes shard 2 out once A has run, and B is queued on shard 2 alone.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use shardkeep_aof::ShardId;
use shardkeep_commands::Shard;

use crate::Listener;
use crate::hub::Places;
use crate::inbox::{Delivery, Inbox, Place};

/// A batch of this many calls is worth a wake-up. All such batches run on one core, whose caches then keep
/// the Lua state and the keys, while the others see to their clients.
const LONG_BATCH_CALLS: usize = 64;
const POOL_CORE: ShardId = ShardId(0);

/// The ledger's share: which shards are in the pool as of the newest ticket.
#[derive(Default)]
pub(crate) struct Roster {
    is_pooled: Vec<bool>,
    away: Vec<ShardId>,
    /// How many batches have been placed in the pool, and how many loans of a shard they have asked for.
    batches: Place,
    loans: u64,
}

impl Roster {
    pub(crate) fn new(shard_count: usize) -> Self {
        let away = ShardId::all(shard_count).collect();
        Self { is_pooled: vec![false; shard_count], away, ..Self::default() }
    }

    #[inline]
    pub(crate) fn batches(&self) -> Place {
        self.batches
    }

    /// The shard has got a part of its own.
    #[inline]
    pub(crate) fn release(&mut self, shard: ShardId) {
        if self.is_pooled[shard.index()] {
            self.is_pooled[shard.index()] = false;
            self.away.push(shard);
        }
    }

    /// Adds the shards that the next batch must borrow to `lenders`.
    pub(crate) fn call_in(&mut self, lenders: &mut Places) {
        self.loans += self.away.len() as u64;
        for shard in self.away.drain(..) {
            self.is_pooled[shard.index()] = true;
            lenders.push((shard, 0));
        }
    }

    /// Counts that batch. Returns how many loans the pool must have had before it runs.
    pub(crate) fn count_batch(&mut self) -> u64 {
        self.batches = self.batches.wrapping_add(1);
        self.loans
    }
}

pub(crate) struct Pool {
    state: Mutex<State>,
    /// The next batch can run, and no core has the shards.
    is_ready: AtomicBool,
}

struct State {
    /// With a blank in the place of each that is away. It is empty while a core has them.
    shards: Vec<Shard>,
    /// Each with the count of loans that it waits for.
    waiting: Inbox<(Delivery, u64)>,
    loans: u64,
    batches_run: Place,
    /// The shards that want to leave, with whom to ring once they may.
    leavers: Vec<(ShardId, Listener)>,
}

impl State {
    /// The core that had best run the next batch, if that can run, and whether no other may.
    fn next_core(&self) -> Option<(ShardId, bool)> {
        let (next, loans) = self.waiting.peek().filter(|_| !self.shards.is_empty())?;
        assert!(self.loans <= *loans, "no shard is lent for a batch behind the next");
        let origin = next.batch.origin.filter(|_| self.loans == *loans)?;
        let is_long = next.batch.requests.len() >= LONG_BATCH_CALLS;
        Some((if is_long { POOL_CORE } else { origin }, is_long))
    }
}

fn blank(id: ShardId) -> Shard {
    Shard::new(id, 0)
}

impl Pool {
    pub(crate) fn new(shard_count: usize) -> Self {
        let state = State {
            shards: ShardId::all(shard_count).map(blank).collect(),
            waiting: Inbox::default(),
            loans: 0,
            batches_run: 0,
            leavers: Vec::new(),
        };
        Self { state: Mutex::new(state), is_ready: AtomicBool::new(false) }
    }

    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.is_ready.store(state.next_core().is_some(), SeqCst);
        result
    }

    pub(crate) fn queue(&self, delivery: Delivery, loans: u64) {
        self.update(|state| state.waiting.put(delivery.stamp.pooled_before, (delivery, loans)));
    }

    pub(crate) fn lend(&self, shard: Shard) {
        self.update(|state| {
            let place = shard.id.index();
            state.shards[place] = shard;
            state.loans += 1;
        })
    }

    /// The shard, once `batches` have run. Or else `listener` is rung then.
    pub(crate) fn take_back(
        &self,
        id: ShardId,
        batches: Place,
        listener: Listener,
    ) -> Option<Shard> {
        let mut state = self.state.lock();
        if state.batches_run == batches {
            return Some(std::mem::replace(&mut state.shards[id.index()], blank(id)));
        } else if !state.leavers.iter().any(|(leaver, _)| *leaver == id) {
            state.leavers.push((id, listener));
        }
        None
    }

    /// The next batch and all shards, if it can run on `core`, which a guest leaves out.
    /// [`Self::end_batch`] must follow.
    #[inline]
    pub(crate) fn begin_batch(
        &self,
        core: Option<ShardId>,
        ring: impl Fn(Listener),
    ) -> Option<(Delivery, Vec<Shard>)> {
        if !self.is_ready.load(SeqCst) {
            return None;
        }
        let begun = self.update(|state| match state.next_core()? {
            (only, true) if Some(only) != core => Some(Err(only)),
            _ => Some(Ok((state.waiting.pop()?.0, std::mem::take(&mut state.shards)))),
        });
        begun?.inspect_err(|only| ring(Listener::Core(*only))).ok()
    }

    /// Returns the core for the next batch, if that can run. Otherwise it rings for the leavers.
    pub(crate) fn end_batch(&self, shards: Vec<Shard>, ring: impl Fn(Listener)) -> Option<ShardId> {
        let (next, leavers) = self.update(|state| {
            state.shards = shards;
            state.batches_run = state.batches_run.wrapping_add(1);
            // Whoever may leave now is missed by the next batch, which then cannot run.
            let next = state.next_core().map(|(core, _)| core);
            (next, if next.is_none() { std::mem::take(&mut state.leavers) } else { Vec::new() })
        });
        leavers.into_iter().for_each(|(_, listener)| ring(listener));
        next
    }
}
