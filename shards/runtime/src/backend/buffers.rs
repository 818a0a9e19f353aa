//! The buffers that the kernel picks from when a socket has data.

use std::io;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Release;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

pub(super) const GROUP: u16 = 0;
const COUNT: u16 = 256;
/// The kernel takes buffers in turn, so it gets only as many as it turns out to need: they stay in
/// the cache, and the others are never resident.
const FIRST_COUNT: u16 = 16;
const BUFFER_BYTES: usize = 16 * 1024;
const RING_BYTES: usize = COUNT as usize * size_of::<BufRingEntry>();

/// One mapping: the ring of free buffers, then the buffers. It is never unmapped, since the kernel
/// may write to it for as long as the core runs; nor does it count against `maxmemory`.
pub(super) struct ReceiveBuffers {
    start: NonNull<u8>,
    tail: u16,
    in_use: u16,
    lent: Option<u16>,
}

impl ReceiveBuffers {
    pub(super) fn register(ring: &IoUring) -> io::Result<Self> {
        let size = RING_BYTES + usize::from(COUNT) * BUFFER_BYTES;
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new anonymous mapping touches no existing memory.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), size, access, flags, -1, 0) };
        let start = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED);
        let start = start.ok_or_else(io::Error::last_os_error)?;
        let mut buffers = Self { start, tail: 0, in_use: 0, lent: None };
        // SAFETY: the ring's memory is page-aligned, zeroed, and stays mapped for ever.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(
                buffers.start.as_ptr() as u64,
                COUNT,
                GROUP,
                0,
            )?
        };
        buffers.grow();
        Ok(buffers)
    }

    /// For when they have run out.
    pub(super) fn grow(&mut self) {
        let count = (2 * self.in_use).clamp(FIRST_COUNT, COUNT);
        (std::mem::replace(&mut self.in_use, count)..count).for_each(|id| self.give_back(id));
    }

    fn address(&self, id: u16) -> *mut u8 {
        assert!(id < COUNT);
        self.start.as_ptr().wrapping_add(RING_BYTES + usize::from(id) * BUFFER_BYTES)
    }

    /// Lends out the bytes of a completion, until [`Self::take_back`].
    ///
    /// # Safety
    /// The kernel must have reported `len` bytes in buffer `id`, and this must be the only call for
    /// that report.
    #[inline]
    pub(super) unsafe fn lend(&mut self, id: u16, len: usize) -> &[u8] {
        assert!(self.lent.replace(id).is_none(), "one buffer is lent at a time");
        // SAFETY: the kernel has written these bytes, and leaves them alone until `give_back`.
        unsafe { std::slice::from_raw_parts(self.address(id), len) }
    }

    /// Returns the lent buffer to the kernel.
    #[inline]
    pub(super) fn take_back(&mut self) {
        self.lent.take().inspect(|id| self.give_back(*id));
    }

    fn give_back(&mut self, id: u16) {
        let entries = self.start.as_ptr().cast::<BufRingEntry>();
        // SAFETY: the index lies in the ring. The kernel reads an entry only after the tail has
        // passed it, and the tail, which it shares, is written atomically.
        unsafe {
            let entry = &mut *entries.add(usize::from(self.tail % COUNT));
            entry.set_addr(self.address(id) as u64);
            entry.set_len(BUFFER_BYTES as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()).store(self.tail, Release);
        }
    }
}
