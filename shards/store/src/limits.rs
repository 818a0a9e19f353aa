//! How large a collection may get in each of Redis's compact encodings.
//!
//! Within its limits a collection is always packed, and so keeps its order. Values are built on many
//! threads and move between shards, so the limits hold for the whole process.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};

/// Redis's own bound on a listpack, whatever the directives say.
const MOST_PACKED_BYTES: usize = 1 << 30;
/// A collection that is past its limits stays packed up to these, and only says that it is not.
const SMALL: PackedLimit = PackedLimit { entries: 128, value_bytes: 255 };
const SMALL_BYTES: usize = 2048;

/// A pair of directives such as `hash-max-listpack-entries` and `hash-max-listpack-value`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PackedLimit {
    pub entries: usize,
    pub value_bytes: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EncodingLimits {
    pub hash: PackedLimit,
    pub set: PackedLimit,
    pub sorted_set: PackedLimit,
    pub intset_entries: usize,
    /// As `list-max-listpack-size`: a number of elements, or from -1 for 4 KiB to -5 for 64 KiB.
    pub list_size: i64,
}

impl EncodingLimits {
    pub const DEFAULT: Self = Self {
        hash: PackedLimit { entries: 512, value_bytes: 64 },
        set: PackedLimit { entries: 128, value_bytes: 64 },
        sorted_set: PackedLimit { entries: 128, value_bytes: 64 },
        intset_entries: 512,
        list_size: -2,
    };

    /// They hold for each collection from its next write on.
    pub fn apply(self) {
        for (kept, new) in [(&HASH, self.hash), (&SET, self.set), (&SORTED_SET, self.sorted_set)] {
            kept.entries.store(new.entries, Relaxed);
            kept.value_bytes.store(new.value_bytes, Relaxed);
        }
        INTSET_ENTRIES.store(self.intset_entries, Relaxed);
        LIST_SIZE.store(self.list_size, Relaxed);
    }
}

pub(crate) static HASH: Limit = Limit::new(EncodingLimits::DEFAULT.hash);
pub(crate) static SET: Limit = Limit::new(EncodingLimits::DEFAULT.set);
pub(crate) static SORTED_SET: Limit = Limit::new(EncodingLimits::DEFAULT.sorted_set);
static INTSET_ENTRIES: AtomicUsize = AtomicUsize::new(EncodingLimits::DEFAULT.intset_entries);
static LIST_SIZE: AtomicI64 = AtomicI64::new(EncodingLimits::DEFAULT.list_size);

pub(crate) struct Limit {
    entries: AtomicUsize,
    value_bytes: AtomicUsize,
}

/// What a collection must be stored as.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Fit {
    #[default]
    Packed,
    /// Packed, although Redis would have a table.
    Outgrown,
    Paged,
}

impl Limit {
    const fn new(PackedLimit { entries, value_bytes }: PackedLimit) -> Self {
        Self { entries: AtomicUsize::new(entries), value_bytes: AtomicUsize::new(value_bytes) }
    }

    /// For a collection that was `before` and has `bytes`, once it has `count` entries and a text of
    /// `text_bytes`.
    #[inline]
    pub(crate) fn fit(&self, before: Fit, bytes: usize, count: usize, text_bytes: usize) -> Fit {
        if before == Fit::Packed
            && count <= self.entries.load(Relaxed)
            && text_bytes <= self.value_bytes.load(Relaxed)
            && bytes + 2 * text_bytes <= MOST_PACKED_BYTES
        {
            Fit::Packed
        } else if count <= SMALL.entries && text_bytes <= SMALL.value_bytes && bytes <= SMALL_BYTES
        {
            Fit::Outgrown
        } else {
            Fit::Paged
        }
    }
}

#[inline]
pub(crate) fn intset_entries() -> usize {
    INTSET_ENTRIES.load(Relaxed).min(MOST_PACKED_BYTES / 16)
}

/// How many elements and bytes a packed list may have. The bytes also bound a page of a large one.
#[inline]
pub(crate) fn list() -> (usize, usize) {
    let (entries, bytes) = match LIST_SIZE.load(Relaxed) {
        entries @ 0.. => (entries.max(1) as usize, 8192),
        doublings => (usize::MAX, 2048 << doublings.unsigned_abs().min(5)),
    };
    // In Redis each element takes two bytes at least.
    (entries.min(bytes / 2), bytes)
}
