//! How much memory the data takes.
//!
//! Every value keeps count of its own size as it changes, and a keyspace adds those up. So the sum
//! holds no buffer of the server's, no frozen copy and nothing that waits to be freed. A value that
//! COPY made counts in full, although it shares its pages until one side is written.

use std::alloc::Layout;
use std::ops::{Add, Sub};

use shardkeep_resp::SHARED_BYTES;

/// A compaction leaves longer blocks alone. They have pages of their own, and so leave no holes.
pub(crate) const MOST_RELOCATED_BYTES: usize = 512 * 1024;

/// About what the allocator sets aside for `size` bytes: it has four size classes to each doubling.
#[inline]
pub fn block_bytes(size: usize) -> usize {
    let step = if size <= 128 { 16 } else { (1 << (size.ilog2() - 2)).min(4096) };
    (size + step - 1) & !(step - 1)
}

/// Entries ask for this alignment and hardly anything else does, so an allocator can tell them by it.
pub(crate) const ENTRY_ALIGNMENT: usize = 4;

/// What a block takes where the allocator cuts it to measure, with its header. That is done for an
/// entry, unless it is so small that the size classes are as close, and for a long buffer of an odd
/// size, which is most likely a string.
#[inline]
pub fn fitted_bytes(layout: Layout) -> Option<usize> {
    const HEADER_BYTES: usize = 4;
    // The steps leave a collection room to change a little without moving.
    let step = match (layout.size(), layout.align()) {
        (..=128, _) => return None,
        (..1024, ENTRY_ALIGNMENT) => 16,
        (..=MOST_RELOCATED_BYTES, ENTRY_ALIGNMENT) => 32,
        (size @ SHARED_BYTES..=MOST_RELOCATED_BYTES, 1) if !size.is_multiple_of(4096) => 32,
        _ => return None,
    };
    Some((layout.size() + HEADER_BYTES + step - 1) & !(step - 1))
}

/// About what the server's allocator sets aside for a buffer of `capacity` bytes.
#[inline]
pub(crate) fn buffer_bytes(capacity: usize) -> usize {
    allocated_bytes(Layout::array::<u8>(capacity).expect("it was allocated"))
}

/// About what the server's allocator sets aside for `layout`.
#[inline]
pub fn allocated_bytes(layout: Layout) -> usize {
    fitted_bytes(layout).unwrap_or_else(|| block_bytes(layout.size()))
}

/// The memory of some keys, with their values and tables.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Footprint {
    pub bytes: usize,
    /// The part that belongs to keys with an expiry.
    pub expiring_bytes: usize,
}

impl Add for Footprint {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        let expiring_bytes = self.expiring_bytes + other.expiring_bytes;
        Self { bytes: self.bytes + other.bytes, expiring_bytes }
    }
}

impl Sub for Footprint {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        let expiring_bytes = self.expiring_bytes - other.expiring_bytes;
        Self { bytes: self.bytes - other.bytes, expiring_bytes }
    }
}
