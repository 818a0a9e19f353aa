//! A small open-addressed table for the entries whose hashes share a prefix.

use super::bucket::{Bucket, SLOTS};
use crate::{Entry, KeyHash};

/// One short of a power of two, so that a page with the allocator's padding is exactly 16 KiB.
/// At 8 KiB the allocator would waste an eighth.
pub(super) const FULL_BUCKETS: usize = 255;

const BURST_BUCKETS: usize = 4;

/// A bucket and a slot in it.
pub(super) type Place = (usize, usize);

pub(super) struct Page {
    pub(super) buckets: Box<[Bucket]>,
    pub(super) len: u32,
    /// The first position that the page covers, and how many leading bits all of them share.
    pub(super) start: u32,
    pub(super) depth: u8,
    /// Nothing in the page is due before this.
    pub(super) due_ms: i64,
}

impl Page {
    pub(super) fn new(start: u32, depth: u8, buckets: usize) -> Self {
        let buckets = std::iter::repeat_with(Bucket::default).take(buckets).collect();
        Self { buckets, len: 0, start, depth, due_ms: i64::MAX }
    }

    /// How many positions the page covers.
    #[inline]
    pub(super) fn span(&self) -> u64 {
        1 << (32 - self.depth)
    }

    pub(super) fn end(&self) -> u64 {
        u64::from(self.start) + self.span()
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.buckets.len() * (SLOTS - 1)
    }

    /// Where the search for a position starts. It rises with the position, which lets a scan go
    /// bucket by bucket.
    #[inline]
    pub(super) fn home(&self, position: u32) -> usize {
        ((u64::from(position - self.start) * self.buckets.len() as u64) >> (32 - self.depth))
            as usize
    }

    /// The first position whose home is after `bucket`.
    pub(super) fn end_of_home(&self, bucket: usize) -> u64 {
        u64::from(self.start)
            + ((bucket as u64 + 1) * self.span()).div_ceil(self.buckets.len() as u64)
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    /// Visits the entries from the position `from` up to the one that is returned, about `wanted`.
    #[inline]
    pub(super) fn scan<'a>(
        &'a self,
        from: u32,
        wanted: usize,
        mut visit: impl FnMut(&'a Entry),
    ) -> u64 {
        let (first, count) = (self.home(from), self.buckets.len());
        let homes =
            (wanted.saturating_mul(count) / self.len.max(1) as usize).clamp(1, count - first);
        let range = u64::from(from)..self.end_of_home(first + homes - 1);
        self.buckets[first..first + homes]
            .iter()
            .take(2 * BURST_BUCKETS)
            .for_each(Bucket::prefetch_entries);
        // Only the buckets into which others overflow at either edge have entries of other positions.
        let (mut at, mut is_at_start) = (first, true);
        for step in 0..count {
            let bucket = &self.buckets[at];
            prefetch_ahead(&self.buckets[..first + homes], at);
            let is_inside = |entry: &&Entry| {
                (!is_at_start && step < homes)
                    || range.contains(&KeyHash::of(entry.key()).position().into())
            };
            bucket.entries().filter(is_inside).for_each(&mut visit);
            if !bucket.has_overflow() && step + 1 >= homes {
                break;
            }
            (at, is_at_start) = (self.after(at), is_at_start && bucket.has_overflow());
        }
        range.end
    }

    #[inline]
    pub(super) fn find(&self, hash: KeyHash, key: &[u8]) -> Option<(Place, &Entry)> {
        self.find_by(hash, |entry| entry.key() == key)
    }

    #[inline]
    pub(super) fn find_by(
        &self,
        hash: KeyHash,
        is_it: impl Fn(&Entry) -> bool,
    ) -> Option<(Place, &Entry)> {
        let mut at = self.home(hash.position());
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[at];
            for slot in bucket.matching(hash.tag()) {
                if let Some(entry) = bucket.get(slot).filter(|entry| is_it(entry)) {
                    return Some(((at, slot), entry));
                }
            }
            if !bucket.has_overflow() {
                break;
            }
            at = self.after(at);
        }
        None
    }

    /// The key must be absent, and a slot free.
    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, entry: Entry) -> Place {
        let due_ms = entry.due_ms();
        self.insert_due(hash, entry, due_ms)
    }

    #[inline]
    pub(super) fn insert_due(&mut self, hash: KeyHash, entry: Entry, due_ms: i64) -> Place {
        self.len += 1;
        self.due_ms = self.due_ms.min(due_ms);
        let mut at = self.home(hash.position());
        let buckets = &mut self.buckets;
        loop {
            if let Some(slot) = buckets[at].free_slot() {
                buckets[at].put(slot, hash.tag(), entry);
                return (at, slot);
            }
            buckets[at].count_overflow(1);
            at = if at + 1 == buckets.len() { 0 } else { at + 1 };
        }
    }

    pub(super) fn remove(&mut self, hash: KeyHash, (bucket, slot): Place) -> Entry {
        let mut at = self.home(hash.position());
        while at != bucket {
            self.buckets[at].count_overflow(-1);
            at = self.after(at);
        }
        self.len -= 1;
        self.buckets[bucket].take(slot).expect("the place was just found")
    }

    /// Hands every entry to `receive`, with its hash.
    pub(super) fn drain(mut self, mut receive: impl FnMut(KeyHash, Entry)) {
        let buckets = &mut self.buckets;
        for at in 0..buckets.len() {
            prefetch_ahead(buckets, at);
            for entry in (0..SLOTS).filter_map(|slot| buckets[at].take(slot)) {
                receive(KeyHash::of(entry.key()), entry);
            }
        }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.buckets.iter().enumerate().flat_map(|(at, bucket)| {
            prefetch_ahead(&self.buckets, at);
            bucket.entries()
        })
    }
}

/// For a walk through the entries that has come to the bucket `at`. Prefetches in a burst have their
/// addresses translated together.
#[inline]
pub(super) fn prefetch_ahead(buckets: &[Bucket], at: usize) {
    if at.is_multiple_of(BURST_BUCKETS) {
        let ahead = buckets.iter().skip(at + BURST_BUCKETS).take(BURST_BUCKETS);
        ahead.for_each(Bucket::prefetch_entries);
    }
}
