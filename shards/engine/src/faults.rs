//! Why the log cannot take writes: a shard's own I/O failed, or its files are distrusted as a whole.

use std::sync::atomic::Ordering::{Acquire, Release};

use shardkeep_aof::{Fault, ShardId};

use crate::{Hub, Listener};

pub(crate) struct Faults {
    by_shard: Vec<Option<Fault>>,
    distrust: Option<Fault>,
    /// How often the log has been distrusted.
    distrust_count: u64,
}

impl Faults {
    pub(crate) fn new(shard_count: usize) -> Self {
        Self { by_shard: vec![None; shard_count], distrust: None, distrust_count: 0 }
    }

    fn all(&self) -> impl Iterator<Item = &Fault> {
        self.by_shard.iter().chain([&self.distrust]).flatten()
    }
}

impl Hub {
    #[inline]
    pub fn has_log_fault(&self) -> bool {
        self.has_fault.load(Acquire)
    }

    /// Why writes must be refused, if they must.
    pub fn log_fault(&self) -> Option<Fault> {
        self.faults.lock().all().max_by_key(|fault| fault.needs_rewrite).cloned()
    }

    pub(crate) fn set_log_fault(&self, shard: ShardId, fault: Option<Fault>) {
        self.change_faults(|faults| faults.by_shard[shard.index()] = fault);
    }

    /// Refuses writes until a new base holds all the data, for a cause that no shard has seen.
    pub fn distrust_log(&self, cause: String) {
        self.change_faults(|faults| {
            faults.distrust = Some(Fault { cause, needs_rewrite: true });
            faults.distrust_count += 1;
        });
    }

    /// Take it before a base's cut, for [`Self::trust_log`].
    pub fn distrust_count(&self) -> u64 {
        self.faults.lock().distrust_count
    }

    /// Ends the distrust, unless there has been a new cause since `count`.
    pub fn trust_log(&self, count: u64) {
        self.change_faults(|faults| {
            faults.distrust.take_if(|_| faults.distrust_count == count);
        });
    }

    fn change_faults(&self, change: impl FnOnce(&mut Faults)) {
        let mut faults = self.faults.lock();
        change(&mut faults);
        let has_fault = faults.all().next().is_some();
        if self.has_log_fault() && !has_fault {
            self.mark_missed_steps();
        }
        self.has_fault.store(has_fault, Release);
        drop(faults);
        self.ring_cores();
        self.environment.ring(Listener::Keeper);
    }
}
