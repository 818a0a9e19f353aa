//! Sorted sets: packed while they are small, then a table and a tree.
//!
//! Elements are in the order of their scores and then of their members. Every query by score or by
//! member comes down to a range of ranks. A score is never NaN, and a negative zero is stored as
//! zero, so that the two forms cannot be told apart.

mod builder;
mod paged;
mod rows;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::Range;

use either::Either;
pub(crate) use paged::PagedSortedSet;
use shardkeep_rdb::{self as rdb, ValueType};

use self::builder::Builder;
use self::rows::{Rows, WIDTH, score_in};
use super::{Bulk, Edit, Item, Kind, Large, Stored, View};
use crate::codec::{ValueWriter, unless_duplicate};
use crate::entry::Form;
use crate::limits::{self, Fit};
use crate::packed::{Buffer, Code, Sheet, Stem, fit_stems, splice};
use crate::{Entry, ScanPosition};

/// A member and its score.
pub type Scored<'a> = (&'a [u8], f64);
/// A stored member and its score.
pub type ScoredItem<'a> = (Item<'a>, f64);

#[derive(Clone, Copy)]
pub struct SortedSet<'a>(Elements<'a>);

#[derive(Clone, Copy)]
enum Elements<'a> {
    Packed(&'a [u8]),
    Paged(&'a PagedSortedSet),
}

impl<'a> View<'a> for SortedSet<'a> {
    const KIND: Kind = Kind::SortedSet;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        Self(match entry.form() {
            Form::Packed(payload) => Elements::Packed(payload),
            Form::Large(Large::SortedSet(paged)) => Elements::Paged(paged),
            Form::Large(_) => unreachable!("the entry is a sorted set"),
        })
    }
}

impl Default for SortedSet<'_> {
    fn default() -> Self {
        Self(Elements::Packed(&[]))
    }
}

impl<'a> SortedSet<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self.0 {
            Elements::Packed(payload) => Rows::packed(payload).len(),
            Elements::Paged(paged) => paged.len(),
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self.0 {
            Elements::Packed(payload) => {
                Sheet::of(payload, 0).find_row::<WIDTH>(member).map(score_in)
            }
            Elements::Paged(paged) => paged.score(member),
        }
    }

    pub fn rank_and_score(self, member: &[u8]) -> Option<(usize, f64)> {
        self.score(member).map(|score| (self.rank((member, score)), score))
    }

    /// How many elements come before this one, which need not be there.
    #[inline]
    fn rank(self, element: Scored) -> usize {
        match self.0 {
            Elements::Packed(payload) => {
                self.len() - Rows::packed(payload).starting_at(element).len()
            }
            Elements::Paged(paged) => paged.rank(element),
        }
    }

    /// How many scores are less than `score`, or also equal to it.
    pub fn count_below_score(self, score: f64, or_equal: bool) -> usize {
        match (score, or_equal) {
            (f64::NEG_INFINITY, false) => 0,
            (f64::INFINITY, true) => self.len(),
            _ => self.rank((b"", if or_equal { score.next_up() } else { score })),
        }
    }

    /// The same for members. Unless they rise with their scores, the answer is some arbitrary rank.
    pub fn count_below_member(self, member: &[u8], or_equal: bool) -> usize {
        let is_below =
            |(old, _): ScoredItem| if or_equal { *old <= *member } else { *old < *member };
        let mut scores = self.elements().map(|(_, score)| score);
        match (scores.next(), scores.next_back()) {
            (Some(score), Some(last)) if score == last && or_equal => {
                self.rank((&[member, b"\0"].concat(), score))
            }
            (Some(score), Some(last)) if score == last => self.rank((member, score)),
            _ if matches!(self.0, Elements::Packed(_)) => {
                self.elements().take_while(|it| is_below(*it)).count()
            }
            _ => {
                let mut open = 0..self.len();
                while !open.is_empty() {
                    let middle = open.start.midpoint(open.end);
                    let is_below = self.elements_in(middle..middle + 1).all(is_below);
                    open = if is_below { middle + 1..open.end } else { open.start..middle };
                }
                open.start
            }
        }
    }

    /// From the lowest score up.
    #[inline]
    pub fn elements(
        self,
    ) -> impl DoubleEndedIterator<Item = ScoredItem<'a>> + ExactSizeIterator + Clone {
        self.elements_in(0..self.len())
    }

    /// The elements with these ranks, which must all exist.
    #[inline]
    pub fn elements_in(
        self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = ScoredItem<'a>> + ExactSizeIterator + Clone {
        match self.0 {
            Elements::Packed(payload) => Either::Left(Rows::packed(payload).slice(ranks)),
            Elements::Paged(paged) => Either::Right(paged.range(ranks)),
        }
    }

    pub fn random_element(self, random: &mut fastrand::Rng) -> Option<ScoredItem<'a>> {
        self.elements_in(random.usize(..self.len().max(1))..self.len()).next()
    }

    /// Visits the next few elements, and returns where to go on. A packed set comes whole.
    pub fn scan_elements(
        self,
        from: ScanPosition,
        visit: impl FnMut(ScoredItem<'a>),
    ) -> Option<ScanPosition> {
        let Elements::Paged(paged) = self.0 else {
            self.elements().for_each(visit);
            return None;
        };
        paged.scan(from, visit)
    }
}

impl Entry {
    /// A sorted set of `elements`, in any order. Their members must be distinct.
    pub fn sorted_set<'a>(key: &[u8], elements: impl Iterator<Item = Scored<'a>>) -> Self {
        Self::sorted_set_of_items(key, elements.map(|(member, score)| (member.into(), score)))
    }

    /// Likewise.
    pub fn sorted_set_of_items<'a>(
        key: &[u8],
        elements: impl Iterator<Item = ScoredItem<'a>>,
    ) -> Self {
        let mut builder = Builder::default();
        elements.for_each(|(member, score)| builder.add((&member, score)));
        builder.finish(key)
    }
}

impl Stored for SortedSet<'_> {
    fn is_emptied(self) -> bool {
        self.is_empty()
    }

    fn encoding(self, fit: Fit) -> &'static str {
        if fit == Fit::Packed { "listpack" } else { "skiplist" }
    }

    fn value_type(self) -> ValueType {
        ValueType::SortedSet
    }

    fn write(self, writer: &mut ValueWriter) {
        writer.length(self.len());
        // Redis loads a falling order fastest.
        for (member, score) in self.elements().rev() {
            writer.string(&member);
            rdb::write::binary_double(writer.out, score);
        }
    }

    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error> {
        let mut builder = Builder::default();
        rdb::decode(value_type, raw, &mut builder)?;
        let (count, entry) = (builder.count, builder.finish(key));
        unless_duplicate(SortedSet::of(&entry).len() == count).map(|()| entry)
    }
}

pub struct SortedSetMut<'a>(&'a mut Entry);

impl<'a> Edit<'a> for SortedSetMut<'a> {
    const KIND: Kind = Kind::SortedSet;

    #[inline]
    fn of(entry: &'a mut Entry) -> Self {
        Self(entry)
    }
}

impl SortedSetMut<'_> {
    #[inline]
    pub fn view(&self) -> SortedSet<'_> {
        SortedSet::of(self.0)
    }

    /// Shows `decide` the member's score, if it has one, and gives it the score that is returned.
    /// `None` changes nothing.
    #[inline]
    pub fn update(&mut self, member: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let decide = |old| {
            let score = decide(old).filter(|score| Some(*score) != old)?;
            debug_assert!(!score.is_nan());
            Some(score + 0.0)
        };
        let Elements::Packed(payload) = self.view().0 else {
            return self.paged().update(member, decide);
        };
        let old = Sheet::of(payload, 0).find_row::<WIDTH>(member);
        let Some(score) = decide(old.map(score_in)) else { return };
        let (old, len) =
            (old.map(|row| row.span()), self.view().len() + usize::from(old.is_none()));
        match old {
            Some(row) => splice(self.0, row, &[]),
            None => match limits::SORTED_SET.fit(self.0.fit(), payload.len(), len, member.len()) {
                Fit::Paged => return self.unpack().update(member, |_| Some(score)),
                fit => self.0.set_fit(fit),
            },
        }
        fit_stems(self.0, 0, WIDTH, &[member]);
        let rows = Rows::packed(self.0.bytes());
        let codes = [Code::of(member, rows.stem), Code::score(score)];
        let place = rows.starting_at((member, score)).run.span().start();
        splice(self.0, place, &codes.each_ref().map(Code::cell));
    }

    #[cold]
    fn unpack(&mut self) -> &mut PagedSortedSet {
        let rows = Rows::packed(self.0.bytes());
        let member_at = |rank| rows.slice(rank..rank + 1).next().expect("a rank").0;
        let mut bulk = Bulk::new(Stem::choose(rows.len(), member_at));
        rows.for_each(|(member, score)| {
            bulk.push([bulk.member(&member).cell(), Code::score(score).cell()])
        });
        let paged = PagedSortedSet::of(&bulk);
        self.0.make_large(Large::SortedSet(paged));
        self.paged()
    }

    /// False if it was no member.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Elements::Packed(payload) = self.view().0 else { return self.paged().remove(member) };
        let row = Sheet::of(payload, 0).find_row::<WIDTH>(member).map(|row| row.span());
        row.map(|row| splice(self.0, row, &[])).is_some()
    }

    /// Removes the elements with these ranks, which must all exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let Elements::Packed(payload) = self.view().0 else {
            return self.paged().remove_range(ranks);
        };
        let rows = Rows::packed(payload).slice(ranks).run.span();
        splice(self.0, rows, &[]);
    }

    #[inline]
    fn paged(&mut self) -> &mut PagedSortedSet {
        let Some(Large::SortedSet(paged)) = self.0.large_mut() else {
            unreachable!("the sorted set is large")
        };
        paged
    }
}
