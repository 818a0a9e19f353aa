//! The thread that keeps resident memory close to what is used, and on huge pages.

use std::time::{Duration, Instant};

use super::{Allocator, huge_pages, os};

const TICK: Duration = Duration::from_millis(100);
/// A change smaller than this is not worth a look at the heap.
const NOTABLE_BYTES: usize = 2 << 20;
/// Under load, unused memory up to this and a sixteenth is not worth the faults of taking it again.
const SPARE_BYTES: usize = 16 << 20;
const PURGE_INTERVAL_UNDER_LOAD: Duration = Duration::from_secs(1);
/// Looking for full ranges takes time in proportion to the heap, so a large one is looked at less often.
const GATHER_PAUSE_A_GIB: Duration = Duration::from_millis(50);

struct Upkeep {
    idle_ticks: u32,
    next_purge: Instant,
    used_at_purge: usize,
    unused_after_purge: usize,
    peak_since_compaction: usize,
    next_gather: Instant,
    resident_at_gather: usize,
}

pub trait Tenant {
    /// A count that stands still while it is idle.
    fn activity(&self) -> u64;
    fn is_loading(&self) -> bool;
    /// Whether all CPUs are busy with a snapshot.
    fn is_saving(&self) -> bool {
        false
    }
    /// Starts to move its data together.
    fn compact(&self);
}

pub fn keep_up_memory(tenant: &impl Tenant) {
    let (wants_huge_pages, mut last_activity) = (huge_pages::are_on_request(), 0);
    let mut upkeep = Upkeep {
        idle_ticks: 0,
        next_purge: Instant::now(),
        used_at_purge: 0,
        unused_after_purge: 0,
        peak_since_compaction: 0,
        next_gather: Instant::now(),
        resident_at_gather: 0,
    };
    loop {
        std::thread::sleep(TICK);
        if tenant.is_loading() {
            continue;
        }
        let count = tenant.activity();
        let is_idle = std::mem::replace(&mut last_activity, count) == count;
        upkeep.idle_ticks = if is_idle { upkeep.idle_ticks.saturating_add(1) } else { 0 };
        let (Some(resident), used) = (os::resident_bytes(), Allocator::used_bytes()) else {
            continue;
        };
        upkeep.peak_since_compaction = used.max(upkeep.peak_since_compaction);
        upkeep.resident_at_gather = resident.min(upkeep.resident_at_gather);
        if upkeep.is_purge_due(used, resident.saturating_sub(used)) {
            upkeep.purge(used, tenant);
        } else if wants_huge_pages {
            upkeep.gather(resident, tenant);
        }
    }
}

impl Upkeep {
    fn is_purge_due(&mut self, used: usize, unused: usize) -> bool {
        self.unused_after_purge = unused.min(self.unused_after_purge);
        // The cores let go of their empty pages in their own first idle tick, which may be later.
        (self.idle_ticks > 0 && unused > self.unused_after_purge + NOTABLE_BYTES)
            || (self.idle_ticks == 2 && Instant::now() < self.next_purge)
            || (unused > used / 16 + SPARE_BYTES && Instant::now() >= self.next_purge)
    }

    fn purge(&mut self, used: usize, tenant: &impl Tenant) {
        Allocator::purge();
        self.next_purge = Instant::now() + PURGE_INTERVAL_UNDER_LOAD;
        self.unused_after_purge = os::resident_bytes().unwrap_or(0).saturating_sub(used);
        // Keys that were deleted here and there leave holes, and no page that could be given back.
        let has_holes = self.unused_after_purge > used / 4 + SPARE_BYTES;
        let has_shrunk = self.peak_since_compaction > used + used / 4 + SPARE_BYTES;
        let is_shrinking = std::mem::replace(&mut self.used_at_purge, used) > used + used / 16;
        if has_holes && has_shrunk && !is_shrinking {
            self.peak_since_compaction = used;
            Allocator::prepare_compaction();
            tenant.compact();
        }
    }

    fn gather(&mut self, resident: usize, tenant: &impl Tenant) {
        // A thread that loses its CPU while it moves a range holds up every core that touches it.
        if resident > self.resident_at_gather + NOTABLE_BYTES
            && Instant::now() >= self.next_gather
            && huge_pages::gather_while(|| !tenant.is_saving())
        {
            self.next_gather = Instant::now() + GATHER_PAUSE_A_GIB * (resident >> 30) as u32;
            self.resident_at_gather = resident;
        }
    }
}
