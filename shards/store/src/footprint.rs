//! How much memory the data takes.
//!
//! Every value keeps count of its own size as it changes, and a keyspace adds those up. So the sum
//! holds no buffer of the server's, no frozen copy and nothing that waits to be freed. A value that
//! COPY made counts in full, although it shares its pages until one side is written.

use std::ops::{Add, Sub};

/// About what the allocator sets aside for `size` bytes: it has four size classes to each doubling.
#[inline]
pub fn block_bytes(size: usize) -> usize {
    let step = if size <= 128 { 16 } else { (1 << (size.ilog2() - 2)).min(4096) };
    (size + step - 1) & !(step - 1)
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
