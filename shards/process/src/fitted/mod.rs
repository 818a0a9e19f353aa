//! A heap that cuts each block to measure, for entries and strings of middling size.
//!
//! mimalloc has four size classes to each doubling, so it wastes up to a fifth of such a block, and
//! those are most of a cache's memory. The allocators that do not waste it either cannot give memory
//! back without a long pause, or cannot say which of it a compaction should empty.
//!
//! There are many heaps, and no thread ever waits for one. If a heap is busy, an allocation turns to
//! another, and a free is left in the heap's inbox.

mod heap;
mod regions;
#[cfg(test)]
mod tests;

use std::cell::{Cell, UnsafeCell};
use std::ptr::{self, NonNull};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use heap::Heap;
use regions::REGION_BYTES;

const HEAPS: usize = 128;
/// A heap that has this much free is used by others too, before they take new memory.
const SPARE_BYTES: usize = 2 * REGION_BYTES;
/// How many blocks one visit takes from an inbox at most.
const INBOX_BATCH: usize = 256;

#[repr(align(128))]
struct Shared {
    is_taken: AtomicBool,
    /// Blocks to be freed. Each starts with the address of the next.
    inbox: AtomicPtr<u8>,
    /// Those that were taken from there, and are not freed yet.
    opened: AtomicPtr<u8>,
    free_bytes: AtomicUsize,
    heap: UnsafeCell<Heap>,
}

// SAFETY: only the thread that has set `is_taken` uses the heap, which belongs to no thread.
unsafe impl Sync for Shared {}

static SHARED: [Shared; HEAPS] = [const {
    Shared {
        is_taken: AtomicBool::new(false),
        inbox: AtomicPtr::new(ptr::null_mut()),
        opened: AtomicPtr::new(ptr::null_mut()),
        free_bytes: AtomicUsize::new(0),
        heap: UnsafeCell::new(Heap::new()),
    }
}; HEAPS];
/// No heap from this number on has been used.
static USED_HEAPS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The heap that served this thread last.
    static CURRENT: Cell<usize> = const { Cell::new(0) };
}

impl Shared {
    /// `None` if the heap is busy.
    #[inline]
    fn visit<T>(&self, work: impl FnOnce(&mut Heap) -> T) -> Option<T> {
        if self.is_taken.load(Relaxed) || self.is_taken.swap(true, Acquire) {
            return None;
        }
        // SAFETY: this thread has set `is_taken`.
        let heap = unsafe { &mut *self.heap.get() };
        if self.has_mail() {
            self.read_inbox(heap);
        }
        let result = work(heap);
        self.free_bytes.store(heap.free_bytes(), Relaxed);
        self.is_taken.store(false, Release);
        Some(result)
    }

    #[inline]
    fn has_mail(&self) -> bool {
        !self.opened.load(Relaxed).is_null() || !self.inbox.load(Relaxed).is_null()
    }

    #[cold]
    fn read_inbox(&self, heap: &mut Heap) {
        let mut next = self.opened.load(Relaxed);
        if next.is_null() {
            next = self.inbox.swap(ptr::null_mut(), Acquire);
        }
        for _ in 0..INBOX_BATCH {
            let Some(block) = NonNull::new(next) else { break };
            // SAFETY: `post` got it as a live block of this heap, and wrote the address into it.
            unsafe {
                next = block.cast().read();
                heap.free(block.as_ptr());
            }
        }
        self.opened.store(next, Relaxed);
    }

    /// # Safety
    /// `block` must be a live block of this heap, and is not to be used again.
    #[cold]
    unsafe fn post(&self, block: *mut u8) {
        _ = self.inbox.fetch_update(Release, Relaxed, |next| {
            // SAFETY: a block is aligned and large enough for an address.
            unsafe { block.cast::<*mut u8>().write(next) };
            Some(block)
        });
    }

    /// For the thread that looks after the memory, which may wait.
    fn visit_soon<T>(&self, mut work: impl FnMut(&mut Heap) -> T) -> T {
        loop {
            match self.visit(&mut work) {
                Some(result) => return result,
                None => std::thread::yield_now(),
            }
        }
    }
}

fn used_heaps() -> &'static [Shared] {
    &SHARED[..USED_HEAPS.load(Relaxed)]
}

/// It must not allocate.
fn processors() -> usize {
    static COUNT: OnceLock<usize> = OnceLock::new();
    // SAFETY: it takes no pointers.
    *COUNT.get_or_init(|| unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }.max(1) as usize)
}

/// `size` must come from [`shardkeep_store::fitted_bytes`]. Null if the system has no memory.
#[inline]
pub(crate) fn allocate(size: usize) -> *mut u8 {
    match SHARED[CURRENT.get()].visit(|heap| heap.allocate(size)) {
        Some(Some(block)) => block,
        visited => allocate_elsewhere(size, visited.is_none()),
    }
}

#[cold]
fn allocate_elsewhere(size: usize, was_busy: bool) -> *mut u8 {
    let (current, used) = (CURRENT.get(), used_heaps().len());
    for number in (1..used).map(|step| (current + step) % used) {
        if SHARED[number].free_bytes.load(Relaxed) >= SPARE_BYTES
            && let Some(Some(block)) = SHARED[number].visit(|heap| heap.allocate(size))
        {
            CURRENT.set(number);
            return block;
        }
    }
    // Threads that meet move apart, so there come to be about as many heaps as busy threads.
    let most = (used + 1).min(processors() + 1).min(HEAPS);
    let mut number = (current + usize::from(was_busy)) % most;
    loop {
        USED_HEAPS.fetch_max(number + 1, Relaxed);
        if let Some(block) = SHARED[number].visit(|heap| heap.allocate_or_grow(size, number)) {
            CURRENT.set(number);
            return block.unwrap_or(ptr::null_mut());
        }
        number = (number + 1) % HEAPS;
    }
}

/// # Safety
/// `block` must be a live block from [`allocate`], and is not to be used again.
#[inline]
pub(crate) unsafe fn free(block: *mut u8) {
    // SAFETY: the block is live, and goes to the heap that it came from.
    unsafe {
        let shared = &SHARED[heap::owner_of(block)];
        if shared.visit(|heap| heap.free(block)).is_none() {
            shared.post(block);
        }
    }
}

/// Gives a block a new size, as for [`allocate`], if that can be done where it lies.
///
/// # Safety
/// `block` must be a live block from [`allocate`].
#[inline]
pub(crate) unsafe fn resize(block: *mut u8, size: usize) -> bool {
    // SAFETY: as in `free`.
    unsafe { SHARED[heap::owner_of(block)].visit(|heap| heap.resize(block, size)) == Some(true) }
}

/// Gives the empty regions back to the system.
pub(crate) fn purge() {
    for shared in used_heaps() {
        while shared.has_mail() {
            shared.visit_soon(|_| {});
        }
    }
    regions::purge();
}

/// Keeps new blocks out of the sparse regions for as long as the others have room.
pub(crate) fn close_sparse_regions() {
    for shared in used_heaps() {
        // One region at a time, so that the heap is never busy for long.
        for index in (0..shared.visit_soon(|heap| heap.open_regions())).rev() {
            shared.visit_soon(|heap| heap.close_if_sparse(index));
        }
    }
}
