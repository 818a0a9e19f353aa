//! A hash table that grows and shrinks one page at a time (extendible hashing).
//!
//! A directory maps the leading bits of a hash to a page. A full page splits in two and two sparse
//! neighbours merge, so no step moves more than about 1,500 entries. Entries lie in the order of
//! their hashes whatever the table's shape, so a position in that order is a cursor that survives
//! any change.

mod bucket;
mod intake;
mod page;
mod sample;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

use bucket::SLOTS;
pub use bucket::prefetch;
pub(crate) use intake::Intake;
use page::{FULL_BUCKETS, Page, Place, prefetch_ahead};
pub use sample::Hand;

use crate::{Entry, KeyHash, block_bytes};

/// Leaves enough bits of a position to pick a bucket. Pages this deep grow instead of splitting.
const MAX_DEPTH: u8 = 24;

/// How far a scan has come. The default is the start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ScanPosition(pub u32);

impl ScanPosition {
    pub(crate) fn before_end(position: u64) -> Option<Self> {
        u32::try_from(position).ok().map(Self)
    }
}

/// Where an entry lies, until the next insertion or removal.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    hash: KeyHash,
    page: usize,
    place: Place,
}

pub(crate) struct Table {
    /// Indexes into `pages`. Its length is a power of two, or zero while the table is empty.
    directory: Vec<u32>,
    pages: Vec<Page>,
    len: usize,
    /// Nothing in the table is due before this.
    due_ms: i64,
    /// The page at which the search for due entries goes on.
    sweep_from: usize,
    /// How many buckets all pages have.
    buckets: usize,
}

impl Default for Table {
    fn default() -> Self {
        let (directory, pages) = Default::default();
        Self { directory, pages, len: 0, due_ms: i64::MAX, sweep_from: 0, buckets: 0 }
    }
}

impl Table {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn directory_index(&self, position: u64) -> usize {
        ((position * self.directory.len() as u64) >> 32) as usize
    }

    #[inline]
    fn page_index(&self, position: u32) -> Option<usize> {
        self.directory.get(self.directory_index(position.into())).map(|index| *index as usize)
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<&Entry> {
        let hash = KeyHash::of(key);
        Some(self.pages[self.page_index(hash.position())?].find(hash, key)?.1)
    }

    #[inline]
    pub(crate) fn find(&self, hash: KeyHash, key: &[u8]) -> Option<Slot> {
        let page = self.page_index(hash.position())?;
        Some(Slot { hash, page, place: self.pages[page].find(hash, key)?.0 })
    }

    #[inline]
    pub(crate) fn at(&self, Slot { page, place, .. }: Slot) -> &Entry {
        self.pages[page].buckets[place.0].get(place.1).expect("the slot is current")
    }

    /// If the change brings the entry's deadline forward, call [`Self::note_due`] after it.
    #[inline]
    pub(crate) fn at_mut(&mut self, Slot { page, place, .. }: Slot) -> &mut Entry {
        self.pages[page].buckets[place.0].get_mut(place.1).expect("the slot is current")
    }

    /// The entry at `address`, which must be in the table.
    pub(crate) fn at_address(&mut self, hash: KeyHash, address: *const u8) -> &mut Entry {
        let page = self.page_index(hash.position()).expect("it has an entry");
        let found = self.pages[page].find_by(hash, |entry| entry.address() == address);
        self.at_mut(Slot { hash, page, place: found.expect("the entry is there").0 })
    }

    #[inline]
    pub(crate) fn note_due(&mut self, slot: Slot) {
        let due_ms = self.at_mut(slot).due_ms();
        self.pages[slot.page].due_ms = self.pages[slot.page].due_ms.min(due_ms);
        self.due_ms = self.due_ms.min(due_ms);
    }

    /// The entry's key, whose hash is `hash`, must be absent.
    #[inline]
    pub(crate) fn insert(&mut self, hash: KeyHash, entry: Entry) -> Slot {
        let due_ms = entry.due_ms();
        self.insert_due(hash, entry, due_ms)
    }

    #[inline]
    fn insert_due(&mut self, hash: KeyHash, entry: Entry, due_ms: i64) -> Slot {
        let page = loop {
            match self.page_index(hash.position()) {
                Some(index) if (self.pages[index].len as usize) < self.pages[index].capacity() => {
                    break index;
                }
                full => self.grow(full),
            }
        };
        self.len += 1;
        self.due_ms = self.due_ms.min(due_ms);
        Slot { hash, page, place: self.pages[page].insert_due(hash, entry, due_ms) }
    }

    pub(crate) fn remove_at(&mut self, slot: Slot) -> Entry {
        let entry = self.pages[slot.page].remove(slot.hash, slot.place);
        self.len -= 1;
        if self.len == 0 {
            *self = Self::default();
        } else if self.pages[slot.page].len as usize <= self.pages[slot.page].capacity() / 4 {
            self.shrink(slot.page);
        }
        entry
    }

    #[cfg(test)]
    pub(crate) fn remove(&mut self, key: &[u8]) -> Option<Entry> {
        self.find(KeyHash::of(key), key).map(|slot| self.remove_at(slot))
    }

    #[cold]
    fn grow(&mut self, full: Option<usize>) {
        let Some(index) = full else {
            (self.directory, self.pages, self.buckets) = (vec![0], vec![Page::new(0, 0, 1)], 1);
            return;
        };
        let Page { start, depth, ref buckets, .. } = self.pages[index];
        if buckets.len() < FULL_BUCKETS || depth == MAX_DEPTH {
            return self.resize(index, buckets.len() * 2 + 1);
        }
        if self.directory.len() == 1 << depth {
            self.directory = self.directory.iter().flat_map(|index| [*index; 2]).collect();
        }
        let middle = start + (1 << (31 - depth));
        let mut upper = Page::new(middle, depth + 1, FULL_BUCKETS);
        let lower = &mut self.pages[index];
        std::mem::replace(lower, Page::new(start, depth + 1, FULL_BUCKETS)).drain(|hash, entry| {
            if hash.position() < middle { &mut *lower } else { &mut upper }.insert(hash, entry);
        });
        self.pages.push(upper);
        self.buckets += FULL_BUCKETS;
        self.point_directory_at(self.pages.len() - 1);
    }

    fn resize(&mut self, index: usize, buckets: usize) {
        let page = &mut self.pages[index];
        self.buckets = self.buckets + buckets - page.buckets.len();
        let resized = Page::new(page.start, page.depth, buckets);
        std::mem::replace(page, resized).drain(|hash, entry| _ = page.insert(hash, entry));
    }

    fn shrink(&mut self, mut index: usize) {
        while self.pages.len() > 1 {
            let page = &self.pages[index];
            let twin_index = self.page_index(page.start ^ page.span() as u32).expect("not empty");
            let twin = &self.pages[twin_index];
            let fits = ((page.len + twin.len) as usize) <= FULL_BUCKETS * SLOTS / 2;
            if twin.depth != page.depth || !fits {
                return;
            }
            let mut merged = Page::new(page.start.min(twin.start), page.depth - 1, FULL_BUCKETS);
            self.buckets = self.buckets + FULL_BUCKETS - page.buckets.len() - twin.buckets.len();
            let (kept, removed) = (index.min(twin_index), index.max(twin_index));
            self.pages.swap_remove(removed).drain(|hash, entry| _ = merged.insert(hash, entry));
            let page = &mut self.pages[kept];
            std::mem::replace(page, merged).drain(|hash, entry| _ = page.insert(hash, entry));
            self.point_directory_at(kept);
            if removed < self.pages.len() {
                self.point_directory_at(removed);
            }
            index = kept;
        }
        let page = &self.pages[0];
        if page.buckets.len() > 1 && page.len as usize <= page.capacity() / 4 {
            self.directory = vec![0];
            self.pages.shrink_to_fit();
            self.resize(0, self.pages[0].buckets.len() / 2);
        }
    }

    fn point_directory_at(&mut self, index: usize) {
        let page = &self.pages[index];
        let range = self.directory_index(page.start.into())..self.directory_index(page.end());
        self.directory[range].fill(index as u32);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.pages.iter().flat_map(Page::entries)
    }

    /// Hands out every entry, freeing the pages on the way.
    pub(crate) fn drain(self, mut receive: impl FnMut(Entry)) {
        self.pages.into_iter().for_each(|page| page.drain(|_, entry| receive(entry)));
    }

    /// Visits about `wanted` entries that come next from `from`, or fewer at the end of a page, and
    /// returns where to go on. A scan sees every entry that stays in the table throughout, exactly once.
    #[inline]
    pub(crate) fn scan<'a>(
        &'a self,
        from: ScanPosition,
        wanted: usize,
        visit: impl FnMut(&'a Entry),
    ) -> Option<ScanPosition> {
        ScanPosition::before_end(self.pages[self.page_index(from.0)?].scan(from.0, wanted, visit))
    }

    /// Visits the whole page at `from`, and returns where to go on: the same place if `visit`
    /// broke off. An entry may be seen more than once.
    pub(crate) fn visit_page_mut(
        &mut self,
        from: ScanPosition,
        mut visit: impl FnMut(&mut Entry) -> ControlFlow<()>,
    ) -> Option<ScanPosition> {
        let index = self.page_index(from.0)?;
        let buckets = &mut self.pages[index].buckets;
        for at in 0..buckets.len() {
            prefetch_ahead(buckets, at);
            if buckets[at].entries_mut().try_for_each(&mut visit).is_break() {
                return Some(from);
            }
        }
        ScanPosition::before_end(self.pages[index].end())
    }

    /// Moves the page at `from` to fresh memory, with its entries of up to `most_bytes`, and returns where
    /// to go on.
    pub(crate) fn relocate_page(
        &mut self,
        from: ScanPosition,
        most_bytes: usize,
    ) -> Option<ScanPosition> {
        let index = self.page_index(from.0)?;
        let buckets = &mut self.pages[index].buckets;
        *buckets = buckets.iter_mut().map(std::mem::take).collect();
        self.visit_page_mut(from, |entry| {
            if entry.size() <= most_bytes {
                entry.relocate();
            }
            ControlFlow::Continue(())
        })
    }

    /// Any entry, each as likely as the others.
    pub(crate) fn random(&self, random: &mut fastrand::Rng) -> Option<&Entry> {
        (self.len > 0).then(|| {
            loop {
                let buckets = &self.pages[random.usize(..self.pages.len())].buckets;
                if let Some(entry) =
                    buckets[random.usize(..buckets.len())].get(random.usize(..SLOTS))
                {
                    break entry;
                }
            }
        })
    }

    /// False if no entry is due before `now_ms`. It errs only towards true.
    #[inline]
    pub(crate) fn may_have_due(&self, now_ms: i64) -> bool {
        self.due_ms < now_ms
    }

    /// No entry is due before this.
    #[inline]
    pub(crate) fn due_ms(&self) -> i64 {
        self.due_ms
    }

    /// The entries of the pages in which something may have a deadline.
    pub(crate) fn entries_near_deadlines(&self) -> impl Iterator<Item = &Entry> {
        self.pages.iter().filter(|page| page.due_ms < i64::MAX).flat_map(Page::entries)
    }

    /// The keys that are due before `now_ms` in the next page that may have had some at `since_ms`. The
    /// caller must deal with them all: the page forgets their deadlines.
    pub(crate) fn take_due_keys(&mut self, since_ms: i64, now_ms: i64) -> Option<Vec<Box<[u8]>>> {
        debug_assert!(since_ms <= now_ms, "or the page would be found again");
        let count = self.pages.len();
        let mut order = (0..count).map(|step| (self.sweep_from + step) % count);
        let Some(index) = order.find(|index| self.pages[*index].due_ms < since_ms) else {
            self.due_ms = self.pages.iter().map(|page| page.due_ms).min().unwrap_or(i64::MAX);
            return None;
        };
        let (mut keys, mut next_due_ms) = (Vec::new(), i64::MAX);
        for entry in self.pages[index].entries() {
            match entry.due_ms() {
                due_ms if due_ms < now_ms => keys.push(entry.key().into()),
                due_ms => next_due_ms = next_due_ms.min(due_ms),
            }
        }
        self.pages[index].due_ms = next_due_ms;
        self.sweep_from = index + 1;
        Some(keys)
    }

    /// The first of two steps that bring what a lookup needs into the cache.
    #[inline]
    pub(crate) fn prefetch_bucket(&self, hash: KeyHash) {
        if let Some(page) = self.page_index(hash.position()).map(|index| &self.pages[index]) {
            let home = page.buckets.as_ptr().wrapping_add(page.home(hash.position()));
            // In a crowded page a search often goes on to the next buckets.
            let count = if page.len as usize > page.capacity() * 3 / 4 { 3 } else { 1 };
            (0..count).for_each(|step| prefetch(home.wrapping_add(step).cast()));
        }
    }

    #[inline]
    pub(crate) fn prefetch_entry(&self, hash: KeyHash) {
        let Some(index) = self.page_index(hash.position()) else { return };
        let page = &self.pages[index];
        let bucket = &page.buckets[page.home(hash.position())];
        match bucket.matching(hash.tag()).next().and_then(|slot| bucket.get(slot)) {
            Some(entry) => {
                prefetch(entry.address());
                prefetch(entry.address().wrapping_add(64));
            }
            None => prefetch(std::ptr::from_ref(bucket).wrapping_add(1).cast()),
        }
    }

    /// A third step, for a collection: once its entry has come, the rest of it or what it points to.
    #[inline]
    pub(crate) fn prefetch_large_value(&self, hash: KeyHash) {
        let Some(page) = self.page_index(hash.position()).map(|index| &self.pages[index]) else {
            return;
        };
        let bucket = &page.buckets[page.home(hash.position())];
        let Some(entry) = bucket.matching(hash.tag()).next().and_then(|slot| bucket.get(slot))
        else {
            return;
        };
        if let Some(large) = entry.large_part() {
            let start = std::ptr::from_ref(large).cast::<u8>();
            (0..size_of_val(large) + 63)
                .step_by(64)
                .for_each(|at| prefetch(start.wrapping_add(at)));
        } else {
            // A run is read from its end.
            let end = entry.address().wrapping_add(entry.size());
            [1, 65].into_iter().for_each(|back| prefetch(end.wrapping_sub(back)));
        }
    }

    /// Without the entries.
    #[inline]
    pub(crate) fn own_bytes(&self) -> usize {
        // A page takes about one more, as the allocator rounds it up.
        (self.buckets + self.pages.len()) * size_of::<bucket::Bucket>()
            + block_bytes(self.pages.capacity() * size_of::<Page>())
            + block_bytes(size_of_val(&self.directory[..]))
    }
}
