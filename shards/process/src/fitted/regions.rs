//! The memory of the heaps, in equal pieces that are aligned to their size.

use std::ptr::{self, NonNull};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Larger ones would waste less at their ends, but take longer to close and to open.
pub(super) const REGION_BYTES: usize = 4 << 20;
/// Enough for a mapping to be taken for heap, and so to get huge pages.
const MAPPED_REGIONS: usize = 16;

/// The addresses of the regions that no heap has.
struct Pool {
    resident: Vec<usize>,
    purged: Vec<usize>,
}

static POOL: Mutex<Pool> = Mutex::new(Pool { resident: Vec::new(), purged: Vec::new() });

fn pool() -> MutexGuard<'static, Pool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `None` if the system has no memory.
pub(super) fn take() -> Option<NonNull<u8>> {
    let mut pool = pool();
    if pool.resident.is_empty() && pool.purged.is_empty() {
        let (len, access) =
            ((MAPPED_REGIONS + 1) * REGION_BYTES, libc::PROT_READ | libc::PROT_WRITE);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping touches nothing that exists.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return None;
        }
        let first = start.expose_provenance().next_multiple_of(REGION_BYTES);
        pool.purged.extend((0..MAPPED_REGIONS).rev().map(|number| first + number * REGION_BYTES));
    }
    let address = pool.resident.pop().or_else(|| pool.purged.pop())?;
    NonNull::new(ptr::with_exposed_provenance_mut(address))
}

/// # Safety
/// `region` must come from [`take`], and is not to be used again.
pub(super) unsafe fn give_back(region: NonNull<u8>) {
    pool().resident.push(region.as_ptr().expose_provenance());
}

/// Lets the system have the memory of the unused regions.
pub(super) fn purge() {
    let next = || pool().resident.pop();
    while let Some(address) = next() {
        // SAFETY: the region is in no list and no heap meanwhile, and its contents do not matter.
        unsafe {
            libc::madvise(
                ptr::with_exposed_provenance_mut(address),
                REGION_BYTES,
                libc::MADV_DONTNEED,
            )
        };
        pool().purged.push(address);
    }
}
