//! One cache line of a table.

use crate::Entry;

pub(super) const SLOTS: usize = 7;

#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct Bucket {
    /// A byte of each entry's hash, or 0 for a free slot. The last byte counts the entries that
    /// found this bucket full and went on to the next; it sticks at its maximum.
    control: [u8; SLOTS + 1],
    slots: [Option<Entry>; SLOTS],
}

impl Bucket {
    /// The slots whose tag is `tag`.
    #[inline]
    pub(super) fn matching(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
        let difference = u64::from_le_bytes(self.control) ^ u64::from_le_bytes([tag; 8]);
        let zero_bytes = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        let mut found = zero_bytes & (u64::MAX >> 8);
        std::iter::from_fn(move || {
            let slot = (found != 0).then(|| found.trailing_zeros() as usize / 8);
            found &= found.wrapping_sub(1);
            slot
        })
    }

    #[inline]
    pub(super) fn free_slot(&self) -> Option<usize> {
        self.matching(0).next()
    }

    #[inline]
    pub(super) fn get(&self, slot: usize) -> Option<&Entry> {
        self.slots[slot].as_ref()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: usize) -> Option<&mut Entry> {
        self.slots[slot].as_mut()
    }

    #[inline]
    pub(super) fn put(&mut self, slot: usize, tag: u8, entry: Entry) {
        self.control[slot] = tag;
        self.slots[slot] = Some(entry);
    }

    #[inline]
    pub(super) fn take(&mut self, slot: usize) -> Option<Entry> {
        self.control[slot] = 0;
        self.slots[slot].take()
    }

    #[inline]
    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.slots.iter().flatten()
    }

    #[inline]
    pub(super) fn entries_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.slots.iter_mut().flatten()
    }

    #[inline]
    pub(super) fn has_overflow(&self) -> bool {
        self.control[SLOTS] != 0
    }

    #[inline]
    pub(super) fn count_overflow(&mut self, change: i8) {
        if self.control[SLOTS] != u8::MAX {
            self.control[SLOTS] = self.control[SLOTS].wrapping_add_signed(change);
        }
    }

    #[inline]
    pub(super) fn prefetch_entries(&self) {
        self.entries().for_each(|entry| prefetch(entry.address()));
    }
}

/// Asks the processor to load the cache line at `address`, which need not be valid.
#[inline]
pub fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
