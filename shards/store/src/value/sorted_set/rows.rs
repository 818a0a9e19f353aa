//! Elements in order in one run: a packed sorted set, or a leaf of a large one. A row is a member and
//! its score.

use std::cmp::Ordering;
use std::ops::Range;

use super::{Scored, ScoredItem};
use crate::packed::{Run, Sheet};

pub(super) const WIDTH: usize = 2;

/// Which of two elements comes first.
#[inline]
pub(super) fn order(score: f64, member: impl FnOnce() -> Ordering, other_score: f64) -> Ordering {
    score.partial_cmp(&other_score).expect("no score is NaN").then_with(member)
}

#[inline]
pub(super) fn score_in(mut row: Run) -> f64 {
    row.nth(1).expect("a row is whole").score()
}

#[derive(Clone, Copy, Default)]
pub(super) struct Rows<'a> {
    pub(super) run: Run<'a>,
    pub(super) stem: &'a [u8],
}

impl<'a> Rows<'a> {
    #[inline]
    pub(super) fn packed(payload: &'a [u8]) -> Self {
        let Sheet { stems: [stem, _], run } = Sheet::of(payload, 0);
        Self { run, stem }
    }

    #[inline]
    pub(super) fn slice(self, ranks: Range<usize>) -> Self {
        Self { run: self.run.slice(ranks.start * WIDTH..ranks.end * WIDTH), ..self }
    }

    /// The rows from the place of this element on. It need not be there.
    #[inline]
    pub(super) fn starting_at(self, (member, score): Scored) -> Self {
        let is_before = |mut run: Run| {
            let (own, own_score) = (run.take_cell(), run.take_cell().score());
            order(own_score, || own.compare(self.stem, member), score).is_lt()
        };
        Self { run: self.run.skip_rows_before(WIDTH, is_before), ..self }
    }
}

impl<'a> Iterator for Rows<'a> {
    type Item = ScoredItem<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<ScoredItem<'a>> {
        Some((self.run.next()?.text(self.stem), self.run.take_cell().score()))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.run.len() / WIDTH, Some(self.run.len() / WIDTH))
    }
}

impl DoubleEndedIterator for Rows<'_> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        let score = self.run.next_back()?.score();
        Some((self.run.next_back()?.text(self.stem), score))
    }
}

impl ExactSizeIterator for Rows<'_> {}
