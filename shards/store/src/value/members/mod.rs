//! The table of a large set, hash or sorted set: rows of `WIDTH` codes, found by the first of them.
//!
//! Each bucket is a block of about a dozen rows, so a member costs little more than its code. The
//! table grows and shrinks by one bucket at a time (linear hashing). A bucket has the hashes that end
//! with its number, so a hash with its bits reversed is a cursor that survives any change.
//!
//! Buckets lie in pages, which clones share until one of them writes to a page.

mod bulk;

use std::sync::Arc;

pub(super) use bulk::Bulk;

use super::Relocation;
use crate::packed::{Block, Cell, Code, Run, Span, Stem};
use crate::{ScanPosition, block_bytes};

/// The mean number of rows at which a bucket is added, and at which one is removed.
const MOST_ROWS: usize = 12;
const LEAST_ROWS: usize = 4;
const PAGE_BUCKETS: usize = 64;
/// The last page grows and shrinks by this many.
const GROWTH_BUCKETS: usize = 8;

#[derive(Clone)]
pub(super) struct Page {
    buckets: Arc<[Block]>,
    /// Nothing in the page expires before this.
    pub(super) due_ms: i64,
}

impl Page {
    pub(super) fn runs(&self) -> impl Iterator<Item = Run<'_>> + Clone {
        const AHEAD: usize = 4;
        self.buckets.iter().enumerate().map(|(at, bucket)| {
            self.buckets.get(at + AHEAD).inspect(|later| later.prefetch());
            bucket.run()
        })
    }
}

#[derive(Clone)]
pub(crate) struct MemberTable<const WIDTH: usize> {
    pub(super) pages: Vec<Page>,
    bucket_count: usize,
    len: usize,
    /// No bucket has more rows.
    most_rows: usize,
    /// The memory of the buckets' blocks.
    blocks_bytes: usize,
    stem: Stem,
}

/// Where a member's row is or would go, until the table changes.
pub(super) struct Spot<'a> {
    pub(super) member: Code<'a>,
    bucket: usize,
    span: Span,
    is_taken: bool,
}

impl Spot<'_> {
    #[inline]
    pub(super) fn page(&self) -> usize {
        self.bucket / PAGE_BUCKETS
    }
}

#[inline]
fn hash_of(member: Cell) -> u32 {
    member.hash().position()
}

impl<const WIDTH: usize> MemberTable<WIDTH> {
    pub(super) fn new(stem: Stem) -> Self {
        Self::with_buckets(stem, 1)
    }

    fn with_buckets(stem: Stem, count: usize) -> Self {
        let mut table = Self {
            pages: Vec::new(),
            bucket_count: 0,
            len: 0,
            most_rows: 0,
            blocks_bytes: 0,
            stem,
        };
        (0..count).for_each(|_| table.add_bucket());
        table
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The stem of the members.
    #[inline]
    pub(super) fn stem(&self) -> &[u8] {
        self.stem.bytes()
    }

    pub(super) fn stem_copy(&self) -> Stem {
        self.stem
    }

    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        let page_bytes = |buckets| block_bytes(16 + buckets * size_of::<Block>());
        let last = self.pages.last().expect("there is a bucket");
        self.blocks_bytes
            + (self.pages.len() - 1) * page_bytes(PAGE_BUCKETS)
            + page_bytes(last.buckets.len())
            + block_bytes(self.pages.len() * size_of::<Page>())
    }

    /// Half of the numbers below this have no bucket yet, at most.
    #[inline]
    fn round(&self) -> usize {
        self.bucket_count.next_power_of_two()
    }

    #[inline]
    fn bucket_of(&self, hash: u32) -> usize {
        let number = hash as usize & (self.round() - 1);
        if number < self.bucket_count { number } else { number - self.round() / 2 }
    }

    #[inline]
    fn bucket(&self, number: usize) -> &Block {
        &self.pages[number / PAGE_BUCKETS].buckets[number % PAGE_BUCKETS]
    }

    #[inline]
    fn edit_bucket<T>(&mut self, number: usize, change: impl FnOnce(&mut Block) -> T) -> T {
        let page = Arc::make_mut(&mut self.pages[number / PAGE_BUCKETS].buckets);
        let bucket = &mut page[number % PAGE_BUCKETS];
        self.blocks_bytes -= bucket.memory_bytes();
        let result = change(bucket);
        self.blocks_bytes += bucket.memory_bytes();
        self.most_rows = self.most_rows.max(bucket.run().len() / WIDTH);
        result
    }

    #[inline]
    pub(super) fn get(&self, member: &[u8]) -> Option<Run<'_>> {
        self.find(Code::of(member, self.stem()).cell()).1
    }

    /// The bucket of a member's code, and its row if it has one.
    #[inline]
    pub(super) fn find(&self, member: Cell) -> (usize, Option<Run<'_>>) {
        let number = self.bucket_of(hash_of(member));
        let bucket = self.bucket(number);
        bucket.prefetch();
        (number, bucket.run().find_row::<WIDTH>(member))
    }

    /// Also gives the member's row, if it has one.
    #[inline]
    pub(super) fn locate<'m>(&self, member: &'m [u8]) -> (Spot<'m>, Option<Run<'_>>) {
        let member = Code::of(member, self.stem());
        let (bucket, row) = self.find(member.cell());
        let span = row.map_or_else(|| self.bucket(bucket).run().span().end(), Run::span);
        (Spot { member, bucket, span, is_taken: row.is_some() }, row)
    }

    /// Adds or replaces the row of `spot`.
    #[inline]
    pub(super) fn put(&mut self, spot: &Spot, row: [Cell; WIDTH]) {
        self.edit_bucket(spot.bucket, |bucket| bucket.splice(spot.span, &row));
        self.len += usize::from(!spot.is_taken);
        if self.len > self.bucket_count * MOST_ROWS {
            self.split();
        }
    }

    /// Replaces one code in the row of `spot`.
    pub(super) fn change(&mut self, spot: &Spot, span: Span, cell: Cell) {
        self.edit_bucket(spot.bucket, |bucket| bucket.splice(span, &[cell]));
    }

    /// The member must have a row.
    pub(super) fn remove(&mut self, spot: &Spot) {
        debug_assert!(spot.is_taken);
        self.edit_bucket(spot.bucket, |bucket| bucket.splice(spot.span, &[]));
        self.len -= 1;
        if self.is_sparse() {
            self.merge();
        }
    }

    fn is_sparse(&self) -> bool {
        self.bucket_count > 1 && self.len < self.bucket_count * LEAST_ROWS
    }

    fn add_bucket(&mut self) {
        if self.bucket_count.is_multiple_of(PAGE_BUCKETS) {
            self.pages.reserve_exact(usize::from(self.pages.is_empty()));
            self.pages.push(Page { buckets: Arc::default(), due_ms: i64::MAX });
        }
        self.bucket_count += 1;
        self.fit_last_page();
    }

    fn fit_last_page(&mut self) {
        let used = self.bucket_count - (self.pages.len() - 1) * PAGE_BUCKETS;
        let buckets = &mut self.pages.last_mut().expect("there is a bucket").buckets;
        if !(used..used + 2 * GROWTH_BUCKETS).contains(&buckets.len()) {
            let old = Arc::make_mut(buckets).iter_mut().map(std::mem::take);
            let room = std::iter::repeat_with(Block::default);
            *buckets = old.chain(room).take(used.next_multiple_of(GROWTH_BUCKETS)).collect();
        }
    }

    /// The newest bucket, and the one that it was split from.
    fn twins(&self) -> (usize, usize) {
        (self.bucket_count - 1, self.bucket_count - 1 - self.round() / 2)
    }

    /// For rows that go from one bucket to another.
    fn pass_deadline(&mut self, from: usize, to: usize) {
        let due_ms = self.pages[from / PAGE_BUCKETS].due_ms;
        let page = &mut self.pages[to / PAGE_BUCKETS];
        page.due_ms = page.due_ms.min(due_ms);
    }

    #[inline(never)]
    fn split(&mut self) {
        self.add_bucket();
        let (new, old) = self.twins();
        let bit = new - old;
        let is_new = |mut row: Run| hash_of(row.take_cell()) as usize & bit != 0;
        let given = self.edit_bucket(old, |bucket| bucket.split_off(WIDTH, is_new));
        self.edit_bucket(new, |bucket| *bucket = given);
        self.pass_deadline(old, new);
    }

    #[inline(never)]
    fn merge(&mut self) {
        let (new, old) = self.twins();
        let taken = self.edit_bucket(new, std::mem::take);
        self.edit_bucket(old, |bucket| bucket.append(taken));
        self.pass_deadline(new, old);
        self.bucket_count -= 1;
        self.pages.truncate(self.bucket_count.div_ceil(PAGE_BUCKETS));
        self.fit_last_page();
        if self.pages.len() * 4 < self.pages.capacity() {
            self.pages.shrink_to_fit();
        }
    }

    /// The rows of one bucket after another.
    #[inline]
    pub(super) fn runs(&self) -> impl Iterator<Item = Run<'_>> + Clone {
        self.pages.iter().flat_map(Page::runs)
    }

    /// Any row, each as likely as the others.
    pub(super) fn random(&self, random: &mut fastrand::Rng) -> Option<Run<'_>> {
        (self.len > 0).then(|| {
            loop {
                let run = self.bucket(random.usize(..self.bucket_count)).run();
                let start = WIDTH * random.usize(..self.most_rows);
                if start < run.len() {
                    break run.slice(start..start + WIDTH);
                }
            }
        })
    }

    /// Visits the rows of the bucket at `from`, and returns where to go on. A scan sees every row that
    /// stays in the table throughout, exactly once.
    pub(super) fn scan<'a>(
        &'a self,
        from: ScanPosition,
        visit: impl FnMut(Run<'a>),
    ) -> Option<ScanPosition> {
        let number = self.bucket_of(from.0.reverse_bits());
        let is_split = number | (self.round() / 2) < self.bucket_count;
        let span = (1 << u32::BITS) / if is_split { self.round() } else { self.round() / 2 } as u64;
        let start = (number as u32).reverse_bits();
        // After a merge the cursor may stand in the middle of a bucket.
        let is_ahead =
            |row: &Run| from.0 == start || hash_of({ *row }.take_cell()).reverse_bits() >= from.0;
        self.bucket(number).run().rows(WIDTH).filter(is_ahead).for_each(visit);
        ScanPosition::before_end(u64::from(start) + span)
    }

    /// Moves the bucket `from` to fresh memory, and its page if that starts there, unless a clone shares it. The rest is as for
    /// [`Block::relocate`], and `moved` is shown the stem too.
    pub(super) fn relocate(
        &mut self,
        from: u128,
        owners: usize,
        mut moved: impl FnMut(&[u8], Run),
    ) -> Option<Relocation> {
        if from == 0 {
            self.pages = self.pages.to_vec();
        }
        let number = Some(from as usize).filter(|number| *number < self.bucket_count)?;
        let (buckets, place) =
            (&mut self.pages[number / PAGE_BUCKETS].buckets, number % PAGE_BUCKETS);
        let mut moved_bytes = 0;
        if let Some(own) = Arc::get_mut(buckets) {
            moved_bytes = own[place].relocate(owners, |run| moved(self.stem.bytes(), run));
            if place == 0 {
                *buckets = own.iter_mut().map(std::mem::take).collect();
            }
        }
        Some(Relocation { moved_bytes, next: from + 1 })
    }
}
