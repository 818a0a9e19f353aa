//! Builds a large table at once.
//!
//! Inserting in the order of a file would miss the cache for every bucket, and read every entry
//! again at each split. So entries are first dealt into bins by hash, and each bin then fills a few
//! neighbouring pages that have their final shape.

use super::bucket::{SLOTS, prefetch};
use super::page::{FULL_BUCKETS, Page};
use super::{MAX_DEPTH, Table};
use crate::{Entry, KeyHash};

const BIN_BITS: u32 = 8;
/// A chunk is as large as a page, so that the pages can take the memory of the bins before them.
const CHUNK_ENTRIES: usize = FULL_BUCKETS * 4;
const PREFETCH_ENTRIES: usize = 16;

type Chunk = Vec<(KeyHash, Entry)>;

#[derive(Default)]
struct Bin {
    full: Vec<Chunk>,
    last: Chunk,
    has_deadlines: bool,
}

pub(crate) struct Intake {
    bins: Vec<Bin>,
    len: usize,
}

impl Intake {
    pub(crate) fn starting_with(table: Table) -> Self {
        let bins = std::iter::repeat_with(Bin::default).take(1 << BIN_BITS).collect();
        let mut intake = Self { bins, len: 0 };
        table.drain(|entry| intake.add(KeyHash::of(entry.key()), entry));
        intake
    }

    #[inline]
    pub(crate) fn add(&mut self, hash: KeyHash, entry: Entry) {
        let bin = &mut self.bins[(hash.position() >> (32 - BIN_BITS)) as usize];
        if bin.last.len() == CHUNK_ENTRIES {
            bin.full.push(std::mem::replace(&mut bin.last, Vec::with_capacity(CHUNK_ENTRIES)));
        }
        bin.has_deadlines |= entry.due_ms() < i64::MAX;
        bin.last.push((hash, entry));
        self.len += 1;
    }

    /// It fails with an entry whose key came twice.
    pub(crate) fn into_table(self) -> Result<Table, Entry> {
        let pages = self.len.div_ceil(FULL_BUCKETS * (SLOTS - 1));
        let depth = (pages.next_power_of_two().ilog2() as u8).min(MAX_DEPTH);
        let start = |index: u32| (u64::from(index) << (32 - depth)) as u32;
        let mut table = Table {
            directory: (0..1 << depth).collect(),
            pages: (0..1 << depth).map(|index| Page::new(start(index), depth, 0)).collect(),
            buckets: FULL_BUCKETS << depth,
            ..Table::default()
        };
        let mut unbuilt = (0..1 << depth).peekable();
        for (number, Bin { full, last, has_deadlines }) in (0..).zip(self.bins) {
            while let Some(index) = unbuilt.next_if(|it| start(*it) >> (32 - BIN_BITS) <= number) {
                table.pages[index as usize] = Page::new(start(index), depth, FULL_BUCKETS);
            }
            for chunk in full.into_iter().chain([last]) {
                table.insert_chunk(chunk, has_deadlines)?;
            }
        }
        Ok(table)
    }
}

impl Table {
    /// Without deadlines, it hardly ever has to read an entry.
    fn insert_chunk(&mut self, chunk: Chunk, has_deadlines: bool) -> Result<(), Entry> {
        let mut chunk = chunk.into_iter();
        while let Some((hash, entry)) = chunk.next() {
            if has_deadlines && let Some((_, ahead)) = chunk.as_slice().get(PREFETCH_ENTRIES) {
                prefetch(ahead.address());
            }
            let page = &self.pages[self.page_index(hash.position()).expect("it has pages")];
            if page.find_by(hash, |other| other.key() == entry.key()).is_some() {
                return Err(entry);
            }
            let due_ms = if has_deadlines { entry.due_ms() } else { i64::MAX };
            self.insert_due(hash, entry, due_ms);
        }
        Ok(())
    }
}
