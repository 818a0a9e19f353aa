//! One heap: regions that are cut into chunks, and lists of the free chunks by their size (two-level
//! segregated fit). Nothing that it does takes more than a few steps, except closing and opening a region.
//!
//! ```text
//! region:      Region | chunk... | a header of size zero
//! used chunk:  header (4) | the block
//! free chunk:  header (4) | next (8) | previous (8) | ... | size (4)
//! ```
//!
//! A header is the chunk's size and two flags. No two free chunks are neighbours. The free chunks of a
//! *closed* region are in no list, so it only empties, until the heap needs it again.

use std::ptr::{self, NonNull};

use super::regions::{self, REGION_BYTES};

const HEADER_BYTES: usize = 4;
const IS_FREE: u32 = 1;
const FOLLOWS_FREE: u32 = 2;
/// Every size is a multiple of this.
const GRAIN_BYTES: usize = 16;
const LEAST_CHUNK_BYTES: usize = 32;
/// Where the first chunk starts, so that blocks are aligned to the grain.
const FIRST_CHUNK: usize = 64 - HEADER_BYTES;
const CHUNKS_BYTES: usize = REGION_BYTES - FIRST_CHUNK - HEADER_BYTES;
/// There are two to the power of this many lists for each doubling of the size.
const LIST_BITS: u32 = 4;
const LISTS: usize = 256;
const _: () = assert!(list_of(CHUNKS_BYTES) < LISTS && size_of::<Region>() <= FIRST_CHUNK);

struct Region {
    /// The number of its heap. Any thread may read it.
    owner: usize,
    used_bytes: usize,
    is_closed: bool,
}

/// The header of a chunk, in a region of the heap that is being visited. That makes its methods sound.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Chunk(NonNull<u8>);

fn region_of(address: *mut u8) -> *mut Region {
    address.map_addr(|address| address & !(REGION_BYTES - 1)).cast()
}

impl Chunk {
    /// # Safety
    /// `block` must be a live block of the heap that is being visited.
    #[inline]
    unsafe fn of(block: *mut u8) -> Self {
        // SAFETY: its header lies just before it.
        Self(unsafe { NonNull::new_unchecked(block.sub(HEADER_BYTES)) })
    }

    #[inline]
    fn at(self, offset: isize) -> Self {
        // SAFETY: the callers go by the sizes in headers, and so stay in the region.
        Self(unsafe { self.0.offset(offset) })
    }

    #[inline]
    fn block(self) -> *mut u8 {
        self.at(HEADER_BYTES as isize).0.as_ptr()
    }

    #[inline]
    fn header(self) -> u32 {
        // SAFETY: a header is aligned and initialised, and so is the size at the end of a free chunk.
        unsafe { self.0.cast().read() }
    }

    #[inline]
    fn set_header(self, header: u32) {
        // SAFETY: as in `header`, and no live block covers it.
        unsafe { self.0.cast().write(header) }
    }

    #[inline]
    fn size(self) -> usize {
        (self.header() & !(IS_FREE | FOLLOWS_FREE)) as usize
    }

    #[inline]
    fn is_free(self) -> bool {
        self.header() & IS_FREE != 0
    }

    #[inline]
    fn following(self) -> Self {
        self.at(self.size() as isize)
    }

    /// The next and the previous in its list.
    #[inline]
    fn links(self) -> [Option<Self>; 2] {
        // SAFETY: a chunk in a list is free, and `set_link` has written both.
        unsafe { self.block().cast::<[*mut u8; 2]>().read() }.map(|it| NonNull::new(it).map(Self))
    }

    #[inline]
    fn set_link(self, which: usize, to: Option<Self>) {
        let address = to.map_or(ptr::null_mut(), |chunk| chunk.0.as_ptr());
        // SAFETY: the chunk is free, aligned, and has room for both.
        unsafe { self.block().cast::<*mut u8>().add(which).write(address) }
    }

    #[inline]
    fn is_closed(self) -> bool {
        // SAFETY: only the heap's visitor uses this field.
        unsafe { (*region_of(self.0.as_ptr())).is_closed }
    }

    /// Changes the count of its region, and returns the new one.
    #[inline]
    fn count_used(self, bytes: isize) -> usize {
        // SAFETY: as in `is_closed`.
        let used = unsafe { &mut (*region_of(self.0.as_ptr())).used_bytes };
        *used = used.wrapping_add_signed(bytes);
        *used
    }
}

const NEXT: usize = 0;
const PREVIOUS: usize = 1;

/// # Safety
/// `block` must be a live block of some heap.
#[inline]
pub(super) unsafe fn owner_of(block: *mut u8) -> usize {
    // SAFETY: the field does not change while the region has a live block.
    unsafe { (*region_of(block)).owner }
}

#[inline]
const fn list_of(size: usize) -> usize {
    let grains = size / GRAIN_BYTES;
    let shift = grains.ilog2().saturating_sub(LIST_BITS);
    ((shift as usize) << LIST_BITS) + (grains >> shift)
}

pub(super) struct Heap {
    lists: [Option<Chunk>; LISTS],
    /// A bit for each list that is not empty.
    filled: [u64; LISTS / 64],
    /// The first chunk of each region.
    open: Vec<Chunk>,
    closed: Vec<Chunk>,
    used_bytes: usize,
}

impl Heap {
    pub(super) const fn new() -> Self {
        Self {
            lists: [None; _],
            filled: [0; _],
            open: Vec::new(),
            closed: Vec::new(),
            used_bytes: 0,
        }
    }

    #[inline]
    pub(super) fn free_bytes(&self) -> usize {
        (self.open.len() + self.closed.len()) * CHUNKS_BYTES - self.used_bytes
    }

    pub(super) fn open_regions(&self) -> usize {
        self.open.len()
    }

    #[inline]
    fn link(&mut self, chunk: Chunk) {
        let list = list_of(chunk.size());
        let next = self.lists[list].replace(chunk);
        chunk.set_link(NEXT, next);
        chunk.set_link(PREVIOUS, None);
        next.inspect(|next| next.set_link(PREVIOUS, Some(chunk)));
        self.filled[list / 64] |= 1 << (list % 64);
    }

    #[inline]
    fn unlink(&mut self, chunk: Chunk) {
        let [next, previous] = chunk.links();
        next.inspect(|next| next.set_link(PREVIOUS, previous));
        if let Some(previous) = previous {
            return previous.set_link(NEXT, next);
        }
        let list = list_of(chunk.size());
        self.lists[list] = next;
        self.filled[list / 64] &= !(u64::from(next.is_none()) << (list % 64));
    }

    /// Takes a free chunk for use as part of another, and returns its size.
    #[inline]
    fn absorb(&mut self, chunk: Chunk) -> usize {
        if !chunk.is_closed() {
            self.unlink(chunk);
        }
        chunk.size()
    }

    /// Makes one free chunk of `size` bytes. Neither of its neighbours may be free.
    #[inline]
    fn release(&mut self, chunk: Chunk, size: usize) {
        chunk.set_header(size as u32 | IS_FREE);
        let following = chunk.following();
        following.at(-(HEADER_BYTES as isize)).set_header(size as u32);
        following.set_header(following.header() | FOLLOWS_FREE);
        if !chunk.is_closed() {
            self.link(chunk);
        }
    }

    /// Uses `size` of the `room` bytes from `chunk` on, of which `old_size` were in use, and frees the rest.
    #[inline]
    fn cut(&mut self, chunk: Chunk, old_size: usize, room: usize, size: usize) {
        let size = if room - size < LEAST_CHUNK_BYTES { room } else { size };
        chunk.set_header(size as u32 | chunk.header() & FOLLOWS_FREE);
        let following = chunk.following();
        if size < room {
            self.release(following, room - size);
        } else {
            following.set_header(following.header() & !FOLLOWS_FREE);
        }
        chunk.count_used(size as isize - old_size as isize);
        self.used_bytes = self.used_bytes + size - old_size;
    }

    #[inline]
    fn fit_for(&self, size: usize) -> Option<Chunk> {
        let list = list_of(size);
        // Every chunk of a later list will do. One of this list will if most blocks have the same size.
        self.lists[list].filter(|chunk| chunk.size() >= size).or_else(|| {
            let mut later = u64::MAX << (list % 64) << 1;
            (list / 64..self.filled.len()).find_map(|word| {
                let filled = self.filled[word] & std::mem::replace(&mut later, u64::MAX);
                (filled != 0).then(|| self.lists[word * 64 + filled.trailing_zeros() as usize])?
            })
        })
    }

    /// A block for `size`, which counts its header, from the memory that the heap has.
    #[inline]
    pub(super) fn allocate(&mut self, size: usize) -> Option<*mut u8> {
        debug_assert!(
            size.is_multiple_of(GRAIN_BYTES) && (LEAST_CHUNK_BYTES..CHUNKS_BYTES).contains(&size)
        );
        let chunk = self.fit_for(size).or_else(|| self.reopen().then(|| self.fit_for(size))?)?;
        self.unlink(chunk);
        self.cut(chunk, 0, chunk.size(), size);
        Some(chunk.block())
    }

    /// `owner` is the number of this heap. `None` if the system has no memory.
    pub(super) fn allocate_or_grow(&mut self, size: usize, owner: usize) -> Option<*mut u8> {
        self.allocate(size).or_else(|| {
            let start = regions::take()?;
            // SAFETY: the region is aligned, and now this heap's alone.
            unsafe { start.cast().write(Region { owner, used_bytes: 0, is_closed: false }) };
            let first = Chunk(start).at(FIRST_CHUNK as isize);
            first.at(CHUNKS_BYTES as isize).set_header(0);
            self.release(first, CHUNKS_BYTES);
            self.open.push(first);
            self.allocate(size)
        })
    }

    /// # Safety
    /// `block` must be a live block of this heap, and is not to be used again.
    #[inline]
    pub(super) unsafe fn free(&mut self, block: *mut u8) {
        // SAFETY: the caller promises it.
        let mut chunk = unsafe { Chunk::of(block) };
        debug_assert!(!chunk.is_free());
        let mut size = chunk.size();
        self.used_bytes -= size;
        let is_last = chunk.count_used(-(size as isize)) == 0;
        if chunk.following().is_free() {
            size += self.absorb(chunk.following());
        }
        if chunk.header() & FOLLOWS_FREE != 0 {
            chunk = chunk.at(-(chunk.at(-(HEADER_BYTES as isize)).header() as isize));
            size += self.absorb(chunk);
        }
        if is_last { self.drop_region(chunk) } else { self.release(chunk, size) }
    }

    #[cold]
    fn drop_region(&mut self, first: Chunk) {
        let regions = if first.is_closed() { &mut self.closed } else { &mut self.open };
        regions.swap_remove(
            regions.iter().rposition(|it| *it == first).expect("a region of this heap"),
        );
        // SAFETY: it has no live block, and none of its chunks is in a list.
        unsafe { regions::give_back(first.at(-(FIRST_CHUNK as isize)).0) };
    }

    /// False if the block cannot have `size` where it lies.
    ///
    /// # Safety
    /// `block` must be a live block of this heap.
    #[inline]
    pub(super) unsafe fn resize(&mut self, block: *mut u8, size: usize) -> bool {
        // SAFETY: the caller promises it.
        let chunk = unsafe { Chunk::of(block) };
        let spare = Some(chunk.following()).filter(|following| following.is_free());
        let room = chunk.size() + spare.map_or(0, Chunk::size);
        if room >= size {
            spare.map(|spare| self.absorb(spare));
            self.cut(chunk, chunk.size(), room, size);
        }
        room >= size
    }

    /// Closes the open region at `index`, if there is one and over an eighth of it is free. Only
    /// later regions change their places.
    pub(super) fn close_if_sparse(&mut self, index: usize) {
        if self.open.get(index).is_some_and(|first| first.count_used(0) < CHUNKS_BYTES / 8 * 7) {
            let first = self.open.swap_remove(index);
            self.set_closed(first, true);
            self.closed.push(first);
        }
    }

    /// Opens the fullest closed region. False if there is none.
    #[cold]
    fn reopen(&mut self) -> bool {
        /// Each look misses the cache.
        const LOOKS: usize = 64;
        let candidates = (0..self.closed.len()).rev().take(LOOKS);
        let Some(index) = candidates.max_by_key(|index| self.closed[*index].count_used(0)) else {
            return false;
        };
        let first = self.closed.swap_remove(index);
        self.set_closed(first, false);
        self.open.push(first);
        true
    }

    fn set_closed(&mut self, first: Chunk, is_closed: bool) {
        // SAFETY: only the heap's visitor uses this field.
        unsafe { (*region_of(first.0.as_ptr())).is_closed = is_closed };
        let chunks = std::iter::successors(Some(first), |chunk| Some(chunk.following()));
        for chunk in chunks.take_while(|chunk| chunk.size() > 0).filter(|chunk| chunk.is_free()) {
            if is_closed { self.unlink(chunk) } else { self.link(chunk) }
        }
    }
}
