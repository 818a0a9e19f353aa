//! Goes round a table a few buckets at a time, which samples it at a fraction of the cache misses
//! that random picks cost, and looks at no entry twice in a round.

use super::Table;
use super::page::prefetch_ahead;
use crate::Entry;

/// How many entries are looked at for each that is wanted, once one was found.
const LOOKS_PER_SAMPLE: usize = 16;

/// Where the next sample of a table starts. It stays usable whatever happens to the table.
#[derive(Debug, Clone, Copy, Default)]
pub struct Hand {
    page: usize,
    bucket: usize,
}

impl Table {
    /// Visits about `wanted` entries, and at least one if there is any.
    pub(crate) fn sample<'a>(
        &'a self,
        hand: &mut Hand,
        wanted: usize,
        only_expiring: bool,
        mut visit: impl FnMut(&'a Entry),
    ) {
        let (mut found, mut looked, mut buckets_left) = (0, 0, self.buckets);
        while buckets_left > 0
            && found < wanted
            && (found == 0 || looked < wanted * LOOKS_PER_SAMPLE)
        {
            hand.page %= self.pages.len();
            let page = &self.pages[hand.page];
            let rest = page.buckets.len().saturating_sub(hand.bucket);
            if rest == 0 || (only_expiring && page.due_ms == i64::MAX) {
                buckets_left = buckets_left.saturating_sub(rest);
                *hand = Hand { page: hand.page + 1, bucket: 0 };
                continue;
            }
            prefetch_ahead(&page.buckets, hand.bucket);
            for entry in page.buckets[hand.bucket].entries() {
                looked += 1;
                if !only_expiring || entry.expiry_ms().is_some() {
                    found += 1;
                    visit(entry);
                }
            }
            (hand.bucket, buckets_left) = (hand.bucket + 1, buckets_left - 1);
        }
    }
}
