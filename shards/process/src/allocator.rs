//! mimalloc, and a heap of our own for middling entries, with a count of the bytes in use for INFO and for giving memory back.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use libmimalloc_sys as mi;
use shardkeep_store::fitted_bytes;

use crate::fitted;

/// A thread adds to the shared count only this often, so that cores do not fight over it.
const UNCOUNTED_BYTES: isize = 16 * 1024;
/// What every block is aligned to without asking.
const NATURAL_ALIGNMENT: usize = 8;

/// `mi_option_purge_delay`, which the bindings do not name. Turning it off would stop `purge` too.
const OPTION_PURGE_DELAY: mi::mi_option_t = 15;
const PURGE_DELAY_MS: libc::c_long = 3_600_000;

static USED: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static UNCOUNTED: Cell<isize> = const { Cell::new(0) };
}

pub struct Allocator;

#[inline]
fn allocated_bytes(layout: Layout) -> isize {
    shardkeep_store::allocated_bytes(layout) as isize
}

#[inline]
fn count(bytes: isize) {
    UNCOUNTED.set(UNCOUNTED.get() + bytes);
    if UNCOUNTED.get().abs() >= UNCOUNTED_BYTES {
        Allocator::settle();
    }
}

impl Allocator {
    pub fn used_bytes() -> usize {
        (USED.load(Relaxed) + UNCOUNTED.get()).max(0) as usize
    }

    pub fn peak_bytes() -> usize {
        (PEAK.load(Relaxed) as usize).max(Self::used_bytes())
    }

    /// Brings this thread's share of the count up to date. A thread must call it before it ends.
    pub fn settle() {
        let bytes = UNCOUNTED.take();
        let used = USED.fetch_add(bytes, Relaxed) + bytes;
        if used > PEAK.load(Relaxed) {
            PEAK.store(used, Relaxed);
        }
    }

    /// Keeps mimalloc from giving memory back by itself. It would do so inside a `free` on a core,
    /// which can then take tens of milliseconds.
    pub fn leave_purging_to_us() {
        // SAFETY: it takes no pointers, and no other thread runs yet.
        unsafe { mi::mi_option_set(OPTION_PURGE_DELAY, PURGE_DELAY_MS) };
    }

    /// Lets go of this thread's empty pages, so that [`Self::purge`] can find them.
    pub fn release_empty_pages() {
        // SAFETY: it takes no pointers, and may be called at any time.
        unsafe { mi::mi_collect(false) };
    }

    /// Gives unused memory back to the system. It may be slow.
    pub fn purge() {
        // SAFETY: as in `release_empty_pages`.
        unsafe { mi::mi_collect(true) };
        fitted::purge();
    }

    /// Keeps new entries out of sparse memory, so that moving all entries empties it.
    pub(crate) fn prepare_compaction() {
        fitted::close_sparse_regions();
    }
}

// SAFETY: a layout alone decides which of the two heaps has its block, both give the size and alignment
// asked for, and counting allocates nothing.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(allocated_bytes(layout));
        if let Some(size) = fitted_bytes(layout) {
            return fitted::allocate(size);
        }
        // SAFETY: any size is allowed, and a layout's alignment is a power of two.
        unsafe {
            match layout.align() {
                ..=NATURAL_ALIGNMENT => mi::mi_malloc(layout.size()).cast(),
                align => mi::mi_malloc_aligned(layout.size(), align).cast(),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-allocated_bytes(layout));
        // SAFETY: the caller passes a live block, which came from the heap for its layout.
        unsafe {
            match fitted_bytes(layout) {
                Some(_) => fitted::free(block),
                None => mi::mi_free(block.cast()),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises a size that makes a layout. The rest is as in `alloc` and
        // `dealloc`, and a new block cannot overlap the old one.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, layout.align());
            let resized = match (fitted_bytes(layout), fitted_bytes(new), layout.align()) {
                (None, None, ..=NATURAL_ALIGNMENT) => mi::mi_realloc(block.cast(), size).cast(),
                (None, None, align) => mi::mi_realloc_aligned(block.cast(), size, align).cast(),
                (Some(old), Some(new), _) if old == new || fitted::resize(block, new) => block,
                _ => {
                    let moved = self.alloc(new);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                        self.dealloc(block, layout);
                    }
                    return moved;
                }
            };
            count(allocated_bytes(new) - allocated_bytes(layout));
            resized
        }
    }
}
