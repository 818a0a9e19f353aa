//! `maxmemory`: what counts towards it, and which shards have the best keys to evict.
//!
//! Only what lasts counts: the keys with their values and tables, and what the server took at its
//! start. Each shard adds its changes to one sum.
//!
//! A shard ranks a sample of its keys and keeps the best part as its *victims*. The rank of the last
//! of those is its *level*, and the lowest level of all shards is the *cutoff*. A shard evicts only
//! victims that are no worse than the cutoff. So shards with like keys each evict for their own writes
//! and wake nobody, and a shard with only hot keys leaves the work to the others.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicUsize};

use parking_lot::Mutex;
use shardkeep_aof::ShardId;
use shardkeep_store::Footprint;

use crate::{Eviction, Shard};

/// Without a limit, a shard adds to the sum only this often, so that cores do not fight over it.
const UNCOUNTED_BYTES: usize = 64 * 1024;

/// How good a key is to keep. The lowest goes first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(pub(crate) i64);

impl Rank {
    /// The level of a shard that has yet to look at its keys. Until it has, no other evicts.
    pub(crate) const UNKNOWN: Self = Self(i64::MIN);
    pub(crate) const EXPIRED: Self = Self(i64::MIN + 1);
    /// The level of a shard that has no key to evict.
    pub(crate) const NONE: Self = Self(i64::MAX);
}

/// Most writes change these, so they keep off the line that most only read.
#[derive(Default)]
#[repr(align(128))]
struct Sums {
    data_bytes: AtomicUsize,
    expiring_bytes: AtomicUsize,
}

pub struct Memory {
    sums: Sums,
    /// 0 is no limit.
    limit_bytes: AtomicUsize,
    startup_bytes: AtomicUsize,
    peak_bytes: AtomicUsize,
    levels: Mutex<Vec<Rank>>,
    cutoff: AtomicI64,
    /// Under a random policy: the highest rank that was evicted.
    pub(crate) last_random_rank: AtomicI64,
}

impl Memory {
    pub fn new(shard_count: usize) -> Self {
        Self {
            sums: Sums::default(),
            limit_bytes: AtomicUsize::new(0),
            startup_bytes: AtomicUsize::new(0),
            peak_bytes: AtomicUsize::new(0),
            levels: Mutex::new(vec![Rank::UNKNOWN; shard_count]),
            cutoff: AtomicI64::new(Rank::UNKNOWN.0),
            last_random_rank: AtomicI64::new(0),
        }
    }

    #[inline]
    pub fn limit_bytes(&self) -> Option<usize> {
        Some(self.limit_bytes.load(Relaxed)).filter(|bytes| *bytes > 0)
    }

    /// Returns whether that is a change.
    pub fn set_limit(&self, bytes: usize) -> bool {
        self.limit_bytes.swap(bytes, Relaxed) != bytes
    }

    pub fn startup_bytes(&self) -> usize {
        self.startup_bytes.load(Relaxed)
    }

    pub fn set_startup_bytes(&self, bytes: usize) {
        self.startup_bytes.store(bytes, Relaxed);
    }

    /// All that counts towards the limit.
    #[inline]
    pub fn counted_bytes(&self) -> usize {
        self.startup_bytes() + self.sums.data_bytes.load(SeqCst)
    }

    /// The most that has counted.
    pub fn peak_bytes(&self) -> usize {
        self.startup_bytes() + self.peak_bytes.load(Relaxed)
    }

    /// What would still count if `eviction` had taken every key that it may.
    #[inline]
    pub fn pinned_bytes(&self, eviction: Option<Eviction>) -> usize {
        match eviction {
            None => self.counted_bytes(),
            Some(Eviction { only_expiring: false, .. }) => self.startup_bytes(),
            Some(_) => self.counted_bytes().saturating_sub(self.sums.expiring_bytes.load(SeqCst)),
        }
    }

    /// Brings the shard's part of the sums up to date.
    #[inline]
    pub fn count(&self, shard: &mut Shard) {
        let (old, new) = (shard.counted, shard.keyspace.footprint());
        if old != new
            && (self.limit_bytes().is_some() || old.bytes.abs_diff(new.bytes) >= UNCOUNTED_BYTES)
        {
            shard.counted = new;
            self.replace(old, new);
        }
    }

    fn replace(&self, old: Footprint, new: Footprint) {
        let Sums { data_bytes, expiring_bytes } = &self.sums;
        // In this order, a reader in between never takes more to be pinned than is.
        let expiring_change = new.expiring_bytes.wrapping_sub(old.expiring_bytes);
        if new.expiring_bytes > old.expiring_bytes {
            expiring_bytes.fetch_add(expiring_change, SeqCst);
        }
        let change = new.bytes.wrapping_sub(old.bytes);
        let sum = data_bytes.fetch_add(change, SeqCst).wrapping_add(change);
        if new.expiring_bytes < old.expiring_bytes {
            expiring_bytes.fetch_add(expiring_change, SeqCst);
        }
        if sum > self.peak_bytes.load(Relaxed) {
            self.peak_bytes.fetch_max(sum, Relaxed);
        }
    }

    pub(crate) fn cutoff(&self) -> Rank {
        Rank(self.cutoff.load(Relaxed))
    }

    pub(crate) fn set_level(&self, shard: ShardId, level: Rank) {
        let mut levels = self.levels.lock();
        levels[shard.index()] = level;
        self.cutoff.store(levels.iter().min().expect("there is a shard").0, Relaxed);
    }

    /// Visits the shards that eviction waits for: those that set the cutoff.
    pub fn for_each_due_shard(&self, mut visit: impl FnMut(ShardId)) {
        let levels = self.levels.lock();
        let cutoff = self.cutoff();
        for (shard, level) in ShardId::all(levels.len()).zip(levels.iter()) {
            if *level == cutoff && cutoff != Rank::NONE {
                visit(shard);
            }
        }
    }
}
