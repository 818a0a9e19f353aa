//! Builds a table at once, which spares it the splits and the growing of each bucket.

use super::{MOST_ROWS, MemberTable, hash_of};
use crate::packed::{Cell, Code, Pile, RunBuilder, Stem};

/// Rows that wait for their table. They take about twice its memory meanwhile.
pub(in crate::value) struct Bulk<const WIDTH: usize> {
    pub(in crate::value) stem: Stem,
    cells: Pile,
    /// The hash of each row, and where it starts.
    rows: Vec<(u32, u32)>,
    text_bytes: usize,
}

impl<const WIDTH: usize> Bulk<WIDTH> {
    pub(in crate::value) fn new(stem: Stem) -> Self {
        Self { stem, cells: Pile::default(), rows: Vec::with_capacity(1024), text_bytes: 0 }
    }

    /// Further rows should go into the table one by one, which bounds the memory of a load and of
    /// members that repeat.
    #[inline]
    pub(in crate::value) fn is_full(&self) -> bool {
        self.rows.len() >= if cfg!(test) { 1_000 } else { 1 << 20 } || self.text_bytes >= 16 << 20
    }

    /// The code that a row starts with.
    #[inline(always)]
    pub(in crate::value) fn member<'m>(&self, member: &'m [u8]) -> Code<'m> {
        let mut code = Code::of(member, self.stem.bytes());
        code.share_if_long();
        code
    }

    #[inline(always)]
    pub(in crate::value) fn push(&mut self, row: [Cell; WIDTH]) {
        self.text_bytes += row[0].body_bytes();
        self.rows.push((hash_of(row[0]), self.cells.end()));
        row.into_iter().for_each(|cell| self.cells.push(cell));
    }

    #[inline]
    pub(in crate::value) fn len(&self) -> usize {
        self.rows.len()
    }

    /// In the order in which they were pushed.
    #[inline(always)]
    pub(in crate::value) fn row(&self, index: usize) -> [Cell<'_>; WIDTH] {
        self.cells.cells_at(self.rows[index].1)
    }

    /// Of the rows that have the same member, it keeps the first.
    pub(in crate::value) fn table(&self) -> MemberTable<WIDTH> {
        let mut table =
            MemberTable::with_buckets(self.stem, self.rows.len().div_ceil(MOST_ROWS - 1).max(1));
        let mut ends = vec![0; table.bucket_count];
        self.rows.iter().for_each(|(hash, _)| ends[table.bucket_of(*hash)] += 1);
        // Each now gets the start of its bucket, and comes to its end as the rows are dealt.
        ends.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        let mut dealt = vec![(0, 0); self.rows.len()];
        for row in &self.rows {
            let end = &mut ends[table.bucket_of(row.0)];
            dealt[*end] = *row;
            *end += 1;
        }

        let (mut start, mut run) = (0, RunBuilder::default());
        for (number, end) in ends.into_iter().enumerate() {
            let rows = &dealt[std::mem::replace(&mut start, end)..end];
            for (index, (hash, place)) in rows.iter().enumerate() {
                let row = self.cells.cells_at::<WIDTH>(*place);
                let is_same = |(other_hash, other): &(u32, u32)| {
                    other_hash == hash && self.cells.cells_at::<1>(*other)[0].is(row[0])
                };
                if !rows[..index].iter().any(is_same) {
                    row.into_iter().for_each(|cell| run.push(cell));
                    table.len += 1;
                }
            }
            table.edit_bucket(number, |bucket| *bucket = (&mut run).into());
        }
        while table.is_sparse() {
            table.merge();
        }
        table
    }
}
